"""The best single placement for a whole trace."""

from __future__ import annotations

import math

import numpy as np

from moe_placement._jit import kernel
from moe_placement.allocation import solve_static
from moe_placement.policies.peak import Real
from moe_placement.policies.periodic import pack_largest_first, replicate_hottest
from moe_placement.policies.search import explore, improve
from moe_placement.policies.survey import Problem

_MAX_STEPS = 256  # the last stage judges moves on this many evenly spaced steps
_FACTORS = 8
_SMALL_LAYER, _TRIES = 32, 300
# The annealing's effort, in rank loads computed, and its temperatures, as shares of the cost.
_WORK, _TEMPERATURES = 4e7, (1e-2, 1e-3, 1e-5)


def best_fixed_layer(loads: np.ndarray, ranks: int, width: int, seed: int = 0) -> np.ndarray:
    """Slots [ranks, width] with the least summed busiest-rank load that a search can find.

    `loads` is [steps, experts]. The problem is NP-hard, so this is not always the optimum.
    """
    loads = loads[loads.any(1)] if loads.any() else np.ones((1, loads.shape[1]))
    loads = loads / (loads.sum() / len(loads) / ranks)
    sample = loads[np.linspace(0, len(loads) - 1, min(len(loads), _MAX_STEPS)).round().astype(int)]
    mean, rng = loads.mean(0, keepdims=True), np.random.default_rng(seed)
    if width == 1:  # the paper's static problem, whose rounding is a 2-approximation
        counts = 1 + solve_static(sample, ranks - loads.shape[1]).x[None]
    else:
        counts = replicate_hottest(mean, ranks, width)
    packed = pack_largest_first(mean, counts, ranks)[0]

    searched, experts = packed.copy(), loads.shape[1]
    free = np.zeros((ranks, experts), Real)
    problem = Problem(_moments(loads, sample), np.ones(experts, np.int64), free, 0.0, 1.0)
    if searched.size <= _SMALL_LAYER:
        explore(searched, problem, searched.size, _TRIES, rng)
    else:
        improve(searched.reshape(-1), problem, searched.size, 4 * searched.size)

    def cost(slots: np.ndarray) -> float:
        return float((loads / np.bincount(slots.ravel()))[:, slots].sum(2).max(1).sum())

    best = min(packed, searched, key=cost)
    proposals = int(min(_WORK / (len(sample) * ranks), 200 * best.size**2, 100_000)) + 1
    for temperature in _TEMPERATURES:
        trial = best.copy()
        _anneal(trial, np.ascontiguousarray(sample.T), rng.random((proposals, 4)), temperature)
        best = min(best, trial, key=cost)
    return best


def _moments(loads: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The mean, own variance and principal components of `loads`, as the search wants them."""
    mean = loads.mean(0)
    _, strength, directions = np.linalg.svd(sample - mean, full_matrices=False)
    factors = (strength[:, None] * directions)[:_FACTORS] / math.sqrt(len(sample))
    own = np.maximum(loads.var(0) - (factors**2).sum(0), 0)
    return np.ascontiguousarray(np.vstack([mean, own, factors]), dtype=Real)


@kernel
def _anneal(slots: np.ndarray, loads: np.ndarray, draws: np.ndarray, temperature: float) -> None:
    """Anneal `slots` [ranks, width] on the true cost of `loads` [experts, steps], in place."""
    ranks, width = slots.shape
    experts, steps = loads.shape
    counts, held = np.zeros(experts), np.zeros((ranks, experts), np.bool_)
    for rank in range(ranks):
        for expert in slots[rank]:
            counts[expert] += 1
            held[rank, expert] = True
    rank_loads, peaks = np.zeros((ranks, steps)), np.zeros(steps)
    for rank in range(ranks):
        for expert in slots[rank]:
            for step in range(steps):
                rank_loads[rank, step] += loads[expert, step] / counts[expert]

    current = np.inf
    for index, (first, second, kind, luck) in enumerate(draws):
        p, i = divmod(int(first * slots.size), width)
        q, j = divmod(int(second * slots.size), width)
        a, b = slots[p, i], slots[q, j]
        swap = kind < 0.5 or counts[a] == 1
        if current < np.inf and (held[p, b] or (swap and (held[q, a] or width == 1))):
            continue
        moved = current < np.inf  # the first round only measures the start
        if moved:
            _replace(p, i, b, slots, held, counts, loads, rank_loads)
            if swap:
                _replace(q, j, a, slots, held, counts, loads, rank_loads)
        peaks.fill(0.0)
        for rank in range(ranks):
            for step in range(steps):
                peaks[step] = max(peaks[step], rank_loads[rank, step])
        value = peaks.sum()
        if value <= current * (1 - temperature * (1 - index / len(draws)) * math.log(1 - luck)):
            current = value
        elif moved:
            if swap:
                _replace(q, j, b, slots, held, counts, loads, rank_loads)
            _replace(p, i, a, slots, held, counts, loads, rank_loads)


@kernel
def _replace(
    rank: int,
    slot: int,
    new: int,
    slots: np.ndarray,
    held: np.ndarray,
    counts: np.ndarray,
    loads: np.ndarray,
    rank_loads: np.ndarray,
) -> None:
    """Put expert `new` in a slot, and bring `rank_loads` [ranks, steps] up to date."""
    for expert, change in ((slots[rank, slot], -1), (new, 1)):
        before, after = 1 / max(counts[expert], 1), 1 / max(counts[expert] + change, 1)
        for other in range(len(held)):
            holds = change > 0 if other == rank else held[other, expert]
            difference = holds * after - held[other, expert] * before
            if difference != 0:
                for step in range(loads.shape[1]):
                    rank_loads[other, step] += difference * loads[expert, step]
        counts[expert] += change
        held[rank, expert] = change > 0
    slots[rank, slot] = new
