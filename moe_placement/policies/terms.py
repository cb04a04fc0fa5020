"""From the model of time and the batches that are expected, to the peaks that a search lowers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from moe_placement.placement import even_shares
from moe_placement.policies.search.peak import FIRST_FACTOR, MEAN, VARIANCE, Real
from moe_placement.policies.search.problem import Term
from moe_placement.routing.rule import BY_HEAT, BY_NODE, Split, SplitRule
from moe_placement.timing.exchange import added_rows, joins_choices, reach_of_nodes
from moe_placement.timing.model import EXCHANGE, EXCHANGES, FAR_ROWS, READS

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
# An expert that goes elsewhere often leaves a replica behind, so this many share its rent at least.
_RENT_SHARED_BY = 2
# A search takes as long as it has moments, so a factor must have this share of the variance.
_WEAKEST_FACTOR = 0.03
_SLACK = 0.02  # of the busiest node over the mean, at which rents count half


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
        pass_variance: of a rank's tokens in one pass, over their mean squared: [layers].
    """

    def __init__(self, usual: UsualWindow, rule: SplitRule) -> None:
        self._usual, self._rule, model = usual, rule, rule.model
        work = model.level_work(usual.tokens, usual.passes * usual.chances.sum(2))
        # A batch's best candidate is chosen by ranks that all have all of it.
        work[usual.splits == Split.BEST, EXCHANGES:] = 0
        self._by_column = work[:, :, None] * model.prices.max(1)  # [layers, KINDS, phases, columns]
        self.seconds = np.maximum(model.usual_seconds(work).sum((1, 2)), 1e-300)
        self.pass_variance = (
            rule.ranks * np.maximum(usual.passes.sum(1) - 1, 0) / np.maximum(usual.tokens.sum(1), 1)
        )
        # Columns that are on no price list together hide behind one another.
        priced = model.prices[..., work.any((0, 1))] > 0
        self._do_overlap = priced.sum(2).max(1) == 1

    def terms(self, layer: int, moments: np.ndarray) -> list[Term]:
        """`moments` are those of a window's tokens, in units of a rank's mean."""
        shares = self._by_column[layer] / self.seconds[layer]
        moments = _without_weak_factors(moments, self._rule.ranks * self.pass_variance[layer])
        peaks = [
            peak
            for kind, phase in np.argwhere(shares.any(2)).tolist()
            for peak in self._peaks(layer, kind, phase, shares[kind, phase], moments)
        ]
        peaks.sort(key=lambda peak: -peak[0].weight)
        if self._rule.cost.exchange == "node":  # no one rank bears that, so it is left to `rents`
            peaks = [peak for peak in peaks if peak[0].column != FAR_ROWS]
        least = _LEAST_WEIGHT * sum(peak[0].weight for peak in peaks)
        return [term for peak in peaks if peak[0].weight >= least for term in peak]

    def rents(
        self, layer: int, slots: np.ndarray, loads: np.ndarray, ids: np.ndarray | None = None
    ) -> np.ndarray:
        """The share of the layer's time that a replica adds on each rank, [ranks, experts].

        A token that is sent once to a place gains from finding more of its experts there.
        """
        model = self._rule.model
        share = self._by_column[layer, :, EXCHANGE].max(1).sum() / self.seconds[layer]
        if not (share and joins_choices(model.cost.exchange)) or (
            ids is None and model.router.groups == 1
        ):
            return np.zeros((len(slots), len(loads)), Real)
        exchange, (rows, far_rows) = str(model.cost.exchange), model.rows_per_choice
        added = added_rows(exchange, model.router, model.nodes, slots, loads / loads.sum(), ids)
        if exchange == "node" and model.nodes > 1:
            # While one node receives far more than the mean, the others can take more for nothing.
            reached = reach_of_nodes(
                model.router, model.nodes, slots[None], even_shares(slots[None], loads[None])
            )
            slack = (reached.max() / reached.mean() - 1) / _SLACK
            rows, share = far_rows / (1 - 1 / model.nodes), share / (1 + slack**2)
        replicas = np.maximum(np.bincount(slots.ravel()), _RENT_SHARED_BY)
        return (share / rows * (added - added.min(0)) / replicas).astype(Real)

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
            peak += [
                self._sending(layer, kind, x)
                for x in peak
                if x.column == FAR_ROWS and split in BY_NODE
            ]
            if split is Split.LEVELLED and any(term.split == split for term in peak):
                yield [term._replace(weight=term.weight * (1 - _UNLEVELLED)) for term in peak]
                peak = [t._replace(weight=t.weight * _UNLEVELLED, split=Split.EVEN) for t in peak]
            yield peak

    def _sending(self, layer: int, kind: int, receiving: Term) -> Term:
        """What each node's busiest rank sends across: all but what its node's experts get."""
        usual, (_, ranks, nodes, _) = self._usual, self._rule.model
        means, far_share = receiving.moments[MEAN], 1 - 1 / nodes
        whole = means.sum() / ranks / far_share
        choices = usual.tokens[layer, kind] / usual.passes[layer, kind] / ranks
        kept = means / ranks / far_share
        variances = kept * whole * far_share / choices
        busiest = np.sqrt(np.log(ranks / nodes) * variances.sum() / nodes)
        moments = np.array([-kept, variances / np.sqrt(ranks / nodes)])
        return receiving._replace(moments=moments, joins_peak=True, node_load=whole + busiest)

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
            rows = self._rule.model.rows_per_choice[1] if column == FAR_ROWS else 1
            noise = max(1 / (rows * in_a_pass) - ranks / usual.tokens[layer].sum(), 0)
            scaled = moments * Real(scale)
            scaled[VARIANCE] = scale * (scaled[VARIANCE] + noise * scaled[MEAN])
            term, split = Term(scaled), Split.PRIMARY if split is Split.BEST else split
        hot_load = ranks * self._rule.hot_share(ranks * in_a_pass) if split in BY_HEAT else 0.0
        return term._replace(
            column=column, split=split, hot_load=np.inf if split is Split.PRIMARY else hot_load
        )


def _without_weak_factors(moments: np.ndarray, other_variance: float) -> np.ndarray:
    """They become part of each expert's own variance."""
    squares = moments[FIRST_FACTOR:] ** 2
    strengths = squares.sum(1)
    is_weak = strengths < _WEAKEST_FACTOR * (
        strengths.sum() + moments[VARIANCE].sum() + other_variance
    )
    kept = moments[np.append([True] * FIRST_FACTOR, ~is_weak)]
    kept[VARIANCE] += is_weak @ squares
    return kept
