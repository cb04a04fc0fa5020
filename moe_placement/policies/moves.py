"""Cutting the way from one placement to another into steps that each end on a valid placement."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from moe_placement.placement import Placement


class Copy(NamedTuple):
    """`expert` arrives in a slot, replacing what was there."""

    layer: int
    rank: int
    slot: int
    expert: int


def limit_copies(current: Placement, target: Placement, limit: int) -> Placement:
    """As far towards `target` as `limit` copies go, the layers that change most going first."""
    needed = target.copies_from(current)
    if needed.sum() <= limit:
        return target
    copies: list[Copy] = []
    for layer in np.argsort(-needed, kind="stable").tolist():
        budget = limit - len(copies)
        for step in layer_steps(layer, current.slots[layer], target.slots[layer], budget):
            copies += step
    return after_copies(current, copies)


def after_copies(placement: Placement, copies: list[Copy]) -> Placement:
    slots = placement.slots.copy()
    for layer, rank, slot, expert in copies:
        slots[layer, rank, slot] = expert
    return Placement(slots)


def changed_slots(before: np.ndarray, after: np.ndarray) -> list[list[int]]:
    """[layer, rank, slot, new expert] wherever two arrays [layers, ranks, slots] differ."""
    changed = before != after
    return np.column_stack([np.argwhere(changed), after[changed]]).tolist()


def layer_steps(
    layer: int, current: np.ndarray, target: np.ndarray, budget: float = np.inf
) -> Iterator[list[Copy]]:
    """The groups for one layer [ranks, slots], using at most `budget` copies in all."""
    counts = np.bincount(current.ravel()).tolist()
    slot_of = [{expert: slot for slot, expert in enumerate(row)} for row in current.tolist()]
    rows = [set(row) for row in target.tolist()]
    leaving = [sorted(held.keys() - row) for held, row in zip(slot_of, rows, strict=True)]
    wanted_by: dict[int, list[int]] = {}
    for rank, row in enumerate(rows):
        for expert in sorted(row - slot_of[rank].keys()):
            wanted_by.setdefault(expert, []).append(rank)

    while wanted_by and budget > 0:
        # Follow evictions until one has another replica, or the trail comes back to a rank.
        trail: dict[int, tuple[int, int]] = {}  # rank -> (arriving, evicted)
        arriving = min(wanted_by)
        rank = wanted_by[arriving][0]
        while True:
            evicted = max(
                leaving[rank],
                key=lambda e: (counts[e] > 1, any(r in trail for r in wanted_by.get(e, ()))),
            )
            trail[rank] = arriving, evicted
            if counts[evicted] > 1:
                break
            arriving = evicted
            rank = min(wanted_by[evicted], key=lambda r: r not in trail)
            if rank in trail or len(trail) == budget:
                if len(trail) == 1:
                    return
                # Out of budget, the last expert makes a detour to the first rank.
                rank = rank if rank in trail else next(iter(trail))
                trail = dict(list(trail.items())[list(trail).index(rank) :])
                trail[rank] = arriving, trail[rank][1]
                break

        yield [Copy(layer, r, slot_of[r][old], new) for r, (new, old) in trail.items()]
        budget -= len(trail)
        if budget == 0:
            return
        for rank, (arriving, evicted) in trail.items():
            counts[arriving] += 1
            counts[evicted] -= 1
            leaving[rank].remove(evicted)
            wanted_by[arriving].remove(rank)
            if not wanted_by[arriving]:
                del wanted_by[arriving]
