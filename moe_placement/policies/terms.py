"""From the model of time and the batches that are expected, to the peaks that a search lowers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from moe_placement.policies.search.peak import MEAN, VARIANCE, Real
from moe_placement.policies.search.problem import Term
from moe_placement.routing.rule import Split, SplitRule
from moe_placement.timing.model import READS

# A peak with less than this share of a layer's time is not planned for.
_LEAST_WEIGHT = 0.02
# Nor is a term whose peak another term sets, even with this much imbalance and its hottest expert.
_MOST_IMBALANCE = 1.5
# Where batches are levelled, this share is still planned for equal shares: that leaves levelling
# some slack, and serves the batches that are compiled or too small for it.
_UNLEVELLED = 0.1
# The busiest rank of a batch can hand its replicated experts to others, if those are idle then. So
# such an expert weighs less, by at most this share, and by half of that when a rank's active slots
# vary by this many.
_MOST_DISCOUNT, _HALF_DISCOUNT = 0.95, 0.3


class UsualWindow(NamedTuple):
    """Its batches, kind by kind. Each array begins [layers, KINDS]."""

    passes: np.ndarray
    tokens: np.ndarray  # in all of those
    splits: np.ndarray
    chances: np.ndarray  # that each expert is active in one, [layers, KINDS, experts]


class Workload:
    """Where a usual window's time would go, were the ranks level.

    Attributes:
        seconds: all of it, [layers].
    """

    def __init__(self, usual: UsualWindow, rule: SplitRule) -> None:
        self._usual, self._rule, model = usual, rule, rule.model
        work = model.level_work(usual.tokens, usual.passes * usual.chances.sum(2))
        self._by_column = work[:, :, None] * model.prices.max(1)  # [layers, KINDS, phases, columns]
        self.seconds = np.maximum(model.usual_seconds(work).sum((1, 2)), 1e-300)
        # Columns that are on no price list together hide behind one another.
        priced = model.prices[..., work.any((0, 1))] > 0
        self._do_overlap = priced.sum(2).max(1) == 1

    def terms(self, layer: int, moments: np.ndarray) -> list[Term]:
        """`moments` are those of a window's tokens, in units of a rank's mean."""
        shares = self._by_column[layer] / self.seconds[layer]
        peaks = [
            peak
            for kind, phase in np.argwhere(shares.any(2)).tolist()
            for peak in self._peaks(layer, kind, phase, shares[kind, phase], moments)
        ]
        peaks.sort(key=lambda peak: -peak[0].weight)
        return [term for peak in peaks if peak[0].weight >= _LEAST_WEIGHT for term in peak]

    def _peaks(
        self, layer: int, kind: int, phase: int, shares: np.ndarray, moments: np.ndarray
    ) -> Iterator[list[Term]]:
        """`shares` [columns] of the layer's time go on each."""
        columns = [column for column in np.argsort(-shares).tolist() if shares[column]]
        split, peaks = Split(self._usual.splits[layer, kind]), []
        for group in [columns] if self._do_overlap[phase] else [[each] for each in columns]:
            weight = shares[group[0]]
            terms = [
                self._term(layer, kind, each, shares[each] / weight, moments) for each in group
            ]
            peaks.append(
                [
                    term._replace(weight=weight, phase=phase, joins_peak=term is not terms[0])
                    for term in terms
                    if _MOST_IMBALANCE * shares[term.column] / weight + term.moments[MEAN].max() > 1
                ]
            )
        for peak in peaks:
            if split is Split.LEVELLED and any(term.split == split for term in peak):
                yield [term._replace(weight=term.weight * (1 - _UNLEVELLED)) for term in peak]
                peak = [t._replace(weight=t.weight * _UNLEVELLED, split=Split.EVEN) for t in peak]
            yield peak

    def _term(self, layer: int, kind: int, column: int, scale: float, moments: np.ndarray) -> Term:
        """Its mean is `scale` on each rank."""
        usual, ranks = self._usual, self._rule.ranks
        split = Split(usual.splits[layer, kind])
        in_a_pass = usual.tokens[layer, kind] / usual.passes[layer, kind] / ranks
        if column == READS:
            chances = usual.chances[layer, kind]
            unit, variances = scale * ranks / chances.sum(), chances * (1 - chances)
            deviation = np.sqrt(variances.sum() / ranks) * (split is Split.BEST)
            discount = _MOST_DISCOUNT * deviation / (deviation + _HALF_DISCOUNT)
            term = Term(
                np.array([chances * unit, variances * unit**2]), unit=unit, discount=discount
            )
            split = Split.EVEN if split is Split.LEVELLED else split
        else:
            # Each pass waits for its own busiest rank, and is noisier than the window.
            noise = max(1 / in_a_pass - ranks / usual.tokens[layer].sum(), 0)
            scaled = moments * Real(scale)
            scaled[VARIANCE] = scale * (scaled[VARIANCE] + noise * scaled[MEAN])
            term, split = Term(scaled), Split.PRIMARY if split is Split.BEST else split
        hot_loads = {
            Split.PRIMARY: np.inf,
            Split.HOT_EVEN: ranks * self._rule.hot_share(ranks * in_a_pass),
        }
        return term._replace(column=column, split=split, hot_load=hot_loads.get(split, 0.0))
