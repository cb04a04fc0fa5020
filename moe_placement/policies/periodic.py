"""The baseline: replan from scratch on each window's loads, as EPLB does."""

from __future__ import annotations

import numpy as np

from moe_placement.placement import Placement
from moe_placement.policies.base import Window
from moe_placement.policies.packing import EMPTY, compile_packing, refit


class Periodic:
    """Replicates the hottest experts and packs the largest first, whatever the copies cost."""

    def __init__(self) -> None:
        compile_packing()

    def plan(self, window: Window) -> Placement:
        current = window.placement
        slots, active = current.slots.copy(), window.loads.any(1)
        if active.any():
            loads = window.loads[active]
            counts = replicate_hottest(loads, current.num_ranks, current.slots_per_rank)
            slots[active] = pack_largest_first(loads, counts, current.num_ranks)
        return Placement(slots)


def replicate_hottest(loads: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """Replica counts [layers, experts]: each spare slot goes to the largest load per replica."""
    counts = np.ones(loads.shape, dtype=np.int64)
    layer = np.arange(len(loads))
    for _ in range(ranks * width - loads.shape[1]):
        counts[layer, np.where(counts < ranks, loads / counts, -1).argmax(1)] += 1
    return counts


def pack_largest_first(loads: np.ndarray, counts: np.ndarray, ranks: int) -> np.ndarray:
    """Slots [layers, ranks, slots]: each replica goes to the lightest rank that can take it."""
    layers, width = len(loads), int(counts[0].sum()) // ranks
    shares, layer = loads / counts, np.arange(layers)
    order = np.argsort(-shares, axis=1, kind="stable")
    replicas = order.repeat(np.take_along_axis(counts, order, 1).ravel()).reshape(layers, -1)

    slots = np.full((layers, ranks, width), EMPTY)
    filled, rank_loads = np.zeros((layers, ranks), dtype=np.int64), np.zeros((layers, ranks))
    newest = np.full((layers, ranks), EMPTY)  # an expert's replicas come one after another
    for expert in replicas.T:
        free = (filled < width) & (newest != expert[:, None])
        rank = np.where(free, rank_loads, np.inf).argmin(1)
        fits = free[layer, rank]
        at, expert = (layer[fits], rank[fits]), expert[fits]
        slots[at[0], at[1], filled[at]] = newest[at] = expert
        rank_loads[at] += shares[at[0], expert]
        filled[at] += 1
    # The last free slots may all be on ranks that already hold the last expert.
    for stuck in np.flatnonzero((slots == EMPTY).any((1, 2))):
        slots[stuck] = refit(slots[stuck], counts[stuck], loads[stuck])
    return slots
