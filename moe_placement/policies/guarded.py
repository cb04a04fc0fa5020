"""The default policy: the paper's floors, and priced, budgeted moves above them."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.allocation.greedy import latency
from moe_placement.cost import CostModel, paper_workload
from moe_placement.placement import Placement, held_in
from moe_placement.policies.activity import Activity
from moe_placement.policies.base import Window
from moe_placement.policies.floors import Floors
from moe_placement.policies.forecast import Forecast, Outlook
from moe_placement.policies.greedy_packing import compile_greedy_packing
from moe_placement.policies.packing import compile_packing, refit
from moe_placement.policies.resizing import Expected
from moe_placement.policies.search.local import compile_search, improve
from moe_placement.policies.search.peak import MEAN, VARIANCE
from moe_placement.policies.search.problem import Prices, Problem
from moe_placement.policies.search.repacking import repack
from moe_placement.policies.speed_change import SpeedChange
from moe_placement.policies.state import ArrayState
from moe_placement.policies.terms import Workload
from moe_placement.policies.topology import Topology
from moe_placement.routing.batch_mix import BatchMix, share_of
from moe_placement.routing.rule import ONE_REPLICA, Split, SplitRule
from moe_placement.timing.copies import move_seconds

# A layer's search ends after this many moves, or one per two ranks if that is more. What is left
# waits for the next window, so that no step is slow.
_MOVES = 24
# A searched layer rests until some rank's forecast load moves by this many times the least saving
# that is worth a copy and a search, or for this many windows.
_DISTURBANCE, _LONGEST_REST = 3.0, 8
_WORTH_A_SEARCH = 0.001  # of a layer's time
# Repacking is slow. A layer tries it when its peak is this factor above what the last try left.
# That memory fades by a factor in each window, because prices change.
_WORSE_PEAK, _FADING = 1.01, 0.998
# Layers take turns at it, over this many steps, unless they are few.
_REPACKING_STEPS, _LEAST_REPACKS = 7, 8
# What share of a move's copies add to its stall is judged by about this many recent moves.
_RECENT_MOVES = 8
# The floors suppose that all of an expert's replicas share its tokens. Other splits raise none.
_AS_IN_THE_PAPER = [Split.EVEN, Split.LEVELLED, Split.HOT_EVEN]


class _Expected(NamedTuple):
    """What the next windows will bring, and what a copy is worth against that."""

    outlook: Outlook
    workload: Workload
    worth: np.ndarray  # [layers]: the seconds of copying that saving all the layer's time repays


class Guarded(ArrayState):
    """docs/algorithm.md explains the design and proves what it keeps of the paper's guarantee."""

    def __init__(
        self, start: Placement, seed: int, topology: Topology, max_copies: int | None
    ) -> None:
        layers, ranks, width = start.slots.shape
        self.floors = Floors(start, seed)
        self.forecast = Forecast(layers, start.num_experts)
        self.activity = Activity(layers, start.num_experts)
        self.speed_change = SpeedChange(ranks)
        # Optional copies that each layer may still make. It starts with enough to refill itself.
        self.credit = np.full(layers, float(ranks * width))
        # The forecast rank loads after the last search, and the windows left to rest.
        self.settled_loads = np.zeros((layers, ranks))
        self.rest = np.zeros(layers, dtype=np.int64)
        # The forecast peak that was left when repacking was last tried.
        self.stuck_peak = np.ones(layers)
        # Recent moves' stall, and what it would have been had all their copies added.
        self.stalls = np.zeros(2)
        self._topology = topology
        self._max_copies = start.slots.size if max_copies is None else max_copies
        for compile_kernels in (compile_packing, compile_greedy_packing, compile_search):
            compile_kernels()  # so that no serving step waits for the compiler

    def afresh(self, start: Placement) -> Guarded:
        """With the same settings, and nothing learned."""
        return type(self)(start, 0, self._topology, self._max_copies)

    def resized(self, start: Placement, topology: Topology, max_copies: int | None) -> Guarded:
        """For other ranks, with all that it knows of the traffic."""
        policy = type(self)(start, 0, topology, max_copies)
        policy.forecast, policy.activity = copy.deepcopy((self.forecast, self.activity))
        policy.floors.thresholds = self.floors.thresholds.copy()
        return policy

    def take_in(self, loads: np.ndarray, mix: BatchMix) -> None:
        """Learn from a window's counts [layers, experts], and plan nothing."""
        self.forecast.observe(loads)
        self.activity.observe(mix, self.forecast.windows, self.forecast.gain())

    def expected(self, rule: SplitRule) -> Expected:
        """The traffic on the ranks of `rule`, which may be others than its own."""
        cost, is_known = rule.cost, self.forecast.windows > 0
        outlook = self.forecast.outlook(rule.ranks, cost.seconds_per_copy / cost.seconds_per_token)
        usual = self.activity.usual(self.forecast.volume)
        knows_batches = usual.tokens[is_known].any(1).all()  # `load_first` may have seen none
        return Expected(outlook.moments, is_known, Workload(usual, rule) if knows_batches else None)

    def plan(self, window: Window) -> Placement:
        floors = self._observe(window)
        expected = self._forecast(window)
        slots, searched = self._search(window, floors, expected)
        return self._account(window, slots, searched, expected)

    def _observe(self, window: Window) -> np.ndarray:
        """Learn from a served window, and earn credit. Returns the least replica counts."""
        current, cost, mix = window.placement, window.cost, window.mix
        workload = paper_workload(
            window.loads * share_of(mix.tokens, _AS_IN_THE_PAPER)[:, None], cost
        )
        floors = self._advance_floors(workload, current.replica_counts(), current.slots_per_rank)
        if shared := window.rule.model.router.shared:  # they stay wherever they are
            floors[:, -shared:] = current.replica_counts()[:, -shared:]
            floors[floors.sum(1) > current.slots[0].size, :-shared] = 1
        reading = cost.seconds_per_replica * mix.active.sum((1, 2)) / current.num_ranks
        sending = (
            max(window.rule.model.seconds_per_choice) * window.loads.sum(1) / current.num_ranks
        )
        self.credit += (reading + sending) / cost.seconds_per_copy
        self.take_in(window.loads, mix)
        return floors

    def _forecast(self, window: Window) -> _Expected:
        ranks, cost, volume = window.placement.num_ranks, window.cost, self.forecast.volume
        workload = Workload(self.activity.usual(volume), window.rule)
        # Copies overlap on other links, so a further one adds only this share of its price.
        stalling = (self.stalls[0] + 1) / (self.stalls[1] + 1) if cost.parallel_copies else 1.0
        seconds = np.where(self.forecast.windows > 0, workload.seconds, 1) / stalling
        outlook = self.forecast.outlook(ranks, cost.seconds_per_copy / seconds * volume / ranks)
        # In decode a copy takes many windows to repay, so it may look only as far ahead as back.
        seen = self.forecast.windows / np.maximum(
            share_of(self.activity.token_shares, ONE_REPLICA), 1e-9
        )
        horizon = np.minimum(self._while_speeds_last(outlook.horizon, cost), np.maximum(seen, 1))
        return _Expected(outlook, workload, seconds * horizon)

    def _search(
        self, window: Window, floors: np.ndarray, expected: _Expected
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next slots, and the layers that were due for a search."""
        current, cost, held = window.placement, window.cost, window.placement.slots
        moments, active = expected.outlook.moments, window.loads.any(1)
        means = moments[:, MEAN]

        slots, is_short = held.copy(), (current.replica_counts() < floors).any(1)
        for layer in np.flatnonzero(active & (is_short | bool(self._topology.groups))).tolist():
            slots[layer] = self._meet_floors(held[layer], floors[layer], means[layer])
        forced = (~held_in(slots, held)).sum((1, 2))

        rank_loads = current.rank_loads(means) / cost.speeds(current.num_ranks)
        least_saving = cost.seconds_per_copy / expected.worth
        variance = moments[:, VARIANCE].sum(1) / current.num_ranks + expected.workload.pass_variance
        self._count_rest(slice(None), rank_loads, variance, least_saving, forced > 0)
        self.stuck_peak[active] = 1 + _FADING * (self.stuck_peak[active] - 1)
        due = np.flatnonzero(active & (self.rest == 0))
        budget = self._max_copies - int(forced.sum())
        repacks = max(_LEAST_REPACKS, len(slots) // _REPACKING_STEPS)
        # Under a cap on copies, the worst balanced layers choose first.
        for place, layer in enumerate(due[np.argsort(-rank_loads[due].max(1), kind="stable")]):
            if budget <= 0:
                break
            terms = expected.workload.terms(layer, moments[layer])
            prices = self._prices(held[layer], slots[layer], cost, expected.worth[layer])
            problem = Problem.of(terms, means[layer], floors[layer], prices, window.rule.model)
            rents = expected.workload.rents(layer, held[layer], means[layer])
            problem = problem.smoothed(problem.smoothing_for(held[layer]))._replace(rents=rents)
            limits = int(forced[layer]), fair_share(budget, len(due) - place)
            copies, has_repacked = self._spend(slots[layer], layer, problem, *limits, repacks > 0)
            budget, repacks = budget - copies, repacks - has_repacked
        return slots, due

    def _account(
        self, window: Window, slots: np.ndarray, searched: np.ndarray, expected: _Expected
    ) -> Placement:
        """Remember what this step has settled on, and what its move will take."""
        current, cost = window.placement, window.cost
        planned = current if np.array_equal(slots, current.slots) else Placement(slots)
        speeds, means = cost.speeds(current.num_ranks), expected.outlook.moments[:, MEAN]
        self.settled_loads[searched] = planned.rank_loads(means)[searched] / speeds
        self.speed_change.observe(speeds)
        if cost.parallel_copies and planned is not current:
            stall = move_seconds(cost, current.slots, slots) / cost.seconds_per_copy
            self.stalls *= 1 - 1 / _RECENT_MOVES
            self.stalls += stall, planned.copies_from(current).sum()
        return planned

    def _while_speeds_last(self, horizon: np.ndarray, cost: CostModel) -> np.ndarray:
        return np.minimum(horizon, self.speed_change.age(cost.speeds(self._topology.ranks)))

    def _advance_floors(
        self, workload: np.ndarray, counts: np.ndarray, width: int, first: int = 0
    ) -> np.ndarray:
        """`Floors.advance_lazily`, which also earns credit."""
        floors = self.floors.advance_lazily(workload, counts, first)
        layers = slice(first, first + len(workload))
        # A copy costs 2 in the paper's units, and a rank's time is at most `width` times f(x).
        self.credit[layers] += width * latency(workload, self.floors.x[layers]) / 2
        return floors

    def _meet_floors(self, held: np.ndarray, floors: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """`held` [ranks, slots] after the forced copies. With groups, cuts `floors` to fit."""
        topology = self._topology
        if topology.groups:
            homes = topology.homes(held)
            floors[:] = topology.affordable(floors, homes, held.shape[1])
            return refit(held, floors, loads, topology.allowed(homes))
        return refit(held, floors, loads) if (np.bincount(held.ravel()) < floors).any() else held

    def _count_rest(
        self,
        layers: int | slice,
        rank_loads: np.ndarray,
        variance: ArrayLike,
        least_saving: ArrayLike,
        is_forced: ArrayLike,
    ) -> None:
        moved = np.abs(rank_loads - self.settled_loads[layers]).max(-1)
        # A change that is small beside the noise raises the expected peak only by its square.
        harm = moved**2 / (moved + np.sqrt(variance) + 1e-12)
        least_harm = _DISTURBANCE * np.maximum(least_saving, _WORTH_A_SEARCH)
        is_disturbed = np.logical_or(is_forced, harm > least_harm)
        self.rest[layers] = np.maximum(self.rest[layers] - 1, 0) * ~is_disturbed

    def _prices(
        self, held: np.ndarray, slots: np.ndarray, cost: CostModel, seconds: float
    ) -> Prices:
        """For a search from `slots`, in which only `held` is free. A price of 1 is `seconds`."""
        near, far = (
            # Within single precision, and never the 0 that marks an expert as already held.
            min(max(price / seconds, 1e-12), 1e12)
            for price in (
                cost.seconds_per_copy,
                cost.seconds_per_cross_node_copy or cost.seconds_per_copy,
            )
        )
        return self._topology.search_prices(held, slots, near, far), far

    def _spend(
        self,
        slots: np.ndarray,
        layer: int,
        problem: Problem,
        forced: int,
        budget: int,
        may_repack: bool,
    ) -> tuple[int, bool]:
        """Improve `slots` in place, within `budget` and the credit.

        Returns the optional copies, and whether repacking was tried.
        """
        allowance, moves = int(min(self.credit[layer], budget)), max(_MOVES, len(slots) // 2)
        if self._exchange_groups(slots, problem, forced + allowance):
            moves = 0  # the prices are for the groups' old nodes
        max_copies, detail, smoothing = forced + allowance, problem, problem.terms["smoothing"]
        value = improve(slots, problem, max_copies, moves)
        if smoothing.any():  # those were broad strokes
            detail = problem.smoothed(smoothing / 16)
            value = improve(slots, detail, max_copies, moves // 3)

        peak = _peak(slots, problem)
        is_stuck = peak > _WORSE_PEAK * self.stuck_peak[layer] and problem.is_about_tokens()
        may_repack = may_repack and moves > 0
        if is_stuck and may_repack:
            repack(slots, value, detail, max_copies, moves, self._topology)
            self.stuck_peak[layer] = peak = _peak(slots, problem)
        self.stuck_peak[layer] = min(peak, self.stuck_peak[layer])

        optional = max(
            0, int(np.count_nonzero(np.take_along_axis(problem.prices, slots, 1))) - forced
        )
        self.credit[layer] -= optional
        was_cut_short = optional >= min(allowance - 1, _MOVES) or (is_stuck and not may_repack)
        self.rest[layer] = 0 if was_cut_short or not moves else _LONGEST_REST
        return optional, is_stuck and may_repack

    def _exchange_groups(self, slots: np.ndarray, problem: Problem, max_copies: int) -> bool:
        """Let two groups change nodes, if that pays. No move inside a node can level the nodes."""
        topology = self._topology.with_groups(problem.groups)
        if not topology.groups:
            return False
        exchanged, fall = topology.best_exchange(slots, problem.seconds_by_expert())
        copies = np.count_nonzero(np.take_along_axis(problem.prices, exchanged, 1))
        pays = fall > (exchanged != slots).sum() * problem.far_price and copies <= max_copies
        slots[:] = exchanged if pays else slots
        return bool(pays)


def fair_share(budget: int, layers: int) -> int:
    """The next of `layers` layers' part of `budget` copies. Fewer than a few would be of no use."""
    return min(budget, max(4, budget // layers))


def even_rank_loads(slots: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """[ranks], when the replicas in `slots` [ranks, slots] share `loads` [experts] evenly."""
    return (loads / np.bincount(slots.ravel()))[slots].sum(1)


def _peak(slots: np.ndarray, problem: Problem) -> float:
    """The busiest rank's expected tokens over the mean."""
    loads = even_rank_loads(slots, problem.loads) / problem.speeds[0]
    return float(loads.max() * len(loads) / loads.sum())
