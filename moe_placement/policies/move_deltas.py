"""What the search knows about one layer: each rank's load, and how a slot bears on it.

Slots are flat and rank-major here. Loads and prices are in units of a rank's mean load in one
window; peak.py explains moments and excess.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from moe_placement._jit import inner_kernel
from moe_placement.levelling import add_handicaps
from moe_placement.policies.peak import MEAN, VARIANCE, Real, add_excess, tightest_level

# How replicas share a term's load: equally, so as to level the ranks, or one replica at a time.
EVENLY, LEVELLED, BY_CHOICE, BY_HOME = range(4)


class Term(NamedTuple):
    """A kind of load whose expected peak is to be low."""

    moments: np.ndarray  # [moments, experts]: each expert's whole load
    weight: float = 1.0  # of its peak. A term with none is left out
    smoothing: float = 0.0  # variance added to every rank's load
    sharing: int = EVENLY
    replica_load: float = 0.0  # what a replica adds to its rank if it is active in every pass
    tokens_per_pass: float = 1.0  # that one unit of load stands for
    relief: float = 0.0  # the share of its load that an expert loses by having a choice of ranks


NO_TERM = Term(np.zeros((2, 0), Real), 0.0)


class Problem(NamedTuple):
    """One layer's search."""

    # The forecast tokens; other tokens, as of a known batch; sparse and dense batches' reading.
    terms: tuple[Term, ...]
    least: np.ndarray  # [experts]: replica counts are not lowered below these
    prices: np.ndarray  # [ranks, experts]: of holding; 0 if held at the start, inf if forbidden
    speeds: np.ndarray  # [ranks]

    @classmethod
    def of_tokens(
        cls, term: Term, least: np.ndarray, prices: np.ndarray, speeds: np.ndarray
    ) -> Problem:
        return cls((term, NO_TERM, NO_TERM, NO_TERM), least, prices, speeds)

    def loads(self) -> np.ndarray:
        """Each expert's mean tokens [experts], with the known batch's by its weight."""
        forecast, batch = self.terms[:2]
        loads = forecast.moments[MEAN].astype(np.float64)
        return loads + batch.weight * batch.moments[MEAN] if batch.weight else loads

    def smoothed(self, smoothing: Callable[[Term], float]) -> Problem:
        terms = (t._replace(smoothing=smoothing(t)) if t.weight else t for t in self.terms)
        return self._replace(terms=tuple(terms))

    def sharpened(self, factor: float) -> Problem:
        """This problem with `factor` times less smoothing."""
        return self.smoothed(lambda term: term.smoothing / factor)


class MoveDeltas(NamedTuple):
    """Working arrays, allocated once per search."""

    counts: np.ndarray  # [experts]
    totals: np.ndarray  # [moments, ranks]
    excess: np.ndarray  # [ranks]
    rank_excess: np.ndarray  # [slots]: the excess of the slot's rank
    piece: np.ndarray  # [moments, slots]: the slot's replica
    grown: np.ndarray  # [moments, slots]: the same, were its expert to gain a replica
    rest: np.ndarray  # [moments, slots]: the slot's rank without it
    relief: np.ndarray  # [slots]: change in excess on its expert's ranks if that gains a replica
    strain: np.ndarray  # [slots]: the same on the other ranks if this replica goes; inf if it can't
    scratch: np.ndarray  # [moments, slots]
    spare: np.ndarray  # [slots]


@inner_kernel
def empty_deltas(term: Term, ranks: int, slots: int) -> MoveDeltas:
    moments, experts = term.moments.shape
    slots = slots if term.weight else 0
    return MoveDeltas(
        np.zeros(experts, Real),
        np.zeros((moments, ranks), Real),
        np.zeros(ranks, Real),
        np.zeros(slots, Real),
        np.zeros((moments, slots), Real),
        np.zeros((moments, slots), Real),
        np.zeros((moments, slots), Real),
        np.zeros(slots, Real),
        np.zeros(slots, Real),
        np.zeros((moments, slots), Real),
        np.zeros(slots, Real),
    )


@inner_kernel
def measure_pieces(slots: np.ndarray, term: Term, deltas: MoveDeltas) -> None:
    """Fill in the counts, and each replica's even share."""
    deltas.counts.fill(0.0)
    for expert in slots:
        deltas.counts[expert] += 1
    _share(slots, term, deltas, 0.0, deltas.piece)


