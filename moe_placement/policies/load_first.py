"""The default policy in the paper's timing: it sees a layer's batch, and then places that layer.

A copy earns its exact saving on this batch, and its forecast saving on later ones. Placing is on
the critical path of a pass, so it only adjusts a forecast that was made beforehand. Learning, which
costs more, waits until the pass is over.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from moe_placement.cost import CostModel, paper_workload
from moe_placement.placement import Placement, held_in
from moe_placement.policies.base import Batch, Window
from moe_placement.policies.forecast import Forecast, Outlook
from moe_placement.policies.guarded import Guarded, even_rank_loads
from moe_placement.policies.search.local import improve
from moe_placement.policies.search.peak import FIRST_FACTOR, MEAN, VARIANCE, Real
from moe_placement.policies.search.problem import Problem, Term
from moe_placement.routing.rule import Split

# A batch whose squared error is above this many times the usual one is taken for a shift.
_SHIFT_SURPRISE = 4.0
# Where a rank's load varies between batches by many times the price of a copy, later batches will
# get copies of their own and undo this one's. A copy lasts about this many batches, times the
# square of that price over that deviation.
_COPY_LIFETIME = 10.0
_LEAST_LATER_WEIGHT = 0.02
# Most batches get a quick search, which looks for a move or two that would pay at this share of
# the price. Each layer gets the full search after a shift, and once in this many batches.
_QUICK_SEARCH_PRICE, _FULL_SEARCH_EVERY = 0.5, 8


class GuardedLoadFirst(Guarded):
    """It can also `plan` from past windows, with the same memory."""

    _prepared: tuple[float, Outlook] | None = None  # tokens per copy, and the outlook for them

    def place(self, batch: Batch) -> np.ndarray:
        layer, cost, held = batch.layer, batch.model.cost, batch.slots
        workload = paper_workload(batch.loads[None], cost)
        counts = np.bincount(held.ravel())[None]
        floors = self._advance_floors(workload, counts, held.shape[1], layer)[0]
        slots = self._meet_floors(held, floors, batch.loads)
        forced = 0 if slots is held else int((~held_in(slots, held)).sum())

        outlook, has_shifted = self._outlook_after(batch)
        outlook = outlook._replace(horizon=self._while_speeds_last(outlook.horizon, cost))
        mean, unit = outlook.moments[0, MEAN], outlook.unit[0]
        price = cost.seconds_per_copy / cost.seconds_per_token
        speeds = cost.speeds(len(held))
        now, later = (even_rank_loads(held, each) / speeds for each in (batch.loads, mean))
        self._count_rest(
            layer,
            later,
            outlook.moments[0, VARIANCE].sum() / len(held),
            price / unit / outlook.horizon[0],
            forced > 0,
        )
        is_due = has_shifted or (self.forecast.windows[layer] + layer) % _FULL_SEARCH_EVERY == 0
        if not is_due and self.rest[layer] and now.max() - now.sum() / len(now) <= price:
            return slots

        problem = self._joint_problem(batch, slots, floors, outlook)
        if not is_due and not forced and not _any_move_pays(slots, problem):
            self.rest[layer], self.settled_loads[layer] = _FULL_SEARCH_EVERY, later
            return slots
        if not is_due:  # a quick search has no time to go from broad strokes to detail
            problem = problem.smoothed(problem.terms["smoothing"] / 4)
        # A greedy packing is made for the even split, so it seldom helps a levelled one.
        may_repack, self.stuck_peak[layer] = is_due or not batch.is_levelled, 1
        slots = slots.copy()
        self._spend(slots, layer, problem, forced, max(batch.max_copies - forced, 0), may_repack)
        self.settled_loads[layer] = even_rank_loads(slots, mean) / speeds
        return slots

    def learn(self, loads: np.ndarray, cost: CostModel) -> None:
        self.forecast.observe(loads)
        self.speed_change.observe(cost.speeds(self._topology.ranks))
        self._prepared = None
        self._outlook(cost)

    def plan(self, window: Window) -> Placement:
        self._prepared = None
        return super().plan(window)

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        super().load_state_dict(state)
        self._prepared = None

    def _outlook(self, cost: CostModel) -> Outlook:
        price = cost.seconds_per_copy / cost.seconds_per_token
        if self._prepared is None or self._prepared[0] != price:
            self._prepared = price, self.forecast.outlook(self._topology.ranks, price)
        return self._prepared[1]

    def _outlook_after(self, batch: Batch) -> tuple[Outlook, bool]:
        """One layer's outlook, roughly as it will be once `batch` is learned; and if it shifted."""
        ranks, layer, cost = self._topology.ranks, batch.layer, batch.model.cost
        if self.forecast.windows[layer] == 0:
            first = Forecast(1, len(batch.loads))
            first.observe(batch.loads[None])
            return first.outlook(ranks, cost.seconds_per_copy / cost.seconds_per_token), True

        outlook = Outlook(*(field[layer : layer + 1] for field in self._outlook(cost)))
        moments, tokens = outlook.moments[0].copy(), batch.loads.sum()
        mass = tokens / (ranks * outlook.unit[0])
        error = batch.loads * (ranks / tokens) - moments[MEAN]
        surprise = mass * (error / _variances(moments)) @ error / len(error)
        jump = 1 - _SHIFT_SURPRISE / max(surprise, _SHIFT_SURPRISE)
        moments[MEAN] += max(min(mass, 1) * outlook.gain[0], jump) * error
        return outlook._replace(moments=moments[None]), jump > 0

    def _joint_problem(
        self, batch: Batch, slots: np.ndarray, floors: np.ndarray, outlook: Outlook
    ) -> Problem:
        """The search for this batch and the later ones together."""
        cost, unit, held = batch.model.cost, outlook.unit[0], batch.slots
        price = max(cost.seconds_per_copy / cost.seconds_per_token / unit, 1e-12)
        undoing = _variances(outlook.moments[0]).sum() / len(held) / price / price / _COPY_LIFETIME
        later = max(float(1 / (1 / outlook.horizon[0] + undoing)), _LEAST_LATER_WEIGHT)
        known = np.zeros((FIRST_FACTOR, len(batch.loads)), Real)
        known[MEAN] = batch.loads / unit
        split = Split.LEVELLED if batch.is_levelled else Split.EVEN
        terms = [Term(outlook.moments[0]), Term(known, 1 / later, split=split)]
        loads = outlook.moments[0, MEAN] + known[MEAN] / later
        prices = self._prices(held, slots, cost, cost.seconds_per_token * unit * later)
        problem = Problem.of(terms, loads, floors, prices, batch.model)
        return problem.smoothed(problem.smoothing_for(held))


def _variances(moments: np.ndarray) -> np.ndarray:
    """Each expert's whole variance [experts], never quite 0."""
    exposures = moments[FIRST_FACTOR:]
    return moments[VARIANCE] + np.einsum("ke,ke->e", exposures, exposures) + 1e-12


def _any_move_pays(slots: np.ndarray, problem: Problem) -> bool:
    trial = slots.copy()
    improve(
        trial, problem._replace(prices=problem.prices * Real(_QUICK_SEARCH_PRICE)), slots.size, 2
    )
    return bool((trial != slots).any())
