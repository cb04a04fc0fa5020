"""The best fixed placement by the whole model of time: reading, computing and sending."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from moe_placement.offline.batches import REQUEST_TOKENS, Batches
from moe_placement.planning.best_fixed import moments_of
from moe_placement.policies.activity import Activity
from moe_placement.policies.search.local import improve
from moe_placement.policies.search.peak import MEAN, Real
from moe_placement.policies.search.problem import Problem, Term
from moe_placement.policies.search.repacking import searched_from
from moe_placement.policies.terms import Workload
from moe_placement.policies.topology import Topology
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.exchange import joins_choices
from moe_placement.timing.model import READS

# Which experts are active together is learned from this many batches, as this many factors.
_BATCHES, _FACTORS = 4096, 24
_MOST_TOKENS = 16_384  # that show which are sent together
# Rents hold only near the placement that they are for, so a search takes this many short rounds.
_ROUNDS, _MOVES = 32, 8


class BestByTime:
    """With each token's `routing` [tokens, layers, top_k], it knows what is chosen together."""

    def __init__(
        self,
        windows: Iterable[Passes],
        rule: SplitRule,
        topology: Topology,
        batches: Batches | None,
        routing: np.ndarray | None,
    ) -> None:
        traffic = [each.traffic(rule.cost) for each in windows]
        self._loads = np.array([each.loads for each in traffic])
        mix = sum(traffic[1:], traffic[0]).mix * (1 / len(traffic))
        activity, ones = Activity(*self._loads.shape[1:]), np.ones(self._loads.shape[1])
        activity.observe(mix, ones, ones)
        self._workload = Workload(activity.usual(self._loads.sum(2).mean(0)), rule)
        self._model, self._topology, self._routing = rule.model, topology, routing
        self._small_sizes = [n for n in batches.sizes if n <= REQUEST_TOKENS] if batches else []

    def layer(self, layer: int, start: np.ndarray, price: float) -> np.ndarray:
        """Slots [ranks, width]. A copy from `start` costs `price` times the layer's time."""
        loads, topology, ids = self._loads[:, layer], self._topology, self._ids(layer)
        if not loads.any():
            return start
        moments = moments_of(loads / loads.sum(1).mean() * len(start))
        means, terms = moments[MEAN], self._workload.terms(layer, moments)
        if ids is not None and self._small_sizes:
            correlations = _active_together(ids, self._small_sizes, len(means))
            terms = [_with_factors(x, correlations) if x.column == READS else x for x in terms]
        slots = topology.with_groups_at_home(start, means, price) if topology.groups else start
        prices = topology.search_prices(start, slots, price, price), price
        problem = Problem.of(terms, means, np.ones(len(means), np.int64), prices, self._model)

        rents = self._workload.rents(layer, slots, means)
        slots = searched_from(slots, problem._replace(rents=rents), topology)
        if ids is None or not joins_choices(self._model.cost.exchange):
            return slots
        rng = np.random.default_rng(0)
        for _ in range(_ROUNDS):
            # Two experts that want to meet would pass each other. So half of them stay each time.
            may_come = (rng.random(len(means)) < 0.5) | (
                slots[..., None] == np.arange(len(means))
            ).any(1)
            rents = np.where(may_come, self._workload.rents(layer, slots, means, ids), np.inf)
            improve(slots, problem._replace(rents=rents.astype(Real)), slots.size, _MOVES)
        return slots

    def _ids(self, layer: int) -> np.ndarray | None:
        """[tokens, top_k], of some tokens that have all their choices."""
        if self._routing is None:
            return None
        ids = self._routing[:: -(-len(self._routing) // _MOST_TOKENS), layer]
        ids = ids[(ids >= 0).all(1)]
        return ids if len(ids) else None


def _active_together(ids: np.ndarray, sizes: list[int], experts: int) -> np.ndarray:
    """The strongest factors [factors, experts] of the experts' being active together."""
    rng, is_active = np.random.default_rng(0), np.zeros((_BATCHES, experts))
    for size in set(sizes):
        rows = np.flatnonzero(np.resize(sizes, _BATCHES) == size)
        is_active[rows[:, None, None], ids[rng.integers(len(ids), size=(len(rows), size))]] = 1
        is_active[rows] -= is_active[rows].mean(0)
    is_active /= np.maximum(is_active.std(0), 1e-9)
    strengths, directions = np.linalg.eigh(is_active.T @ is_active / _BATCHES)
    # Experts that have nothing to do with each other give strengths of 1, or by chance up to this.
    chance = (1 + np.sqrt(experts / _BATCHES)) ** 2
    strongest = np.flatnonzero(strengths > chance)[-_FACTORS:]
    return (directions[:, strongest] * np.sqrt(strengths[strongest] - np.median(strengths))).T


def _with_factors(term: Term, correlations: np.ndarray) -> Term:
    means, variances = term.moments
    factors = correlations * np.sqrt(variances)
    own = np.maximum(variances - (factors**2).sum(0), 0.05 * variances)
    return term._replace(moments=np.vstack([means, own, factors]).astype(Real))