@inner_kernel
def measure_totals(deltas: MoveDeltas, speeds: np.ndarray, level: float) -> float:
    """Fill in the ranks' moments and excess. Returns the level, for which `level` is a guess."""
    totals, excess = deltas.totals, deltas.excess
    piece, rest, rank_excess = deltas.piece, deltas.rest, deltas.rank_excess
    moments, ranks = totals.shape
    width = len(rank_excess) // ranks
    for row in range(moments):
        for rank in range(ranks):
            total = Real(0)
            # Unsigned indices spare the compiled loop a check for negative ones.
            for j in range(rank * width, (rank + 1) * width):
                total += piece[row, np.uint64(j)]
            totals[row, rank] = total
    add_handicaps(totals[MEAN], speeds)
    for row in range(moments):
        for rank in range(ranks):
            total = totals[row, rank]
            for j in range(rank * width, (rank + 1) * width):
                rest[row, np.uint64(j)] = total - piece[row, np.uint64(j)]
    nothing, variances = np.zeros(moments, Real), deltas.spare
    add_excess(totals, nothing, level, variances, excess)
    level = tightest_level(totals[MEAN], variances, level)
    excess.fill(0.0)
    add_excess(totals, nothing, level, variances, excess)
    for rank in range(ranks):
        for j in range(rank * width, (rank + 1) * width):
            rank_excess[j] = excess[rank]
    return level


@inner_kernel
def measure_recounts(
    slots: np.ndarray, term: Term, least: np.ndarray, deltas: MoveDeltas, level: float
) -> None:
    """Fill in what it would do for each slot's expert to gain or lose a replica."""
    _share(slots, term, deltas, 1.0, deltas.grown)
    measure_gain(slots, deltas, level)
    _share(slots, term, deltas, -1.0, deltas.scratch)
    measure_loss(slots, least, deltas, level)


@inner_kernel
def measure_gain(slots: np.ndarray, deltas: MoveDeltas, level: float) -> None:
    """Fill in the relief, from what `deltas.grown` says would be left of each replica."""
    _effect_of(deltas.grown, slots, deltas, level, np.zeros(len(slots), Real), deltas.relief)


@inner_kernel
def measure_loss(slots: np.ndarray, least: np.ndarray, deltas: MoveDeltas, level: float) -> None:
    """Fill in the strain, from what `deltas.scratch` says each replica would grow to."""
    counts, strain = deltas.counts, deltas.strain
    own = np.zeros(len(slots), Real)
    _effect_of(deltas.scratch, slots, deltas, level, own, strain)
    for j in range(len(slots)):
        strain[j] = strain[j] - own[j] if counts[slots[j]] > least[slots[j]] else np.inf


@inner_kernel
def _share(
    slots: np.ndarray, term: Term, deltas: MoveDeltas, change: float, out: np.ndarray
) -> None:
    """Moments of each slot's replica, were its expert's replica count to change by `change`."""
    fraction, counts, moments = deltas.spare, deltas.counts, term.moments
    for j in range(len(slots)):
        fraction[j] = 1 / max(1.0, counts[slots[j]] + change)
    for row in range(len(moments)):
        for j in range(len(slots)):
            out[row, j] = moments[row, np.uint64(slots[j])] * fraction[j]
    smoothing = Real(term.smoothing * len(deltas.excess) / len(slots))
    for j in range(len(slots)):
        out[VARIANCE, j] = out[VARIANCE, j] * fraction[j] + smoothing
    if term.replica_load > 0:
        for j in range(len(slots)):
            idle = math.exp(-out[MEAN, j] * term.tokens_per_pass)
            out[MEAN, j] += term.replica_load * (1 - idle)


@inner_kernel
def _effect_of(
    pieces: np.ndarray,
    slots: np.ndarray,
    deltas: MoveDeltas,
    level: float,
    own: np.ndarray,
    everywhere: np.ndarray,
) -> None:
    """Change in excess were slots to hold `pieces`: on their `own` rank, and their expert's."""
    scratch, rest, rank_excess = deltas.scratch, deltas.rest, deltas.rank_excess
    for row in range(len(pieces)):
        for j in range(len(slots)):
            scratch[row, j] = rest[row, j] + pieces[row, j]
    for j in range(len(slots)):
        own[j] = -rank_excess[j]
    add_excess(scratch, np.zeros(len(pieces), Real), level, deltas.spare, own)
    per_expert = np.zeros(len(deltas.counts), Real)
    for j in range(len(slots)):
        per_expert[slots[j]] += own[j]
    for j in range(len(slots)):
        everywhere[j] = per_expert[slots[j]]
