"""Move deltas for a known batch whose replicas will share it unevenly, so as to level the ranks.

The ranks' loads are exact: they come from the code that will split the batch. What a move would do
to them is estimated, and the search finds out by making it.
"""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel
from moe_placement.candidates import by_expert
from moe_placement.levelling import even_quotas, level
from moe_placement.policies.move_deltas import (
    MoveDeltas,
    Term,
    measure_gain,
    measure_loss,
    measure_pieces,
)
from moe_placement.policies.peak import MEAN, Real


@inner_kernel
def measure_levelled_pieces(
    slots: np.ndarray, term: Term, speeds: np.ndarray, deltas: MoveDeltas
) -> None:
    """`measure_pieces`, for a `term` of one pass."""
    measure_pieces(slots, term, deltas)
    unit, rotation = term.tokens_per_pass, 0 * len(slots)  # a literal would be compiled for anew
    counts = np.zeros(len(deltas.counts) + 1, np.int64)
    for expert in range(len(deltas.counts)):
        counts[expert] = int(term.moments[MEAN, expert] * unit + 0.5)
    replicas, starts = by_expert(slots)
    quotas = even_quotas(counts, replicas, starts, rotation)
    read = term.replica_load * unit
    level(quotas, counts, replicas, starts, (read, read), speeds, rotation)
    for j in range(len(slots)):
        deltas.piece[MEAN, j] = quotas[j] / unit + term.replica_load * (quotas[j] > 0)


@inner_kernel
def measure_levelled_recounts(
    slots: np.ndarray, term: Term, least: np.ndarray, deltas: MoveDeltas, peak: float
) -> None:
    """`measure_recounts`, after `measure_levelled_pieces`."""
    piece, grown, shrunk, counts = deltas.piece, deltas.grown, deltas.scratch, deltas.counts
    loads, width = deltas.totals[MEAN], len(slots) // len(deltas.excess)
    lightest = np.inf
    for load in loads:
        lightest = min(lightest, load)

    # Each replica would hand a new one enough to meet the lightest rank half way.
    handed = np.zeros(len(counts), Real)
    for j, expert in enumerate(slots):
        tokens = max(0.0, piece[MEAN, j] - term.replica_load)
        part = min(tokens, (loads[j // width] - lightest) / (counts[expert] + 1))
        handed[expert] += part
        for row in range(len(piece)):
            grown[row, j] = piece[row, j]
        grown[MEAN, j] -= part
    measure_gain(slots, deltas, peak)

    # Each would take an equal part of what another, of average size, leaves behind.
    for j, expert in enumerate(slots):
        grown[MEAN, j] = handed[expert] + term.replica_load
        others = term.moments[MEAN, expert] + term.replica_load - piece[MEAN, j]
        for row in range(len(piece)):
            shrunk[row, j] = piece[row, j]
        shrunk[MEAN, j] += others / max(1.0, counts[expert] - 1) ** 2
    measure_loss(slots, least, deltas, peak)
