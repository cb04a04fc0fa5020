"""EPLB's packing: replicate the hottest experts, then place the largest replicas first."""

from __future__ import annotations

import numpy as np

from moe_placement._support.jit import kernel
from moe_placement.policies.packing import EMPTY, refit


def pack_greedily(loads: np.ndarray, least: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """Slots [ranks, width] for `loads` [experts], with at least `least` [experts] replicas."""
    loads = np.ascontiguousarray(loads, np.float64)
    counts = _replicate_hottest(loads, np.array(least, np.int64), ranks, width)
    slots = _place_largest_first(loads, counts, ranks, width)
    # The last free slots may all be on ranks that already hold the last expert.
    return refit(slots, counts, loads) if (slots == EMPTY).any() else slots


def compile_greedy_packing() -> None:
    pack_greedily(np.ones(1), np.ones(1), 1, 1)


@kernel
def _replicate_hottest(loads: np.ndarray, counts: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """`counts`, after each slot that is left has gone to the largest load per replica."""
    for _ in range(ranks * width - counts.sum()):
        hottest, heat = 0, -1.0
        for expert in range(len(loads)):
            if counts[expert] < ranks and loads[expert] / counts[expert] > heat:
                hottest, heat = expert, loads[expert] / counts[expert]
        counts[hottest] += 1
    return counts


@kernel
def _place_largest_first(
    loads: np.ndarray, counts: np.ndarray, ranks: int, width: int
) -> np.ndarray:
    """Each replica goes to the lightest rank that can take it. If none can, a slot stays EMPTY."""
    slots = np.full((ranks, width), EMPTY)
    filled, totals, newest = np.zeros(ranks, np.int64), np.zeros(ranks), np.full(ranks, EMPTY)
    unpacked = loads / counts
    for _ in range(len(loads)):
        expert = unpacked.argmax()
        unpacked[expert] = -1
        for _ in range(counts[expert]):
            lightest, load = -1, np.inf
            for rank in range(ranks):
                if totals[rank] < load and filled[rank] < width and newest[rank] != expert:
                    lightest, load = rank, totals[rank]
            if lightest >= 0:
                slots[lightest, filled[lightest]] = newest[lightest] = expert
                filled[lightest] += 1
                totals[lightest] += loads[expert] / counts[expert]
    return slots
