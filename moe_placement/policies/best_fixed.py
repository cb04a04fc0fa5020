"""The best single placement for a whole trace."""

from __future__ import annotations

import math

import numpy as np

from moe_placement.allocation import solve_static
from moe_placement.placement import Placement
from moe_placement.policies.annealing import anneal
from moe_placement.policies.greedy_packing import pack_greedily
from moe_placement.policies.guarded import smoothing_for
from moe_placement.policies.move_deltas import NO_TERM, Problem, Term
from moe_placement.policies.peak import Real
from moe_placement.policies.repacking import in_cheapest_order, repack
from moe_placement.policies.search import explore, improve
from moe_placement.policies.topology import Topology

_MAX_STEPS = 256  # the last stage judges moves on this many evenly spaced steps
_FACTORS = 8
_SMALL_LAYER, _TRIES = 32, 300
# The annealing's effort, in rank loads computed, and its temperatures, as shares of the cost.
_WORK, _TEMPERATURES = 4e7, (1e-2, 1e-3, 1e-5)
# A layer of more slots cannot cool from the highest temperature within that effort.
_LARGE_LAYER = 128


def best_fixed_layer(
    loads: np.ndarray,
    start: np.ndarray,
    seed: int = 0,
    topology: Topology | None = None,
    price: float = 0.0,
    speeds: np.ndarray | None = None,
) -> np.ndarray:
    """Slots [ranks, width] with the least summed busiest-rank load that a search can find.

    `loads` is [steps, experts], and `start` [ranks, width] what is held now. A copy costs `price`
    times a rank's mean load over all steps. The problem is NP-hard, so this may miss the optimum.
    """
    (ranks, width), experts = start.shape, loads.shape[1]
    speeds = np.ones(ranks) if speeds is None else speeds / speeds.mean()
    topology = topology or Topology(ranks, experts, 1, 0)
    loads = loads[loads.any(1)] if loads.any() else np.ones((1, experts))
    loads = loads / (loads.sum() / len(loads) / ranks)
    sample = loads[np.linspace(0, len(loads) - 1, min(len(loads), _MAX_STEPS)).round().astype(int)]
    mean, rng = loads.mean(0), np.random.default_rng(seed)

    prices, first = topology.copy_prices(start, price, price), start.copy()
    if topology.groups:
        first = _with_groups_at_home(start, mean, topology, price)
        prices[~topology.allowed(topology.homes(first))] = np.inf
    elif price == 0:
        first = _packed(sample, mean, ranks, width)
    tokens = Term(_moments(loads, sample))
    problem = Problem.of_tokens(tokens, np.ones(experts, np.int64), prices, speeds)
    searched = _searched(first, problem, topology, rng)

    def cost(slots: np.ndarray) -> float:
        peaks = (loads / np.bincount(slots.ravel()))[:, slots].sum(2)
        peaks = (peaks / speeds).max(1)
        return float(peaks.mean() + np.take_along_axis(prices, slots, 1).sum())

    best, by_expert = min(first, searched, key=cost), np.ascontiguousarray(sample.T)
    if np.ptp(speeds):  # what follows takes all ranks for alike
        return best
    proposals = int(min(_WORK / (len(sample) * ranks), 200 * best.size**2, 100_000)) + 1
    for temperature in _TEMPERATURES[best.size > _LARGE_LAYER :]:
        trial, draws = best.copy(), rng.random((proposals, 4))
        anneal(trial, by_expert, prices * len(sample), draws, temperature)
        best = min(best, trial, key=cost)
    if price == 0 and not topology.groups:  # any order of the ranks is as good: take the nearest
        best = in_cheapest_order(best, topology.copy_prices(start, 1, 1))
    return best


def best_for_batches(
    first: np.ndarray,
    split_loads: np.ndarray,
    reading: list[Term],
    prices: np.ndarray,
    speeds: np.ndarray,
) -> np.ndarray:
    """From `first` [ranks, width], the slots for batches of which some are bound by `reading`.

    The others have `split_loads` [batches, experts], and the weight that `reading` leaves.
    """
    loads = split_loads[split_loads.any(1)]
    tokens, weight = NO_TERM, 1 - sum(term.weight for term in reading)
    if len(loads) and weight > 0:
        loads = loads / (loads.sum() / len(loads) / len(first))
        tokens = Term(_moments(loads, loads[:_MAX_STEPS]), weight)
    least, slots = np.ones(prices.shape[1], np.int64), first.copy()
    problem = Problem((tokens, NO_TERM, *reading), least, prices, speeds)
    if any(term.weight for term in problem.terms):
        improve(slots.reshape(-1), problem, slots.size, 4 * slots.size)
    return slots


def _packed(sample: np.ndarray, mean: np.ndarray, ranks: int, width: int) -> np.ndarray:
    least = np.ones(len(mean), np.int64)
    if width == 1 and len(sample) > 1:  # the paper's static problem: rounding is a 2-approximation
        least += solve_static(sample, ranks - len(mean)).x
    return pack_greedily(mean, least, ranks, width)


def _with_groups_at_home(
    start: np.ndarray, mean: np.ndarray, topology: Topology, price: float
) -> np.ndarray:
    """`start` with each group inside a node, and the nodes as level as exchanges repay."""
    slots = topology.confine(Placement([start])).slots[0].copy()
    while True:
        first, second, fall = topology.best_exchange(topology.homes(slots), mean)
        if fall <= 1e-9 + price * 2 * slots.size / topology.groups:
            return slots
        slots = topology.exchange(slots, first, second, mean)


def _searched(
    first: np.ndarray, problem: Problem, topology: Topology, rng: np.random.Generator
) -> np.ndarray:
    slots, size = first.copy(), first.size
    is_unpacked = bool(problem.prices.any())
    if is_unpacked:
        improve(
            slots.reshape(-1),
            problem.smoothed(lambda term: smoothing_for(slots, term.moments)),
            size,
            size,
        )
    if size <= _SMALL_LAYER and not topology.groups:
        value = explore(slots, problem, size, _TRIES, rng)
    else:
        value = improve(slots.reshape(-1), problem, size, 4 * size)
    if is_unpacked:
        repack(slots, value, problem, size, size, topology.nodes if topology.groups else 1)
    return slots


def _moments(loads: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The mean, own variance and principal components of `loads`, as the search wants them."""
    mean = loads.mean(0)
    _, strength, directions = np.linalg.svd(sample - mean, full_matrices=False)
    factors = (strength[:, None] * directions)[:_FACTORS] / math.sqrt(len(sample))
    own = np.maximum(loads.var(0) - (factors**2).sum(0), 0)
    return np.ascontiguousarray(np.vstack([mean, own, factors]), dtype=Real)
