"""Move deltas for a known batch whose replicas will share it unevenly, so as to level the ranks.

The ranks' loads are exact: they come from the code that will split the batch. What a move would do
to them is estimated, and the search finds out by making it.
"""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel
from moe_placement.levelling import levelled_quotas
from moe_placement.policies.move_deltas import (
    MoveDeltas,
    Problem,
    measure_gain,
    measure_loss,
    measure_pieces,
    measure_totals,
)
from moe_placement.policies.peak import MEAN, Real


@inner_kernel
def measure_levelled_ranks(
    slots: np.ndarray, problem: Problem, deltas: MoveDeltas, level: float
) -> float:
    """`measure_ranks`, for a `problem` of one pass."""
    measure_pieces(slots, problem, deltas)
    unit, width = problem.tokens_per_pass, len(slots) // len(problem.prices)
    counts = np.zeros(len(deltas.counts) + 1, np.int64)
    for expert in range(len(deltas.counts)):
        counts[expert] = int(problem.moments[MEAN, expert] * unit + 0.5)
    quotas = levelled_quotas(slots, counts, width, problem.replica_load * unit)
    for j in range(len(slots)):
        deltas.piece[MEAN, j] = quotas[j] / unit + problem.replica_load * (quotas[j] > 0)
    return measure_totals(deltas, level)


@inner_kernel
def measure_levelled_recounts(
    slots: np.ndarray, problem: Problem, deltas: MoveDeltas, level: float
) -> None:
    """`measure_recounts`, after `measure_levelled_ranks`."""
    piece, grown, shrunk, counts = deltas.piece, deltas.grown, deltas.scratch, deltas.counts
    loads, width = deltas.totals[MEAN], len(slots) // len(problem.prices)
    lightest = np.inf
    for load in loads:
        lightest = min(lightest, load)

    # Each replica would hand a new one enough to meet the lightest rank half way.
    handed = np.zeros(len(counts), Real)
    for j, expert in enumerate(slots):
        tokens = max(0.0, piece[MEAN, j] - problem.replica_load)
        part = min(tokens, (loads[j // width] - lightest) / (counts[expert] + 1))
        handed[expert] += part
        for row in range(len(piece)):
            grown[row, j] = piece[row, j]
        grown[MEAN, j] -= part
    measure_gain(slots, deltas, level)

    # Each would take an equal part of what another, of average size, leaves behind.
    for j, expert in enumerate(slots):
        grown[MEAN, j] = handed[expert] + problem.replica_load
        others = problem.moments[MEAN, expert] + problem.replica_load - piece[MEAN, j]
        for row in range(len(piece)):
            shrunk[row, j] = piece[row, j]
        shrunk[MEAN, j] += others / max(1.0, counts[expert] - 1) ** 2
    measure_loss(slots, problem, deltas, level)
