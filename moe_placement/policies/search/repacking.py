"""Leaving a local optimum by way of a greedy packing, with as few copies as can be found.

With few slots on a rank, a better placement may need other replica counts, and lie behind a long
chain of moves that each make things worse. A greedy packing shows whether there is one, and what
its counts are. Taking the packing itself would recopy most of the layer, so that comes last.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from moe_placement.policies.greedy_packing import pack_by_nodes, pack_greedily
from moe_placement.policies.packing import refit_quickly
from moe_placement.policies.search.local import improve
from moe_placement.policies.search.problem import SMOOTHING, Problem
from moe_placement.policies.topology import Topology

_LARGEST_PARTS = 0.6, 0.72, 0.85


def searched_from(first: np.ndarray, problem: Problem, topology: Topology) -> np.ndarray:
    """The best slots [ranks, width] that a search with no limits finds."""
    slots, size = first.copy(), first.size
    improve(slots, problem.smoothed(problem.smoothing_for(slots)), size, size)
    repack(slots, improve(slots, problem, size, 4 * size), problem, size, size, topology)
    return slots


def repack(
    slots: np.ndarray,
    value: float,
    problem: Problem,
    max_copies: int,
    moves: int,
    topology: Topology,
) -> None:
    """Replace `slots` [ranks, slots], whose value is `value`, if a greedy packing does better."""
    loads, prices = problem.loads, problem.prices
    each_rank, allowed = np.arange(len(slots))[:, None], np.isfinite(prices)
    packings = _packings(slots, problem, topology)
    peaks = [
        improve(each, problem, slots.size, 0) - prices[each_rank, each].sum() for each in packings
    ]
    packed, peak = packings[np.argmin(peaks)], min(peaks)
    gap = value - prices[each_rank, slots].sum() - peak
    counts = np.bincount(packed.ravel())
    new_replicas = max(1, np.maximum(counts - np.bincount(slots.ravel()), 0).sum())
    least_price = new_replicas * prices.max(where=allowed, initial=0)
    if gap <= least_price:
        return

    recounted = refit_quickly(slots, counts, loads, allowed)
    if recounted is not None:
        smoothing = float(SMOOTHING * gap / problem.terms["weight"].sum()) ** 2
        held_to_counts = problem.smoothed(smoothing)._replace(least=counts)
        improve(recounted, held_to_counts, max_copies, moves)
        if (found := improve(recounted, problem, max_copies, moves)) < value:
            slots[:], value = recounted, found
    if value > peak + least_price:
        packed = in_cheapest_order(packed, prices, problem.nodes if problem.keeps_to_nodes() else 1)
        if improve(packed, problem, max_copies, moves // 3) < value:
            slots[:] = packed


def _packings(like: np.ndarray, problem: Problem, topology: Topology) -> list[np.ndarray]:
    """With groups, each node is packed by itself, with the experts that it may hold."""
    loads, least, packed = problem.loads, problem.least, np.empty_like(like)
    if problem.keeps_to_nodes() and not topology.groups:
        ranks, width = like.shape
        return [pack_by_nodes(loads, least, ranks, width, problem.nodes, x) for x in _LARGEST_PARTS]
    nodes = topology.nodes if topology.groups else 1
    for node, prices in zip(
        np.split(packed, nodes), problem.prices[:: len(like) // nodes], strict=True
    ):
        experts = np.flatnonzero(np.isfinite(prices))
        node[:] = experts[pack_greedily(loads[experts], least[experts], *node.shape)]
    return [packed]


def in_cheapest_order(slots: np.ndarray, prices: np.ndarray, nodes: int = 1) -> np.ndarray:
    """`slots` [ranks, slots], each row on the rank of its node where `prices` sum least."""
    parts = zip(np.split(slots, nodes), np.split(prices, nodes), strict=True)
    return np.concatenate(
        [rows[linear_sum_assignment(each[:, rows].sum(2))[1]] for rows, each in parts]
    )
