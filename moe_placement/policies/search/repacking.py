"""Leaving a local optimum by way of a greedy packing, with as few copies as can be found.

With few slots on a rank, a better placement may need other replica counts, and lie behind a long
chain of moves that each make things worse. A greedy packing shows whether there is one, and what
its counts are. Taking the packing itself would recopy most of the layer, so that comes last.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from moe_placement.policies.greedy_packing import pack_greedily
from moe_placement.policies.packing import refit_quickly
from moe_placement.policies.search.local import improve
from moe_placement.policies.search.problem import SMOOTHING, Problem
from moe_placement.policies.topology import Topology


def repack(
    slots: np.ndarray,
    value: float,
    problem: Problem,
    max_copies: int,
    moves: int,
    topology: Topology,
) -> None:
    """Replace `slots` [ranks, slots], whose value is `value`, if a greedy packing leads to better.

    With groups, each node is packed by itself, with the experts that it may hold.
    """
    loads, prices, nodes = problem.loads, problem.prices, topology.nodes if topology.groups else 1
    each_rank, allowed = np.arange(len(slots))[:, None], np.isfinite(prices)
    packed = np.empty_like(slots)
    for node, on_node in zip(np.split(packed, nodes), allowed[:: len(slots) // nodes], strict=True):
        experts = np.flatnonzero(on_node)
        node[:] = experts[pack_greedily(loads[experts], problem.least[experts], *node.shape)]

    peak = improve(packed, problem, slots.size, 0) - prices[each_rank, packed].sum()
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
        packed = in_cheapest_order(packed, prices)
        if improve(packed, problem, max_copies, moves // 3) < value:
            slots[:] = packed


def in_cheapest_order(slots: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """`slots` [ranks, slots], each row on the rank where `prices` [ranks, experts] sum least."""
    return slots[linear_sum_assignment(prices[:, slots].sum(2))[1]]
