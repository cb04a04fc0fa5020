"""A placement for other ranks, close to what they already hold.

    held on 4 ranks     a b | c a | d b | e f      the last is lost, and with it e and f
    filled              a b | c e | d f            they replace the replicas that are missed least
    searched            a c | b e | d f            a few more copies level the ranks

Unlike a policy's step, this does not wait for a copy to repay itself. Serving is paused anyway,
and an engine may never balance again.
"""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, refit
from moe_placement.policies.search.peak import MEAN
from moe_placement.policies.search.problem import Problem, Term
from moe_placement.policies.search.repacking import searched_from
from moe_placement.policies.terms import Workload
from moe_placement.policies.topology import Topology
from moe_placement.timing.model import TimeModel

# A copy between nodes is made if it saves this share of the layer's time. One inside a node needs
# less by the prices' own ratio, but at least half of it.
_WORTH_A_COPY, _LEAST_NEAR_SHARE = 6e-4, 0.5
_MOST_THREADS = 8


class Expected(NamedTuple):
    """The traffic that the new ranks will get."""

    moments: np.ndarray  # [layers, moments, experts], in units of a rank's mean load
    is_known: np.ndarray  # [layers]
    workload: Workload | None = None  # if the batches are known too


def held_by(placement: Placement, survivors: list[int], ranks: int) -> np.ndarray:
    """[layers, ranks, slots]: the `survivors`' experts, and then ranks that are EMPTY."""
    held = np.full((placement.num_layers, ranks, placement.slots_per_rank), EMPTY)
    held[:, : len(survivors)] = placement.slots[:, survivors]
    return held


def lost_experts(held: np.ndarray, experts: int) -> list[list[int]]:
    """For each layer of `held`, those that are on no rank."""
    return [np.setdiff1d(np.arange(experts), layer).tolist() for layer in held]


def require_room(experts: int, ranks: int, width: int) -> None:
    if ranks * width < experts:
        raise ValueError(
            f"{ranks} ranks of {width} slots cannot hold {experts} experts. That needs "
            f"{experts - ranks * width} more slots: at least {-(-experts // ranks)} on each rank, "
            f"or at least {-(-experts // width)} ranks"
        )
    if width > experts:
        raise ValueError(f"{width} slots would put one of the {experts} experts twice on a rank")


def replanned(
    held: np.ndarray, width: int, expected: Expected | None, topology: Topology, model: TimeModel
) -> Placement:
    """With `width` slots on a rank. `held` [layers, ranks, slots] may have any, and EMPTY ones."""
    cost = model.cost
    far = _WORTH_A_COPY * bool((held != EMPTY).any())  # if all is loaded anew, copies are free
    far_seconds = cost.seconds_per_cross_node_copy if topology.nodes > 1 else None
    near = far * max(
        cost.seconds_per_copy / (far_seconds or cost.seconds_per_copy), _LEAST_NEAR_SHARE
    )

    def plan_layer(layer: int) -> np.ndarray:
        if expected is None or not expected.is_known[layer]:
            return _filled(held[layer], width, np.ones(topology.experts), topology, np.inf)
        moments, workload = expected.moments[layer], expected.workload
        loads = moments[MEAN]
        first = _filled(held[layer], width, loads, topology, far)
        prices = topology.search_prices(held[layer], first, near, far), far
        terms = workload.terms(layer, moments) if workload else [Term(moments)]
        problem = Problem.of(terms, loads, np.ones(len(loads), np.int64), prices, model)
        if workload:
            problem = problem._replace(rents=workload.rents(layer, first, loads))
        return searched_from(first, problem, topology)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        layers = list(pool.map(plan_layer, range(len(held))))  # the kernels release the GIL
    return Placement([_in_old_slots(new, old) for new, old in zip(layers, held, strict=True)])


def _filled(
    held: np.ndarray, width: int, loads: np.ndarray, topology: Topology, price: float
) -> np.ndarray:
    """A valid layer [ranks, width], for the fewest copies that the groups allow."""
    ranks, experts, ones = len(held), len(loads), np.ones(len(loads))
    kept = _kept(held, width, experts)
    if (kept == EMPTY).all():
        kept = Placement.contiguous(1, experts, ranks, ranks * width - experts).slots[0]
    slots = refit(kept, ones, loads)
    if not topology.groups:
        return slots
    homes = topology.homes(topology.with_groups_at_home(slots, loads, price))
    return refit(kept, ones, loads, topology.allowed(homes))


def _kept(held: np.ndarray, width: int, experts: int) -> np.ndarray:
    """`held`, with `width` slots on a rank. One that has too many gives up the most replicated."""
    kept = np.full((len(held), width), EMPTY)
    counts = np.bincount(held[held != EMPTY], minlength=experts)
    for rank, row in enumerate(held):
        own = row[row != EMPTY]
        own = own[np.argsort(counts[own], kind="stable")]
        kept[rank, : len(own)] = own[:width]
        counts[own[width:]] -= 1
    return kept


def _in_old_slots(slots: np.ndarray, held: np.ndarray) -> np.ndarray:
    """`slots` [ranks, width], reordered so that an expert that stays on a rank keeps its slot."""
    width, shared = slots.shape[1], min(slots.shape[1], held.shape[1])
    is_there = slots[:, :, None] == held[:, None, :shared]  # [ranks, new slot, old slot]
    stays = is_there.any(2)
    ordered = np.full((len(slots), width), EMPTY)
    ordered[np.nonzero(stays)[0], is_there.argmax(2)[stays]] = slots[stays]
    ordered[ordered == EMPTY] = slots[~stays]
    return ordered
