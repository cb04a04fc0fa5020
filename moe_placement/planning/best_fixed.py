"""The best single placement for a whole trace."""

from __future__ import annotations

import math

import numpy as np

from moe_placement.allocation import solve_static
from moe_placement.cost import CostModel
from moe_placement.policies.greedy_packing import pack_greedily
from moe_placement.policies.packing import refit
from moe_placement.policies.search.annealing import anneal
from moe_placement.policies.search.local import improve
from moe_placement.policies.search.peak import Real
from moe_placement.policies.search.problem import Problem, Term
from moe_placement.policies.search.repacking import in_cheapest_order, searched_from
from moe_placement.policies.topology import Topology
from moe_placement.timing.model import TimeModel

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
    sample, mean, rng = _sample(loads), loads.mean(0), np.random.default_rng(seed)

    first = start.copy()
    if topology.groups:
        first = topology.with_groups_at_home(start, mean, price)
    elif price == 0:
        first = _packed(sample, mean, ranks, width)
    prices = topology.search_prices(start, first, price, price)
    terms, least = [Term(moments_of(loads))], np.ones(experts, np.int64)
    model = TimeModel(CostModel(1, 1, rank_speeds=speeds.tolist()), ranks)
    problem = Problem.of(terms, mean, least, (prices, price), model)
    searched = searched_from(first, problem, topology)
    if start.size <= _SMALL_LAYER and not topology.groups:
        searched = _with_other_counts(searched, problem, rng)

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


def _packed(sample: np.ndarray, mean: np.ndarray, ranks: int, width: int) -> np.ndarray:
    least = np.ones(len(mean), np.int64)
    if width == 1 and len(sample) > 1:  # the paper's static problem: rounding is a 2-approximation
        least += solve_static(sample, ranks - len(mean)).x
    return pack_greedily(mean, least, ranks, width)


def _with_other_counts(slots: np.ndarray, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """With few slots, the best replica counts may be several bad moves away.

    Each try makes a few random experts take another replica, searches, and then lets them go.
    """
    size, best = slots.size, improve(slots, problem, slots.size, 0)
    for _ in range(_TRIES):
        least = problem.least.copy()
        chosen = slots.flat[rng.integers(size, size=rng.integers(1, 4))]
        least[chosen] = np.minimum(np.bincount(slots.ravel())[chosen] + 1, len(slots))
        if least.sum() <= size:
            trial = refit(slots, least, problem.loads)
            improve(trial, problem._replace(least=least), size, 4 * size)
            if (value := improve(trial, problem, size, 4 * size)) < best:
                best, slots = value, trial
    return slots


def _sample(loads: np.ndarray) -> np.ndarray:
    return loads[np.linspace(0, len(loads) - 1, min(len(loads), _MAX_STEPS)).round().astype(int)]


def moments_of(loads: np.ndarray) -> np.ndarray:
    """The mean, own variance and principal components of `loads`, as the search wants them."""
    mean, sample = loads.mean(0), _sample(loads)
    _, strength, directions = np.linalg.svd(sample - mean, full_matrices=False)
    factors = (strength[:, None] * directions)[:_FACTORS] / math.sqrt(len(sample))
    own = np.maximum(loads.var(0) - (factors**2).sum(0), 0)
    return np.ascontiguousarray(np.vstack([mean, own, factors]), dtype=Real)
