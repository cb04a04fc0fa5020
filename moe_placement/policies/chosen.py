"""Move deltas for batches that use one replica of each expert. A load is a chance of being active.

If the replica is chosen for the batch, a replicated expert counts for less, and is shared so as to
level the ranks. Otherwise all of it is at home.
"""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel
from moe_placement.candidates import by_expert, homes
from moe_placement.levelling import even_quotas, level
from moe_placement.policies.move_deltas import (
    BY_HOME,
    MoveDeltas,
    Term,
    measure_gain,
    measure_loss,
    measure_pieces,
)
from moe_placement.policies.peak import MEAN, VARIANCE, Real

_STEPS = 1024  # levelling works in whole numbers: this many to a slot's mean load


@inner_kernel
def measure_chosen_pieces(
    slots: np.ndarray, term: Term, speeds: np.ndarray, deltas: MoveDeltas
) -> None:
    measure_pieces(slots, term, deltas)
    piece, moments, width = deltas.piece, term.moments, len(slots) // len(speeds)
    smoothing = term.smoothing / width
    if term.sharing == BY_HOME:
        slowness = np.zeros(len(speeds), np.int64)
        for rank in range(len(speeds)):
            slowness[rank] = int(_STEPS / speeds[rank])
        home = homes(slots, slowness)
        for j, expert in enumerate(slots):
            piece[MEAN, j] = moments[MEAN, expert] * (home[expert] == j)
            piece[VARIANCE, j] = moments[VARIANCE, expert] * (home[expert] == j) + smoothing
        return

    unit, loads = _STEPS * width, np.zeros(len(deltas.counts) + 1, np.int64)
    for expert, replicas in enumerate(deltas.counts):
        loads[expert] = int(moments[MEAN, expert] * _weight(term, replicas) * unit)
    replicas, starts = by_expert(slots)
    rotation = 0 * width  # a literal would make Numba compile the kernels again
    quotas = even_quotas(loads, replicas, starts, rotation)
    level(quotas, loads, replicas, starts, (0.0 * width, 0.0 * width), speeds, rotation)
    for j, expert in enumerate(slots):
        piece[MEAN, j] = quotas[j] / unit
        piece[VARIANCE, j] = _variance(term, expert, deltas.counts[expert]) + smoothing


@inner_kernel
def measure_chosen_recounts(
    slots: np.ndarray, term: Term, least: np.ndarray, deltas: MoveDeltas, peak: float
) -> None:
    """`measure_recounts`. These are estimates, and the search finds out by making the move."""
    piece, grown, shrunk, counts = deltas.piece, deltas.grown, deltas.scratch, deltas.counts
    loads, moments = deltas.totals[MEAN], term.moments
    width, lightest = len(slots) // len(loads), np.inf
    smoothing = term.smoothing / width
    for load in loads:
        lightest = min(lightest, load)

    # Each replica would be relieved, and hand a new one enough to meet the lightest rank half way.
    handed = np.zeros(len(counts), Real)
    for j, expert in enumerate(slots):
        n = counts[expert]
        kept = piece[MEAN, j] * _weight(term, n + 1) / _weight(term, n)
        gap = loads[j // width] - piece[MEAN, j] + kept - lightest
        part = min(kept, max(gap, 0) / (n + 1))
        handed[expert] += part
        grown[MEAN, j] = kept - part
        grown[VARIANCE, j] = _variance(term, expert, n + 1) + smoothing
    measure_gain(slots, deltas, peak)

    for j, expert in enumerate(slots):
        n = max(1.0, counts[expert] - 1)
        grown[MEAN, j] = handed[expert]
        shrunk[MEAN, j] = moments[MEAN, expert] * _weight(term, n) / n
        shrunk[VARIANCE, j] = _variance(term, expert, n) + smoothing
    measure_loss(slots, least, deltas, peak)


@inner_kernel
def _weight(term: Term, replicas: float) -> float:
    """A second replica brings most of the relief."""
    return 1.0 if replicas < 2 else (1 - term.relief) * (1 - term.relief * (0.5 - 1 / replicas))


@inner_kernel
def _variance(term: Term, expert: int, replicas: float) -> float:
    return term.moments[VARIANCE, expert] * (_weight(term, replicas) / replicas) ** 2
