"""A term's load on each rank, its excess over the peak's level, and what a move does to that.

A load that is on nodes takes each for one wide rank.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement._support.jit import inner_kernel
from moe_placement.policies.search.peak import MEAN, Real, add_excess
from moe_placement.policies.search.slot_loads import Layer, SlotLoads, empty_loads
from moe_placement.routing.levelling import add_speed_offsets

# A move involves a slot i on a busy rank and any other slot j. They exchange experts; or i's expert
# takes a further replica in j; or j's takes one in i.
SWAP, SPREAD, ADOPT = 0, 1, 2


class RankLoads(NamedTuple):
    """Working arrays, allocated once per search."""

    slots: SlotLoads
    totals: np.ndarray  # [moments, ranks]
    others: np.ndarray  # [moments, slots]: the slot's rank without it
    excess: np.ndarray  # [slots]: of the slot's rank
    on_adding: np.ndarray  # [slots]: the change in excess on its expert's ranks, if that gains one
    on_removing: np.ndarray  # [slots]: the same on the other ranks if this replica goes, or inf
    scratch: np.ndarray  # [slots]


@inner_kernel
def empty_rank_loads(moments: int, ranks: int, slots: int) -> RankLoads:
    totals, others = np.zeros((moments, ranks), Real), np.zeros((moments, slots), Real)
    each = np.zeros((4, slots), Real)
    return RankLoads(
        empty_loads(moments, slots), totals, others, each[0], each[1], each[2], each[3]
    )


@inner_kernel
def add_up(loads: RankLoads, speeds: np.ndarray) -> None:
    """Fill in the totals and the others, from the slots' present loads."""
    totals, now, others = loads.totals, loads.slots.now, loads.others
    width = now.shape[1] // len(speeds)
    for row in range(len(totals)):
        for rank in range(len(speeds)):
            total = Real(0)
            # Unsigned indices spare the compiled loop a check for negative ones.
            for j in range(rank * width, (rank + 1) * width):
                total += now[row, np.uint64(j)]
            totals[row, rank] = total
    add_speed_offsets(totals[MEAN], speeds)
    for row in range(len(totals)):
        for rank in range(len(speeds)):
            total = totals[row, rank]
            for j in range(rank * width, (rank + 1) * width):
                others[row, np.uint64(j)] = total - now[row, np.uint64(j)]


@inner_kernel
def measure_excess(loads: RankLoads, level: float, variances: np.ndarray) -> float:
    """Fill in the excess over `level`, and the ranks' whole `variances`. Returns the sum."""
    excess, total = np.zeros(len(variances), Real), 0.0
    add_excess(loads.totals, np.zeros(len(loads.totals), Real), level, variances, excess)
    width = len(loads.excess) // len(excess)
    for rank in range(len(excess)):
        total += excess[rank]
        for j in range(rank * width, (rank + 1) * width):
            loads.excess[np.uint64(j)] = excess[rank]
    return total


@inner_kernel
def measure_recounts(layer: Layer, least: np.ndarray, loads: RankLoads, level: float) -> None:
    """Fill in what it would do for each slot's expert to gain or lose a replica."""
    slots = layer.slots
    _effect_of(loads.slots.with_more, slots, loads, level, loads.on_adding)
    own = _effect_of(loads.slots.with_fewer, slots, loads, level, loads.on_removing)
    for j in range(len(slots)):
        may_go = layer.replicas[j] > least[slots[j]]
        loads.on_removing[j] = loads.on_removing[j] - own[j] if may_go else np.inf


@inner_kernel
def _effect_of(
    changed: np.ndarray, slots: np.ndarray, loads: RankLoads, level: float, everywhere: np.ndarray
) -> np.ndarray:
    """The change in excess on each slot's rank, were its load `changed`, which this uses up.

    `everywhere` gets the sum of that over the replicas of each slot's expert.
    """
    own, by_expert = np.zeros(len(slots), Real), np.zeros(len(slots), Real)
    for row in range(len(changed)):
        for j in range(len(slots)):
            changed[row, j] += loads.others[row, j]
    for j in range(len(slots)):
        own[j] = -loads.excess[j]
    add_excess(changed, np.zeros(len(changed), Real), level, loads.scratch, own)
    for j in range(len(slots)):
        by_expert[slots[j]] += own[j]
    for j in range(len(slots)):
        everywhere[j] = by_expert[slots[j]]
    return own


@inner_kernel
def change_in_excess(
    kind: int, i: int, loads: RankLoads, level: float, room: np.ndarray, change: np.ndarray
) -> None:
    """Fill `change` [slots] for the move `kind` between i and each j."""
    others = loads.others
    excess = loads.excess
    adding = loads.on_adding
    removing = loads.on_removing
    column = room[: len(others)]
    my_excess = excess[i]
    my_adding = adding[i]
    my_removing = removing[i]
    if kind == SWAP:
        for j in range(len(change)):
            change[j] = -my_excess - excess[j]
    elif kind == SPREAD:
        for j in range(len(change)):
            change[j] = my_adding + removing[j] - excess[j]
    else:
        for j in range(len(change)):
            change[j] = my_removing + adding[j] - my_excess
    arriving = loads.slots.now if kind == SWAP else loads.slots.added
    if kind != SPREAD:  # j's expert arrives on i's rank
        for row in range(len(column)):
            column[row] = others[row, i]
        add_excess(arriving, column, level, loads.scratch, change)
    if kind != ADOPT:  # i's expert arrives on j's
        for row in range(len(column)):
            column[row] = arriving[row, i]
        add_excess(others, column, level, loads.scratch, change)
    if kind == SWAP:  # inside one node, it changes no load that is on nodes
        width = len(change) // loads.totals.shape[1]
        for j in range(i // width * width, (i // width + 1) * width):
            change[j] = 0
