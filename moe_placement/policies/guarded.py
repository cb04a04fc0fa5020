"""The default policy: the paper's floors, and priced, budgeted moves above them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.allocation.greedy import latency
from moe_placement.batch_mix import BatchMix
from moe_placement.cost import CostModel, move_seconds, paper_workload
from moe_placement.placement import Placement, held_in
from moe_placement.policies.activity import LEAST_WEIGHT, Activity, Shares
from moe_placement.policies.base import Window
from moe_placement.policies.floors import Floors
from moe_placement.policies.forecast import Forecast, Outlook, upgraded
from moe_placement.policies.greedy_packing import compile_greedy_packing
from moe_placement.policies.move_deltas import LEVELLED, NO_TERM, Problem, Term
from moe_placement.policies.packing import compile_packing, refit
from moe_placement.policies.peak import MEAN, VARIANCE, Real
from moe_placement.policies.repacking import repack
from moe_placement.policies.search import SMOOTHING, explore, improve
from moe_placement.policies.speed_change import SpeedChange
from moe_placement.policies.state import ArrayState
from moe_placement.policies.topology import Topology

# A layer's search ends after this many moves, or one per two ranks if that is more. What is left
# waits for the next window, so that no step is slow.
_MOVES = 24
# A searched layer rests until some rank's forecast load moves by this many times the least saving
# that is worth a copy, or for this many windows.
_DISTURBANCE, _LONGEST_REST = 3.0, 8
# Layers of at most this many slots are cheap enough to search again from other replica counts.
_SMALL_LAYER, _TRIES = 32, 12
# Repacking is slow. A layer tries it when its peak is this factor above what the last try left.
# That memory fades by a factor in each window, because prices change.
_WORSE_PEAK, _FADING = 1.01, 0.998
# Layers take turns at it, over this many steps, unless they are few.
_REPACKING_STEPS, _LEAST_REPACKS = 7, 8
# What share of a move's copies add to its stall is judged by about this many recent moves.
_RECENT_MOVES = 8
# Where batches are levelled, this share is still planned for equal shares: that leaves levelling
# some slack, and serves the batches that are compiled or too small for it.
_UNLEVELLED = 0.1


@dataclass
class Step:
    """What the layers of one step share."""

    repacks_left: int


class _Expected(NamedTuple):
    """What the next windows will bring, and what a copy is worth against that."""

    outlook: Outlook
    shares: Shares
    stalling: float  # the share of its price by which a further copy lengthens a move
    least_saving: np.ndarray  # [layers]: of a rank's load in a window, that repays a copy


class Guarded(ArrayState):
    """docs/algorithm.md explains the design and proves what it keeps of the paper's guarantee."""

    def __init__(
        self, start: Placement, seed: int, topology: Topology, max_copies: int | None
    ) -> None:
        layers, ranks, width = start.slots.shape
        self.floors = Floors(start, seed)
        self.forecast = Forecast(layers, start.num_experts)
        # Optional copies that each layer may still make. It starts with enough to refill itself.
        self.credit = np.full(layers, float(ranks * width))
        # The forecast rank loads after the last search, and the windows left to rest.
        self.settled_loads = np.zeros((layers, ranks))
        self.rest = np.zeros(layers, dtype=np.int64)
        # The forecast peak that was left when repacking was last tried.
        self.stuck_peak = np.ones(layers)
        self.activity = Activity(layers, start.num_experts)
        # Recent moves' stall, and what it would have been had all their copies added.
        self.stalls = np.zeros(2)
        self.speed_change = SpeedChange(ranks)
        self._seed = seed
        self._topology = topology
        self._max_copies = start.slots.size if max_copies is None else max_copies
        _compile_kernels()

    def plan(self, window: Window) -> Placement:
        mix = window.mix or BatchMix.empty(*window.loads.shape)
        floors = self._observe(window, mix)
        expected = self._expect(window)
        slots, searched = self._search_layers(window, mix, floors, expected)
        return self._account(window, slots, searched, expected)

    def _observe(self, window: Window, mix: BatchMix) -> np.ndarray:
        """Learn from a served window, and earn credit. Returns the least replica counts."""
        current, cost = window.placement, window.cost
        # A replica takes no time off a batch that uses only one, so such batches raise no floor.
        workload = paper_workload(np.maximum(window.loads - mix.unsplit_loads, 0), cost)
        floors = self._advance_floors(workload, current.replica_counts(), current.slots_per_rank)
        reading = cost.seconds_per_replica * mix.active.sum((1, 2)) / current.num_ranks
        self.credit += reading / cost.seconds_per_copy
        self.forecast.observe(window.loads)
        self.activity.observe(mix, window.loads, self.forecast.windows, self.forecast.uptake())
        return floors

    def _expect(self, window: Window) -> _Expected:
        ranks, cost, volume = window.placement.num_ranks, window.cost, self.forecast.volume
        shares, stalling = self.activity.shares(volume, ranks, cost), self._stalling_share(cost)
        price = stalling * cost.seconds_per_copy / shares.seconds  # in a rank's time for a window
        outlook = self.forecast.outlook(ranks, price * volume / ranks)
        # In decode a copy takes many windows to repay, so it may look only as far ahead as back.
        seen = self.forecast.windows / np.maximum(self.activity.unsplit_share, 1e-9)
        horizon = np.minimum(self._while_speeds_last(outlook, cost).horizon, np.maximum(seen, 1))
        return _Expected(outlook._replace(horizon=horizon), shares, stalling, price / horizon)

    def _search_layers(
        self, window: Window, mix: BatchMix, floors: np.ndarray, expected: _Expected
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next slots, and the layers that were due for a search."""
        current, cost, held = window.placement, window.cost, window.placement.slots
        (outlook, shares, stalling, least_saving), active = expected, window.loads.any(1)
        means, speeds = outlook.moments[:, MEAN], cost.speeds(current.num_ranks)

        slots, is_short = held.copy(), (current.replica_counts() < floors).any(1)
        for layer in np.flatnonzero(active & (is_short | bool(self._topology.groups))).tolist():
            slots[layer] = self._meet_floors(held[layer], floors[layer], means[layer])
        forced = (~held_in(slots, held)).sum((1, 2))

        rank_loads = current.rank_loads(means) / speeds
        self._count_rest(slice(None), rank_loads, outlook.moments, least_saving, forced > 0)
        self.stuck_peak[active] = 1 + _FADING * (self.stuck_peak[active] - 1)
        due, budget = (
            np.flatnonzero(active & (self.rest == 0)),
            self._max_copies - int(forced.sum()),
        )
        step = Step(repacks_left=max(_LEAST_REPACKS, len(slots) // _REPACKING_STEPS))
        split_passes = np.maximum(window.passes - mix.unsplit_passes, 1)
        # Under a cap on copies, the worst balanced layers choose first.
        for place, layer in enumerate(due[np.argsort(-rank_loads[due].max(1), kind="stable")]):
            if budget <= 0:
                break
            terms = self._terms(layer, held[layer], outlook, shares, split_passes[layer], cost)
            seconds = shares.seconds[layer] * outlook.horizon[layer] / stalling
            prices = self._prices(held[layer], slots[layer], cost, seconds)
            problem = Problem(terms, floors[layer], prices, speeds)
            share = fair_share(budget, len(due) - place)
            budget -= self._spend(slots[layer], layer, problem, int(forced[layer]), share, step)

        for layer in np.flatnonzero(active).tolist() if self._topology.groups else ():
            each = self.activity.seconds_by_expert(layer, means[layer] * outlook.unit[layer], cost)
            each *= outlook.horizon[layer]
            budget -= self._exchange_groups(slots[layer], layer, each, cost, budget)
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
            self._note_move(current.slots, slots, cost)
        return planned

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """A state that lacks all that came with some version is from before that version."""
        state, newer = upgraded(state, "forecast."), ArrayState()
        vars(newer).update(_new_in_version_3(vars(self)))
        if not newer.state_dict().keys() & state.keys():
            state |= newer.state_dict()
            if "forecast.variance" in state:  # version 1
                state["stuck_peak"] = np.ones(len(self.rest))
        super().load_state_dict(state)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        since_version_1 = {"stuck_peak": np.ones(len(attributes["rest"]))}
        vars(self).update(since_version_1 | _new_in_version_3(attributes) | attributes)

    def _while_speeds_last(self, outlook: Outlook, cost: CostModel) -> Outlook:
        age = self.speed_change.age(cost.speeds(self._topology.ranks))
        return outlook._replace(horizon=np.minimum(outlook.horizon, age))

    def _stalling_share(self, cost: CostModel) -> float:
        """How much of its price a further copy adds to a move, as copies overlap on other links."""
        stall, added = self.stalls + 1
        return float(stall / added) if cost.parallel_copies else 1.0

    def _note_move(self, before: np.ndarray, after: np.ndarray, cost: CostModel) -> None:
        stall = move_seconds(cost, before, after) / cost.seconds_per_copy
        self.stalls *= 1 - 1 / _RECENT_MOVES
        self.stalls += stall, (~held_in(after, before)).sum()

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
        moments: np.ndarray,
        hurdle: ArrayLike,
        is_forced: ArrayLike,
    ) -> None:
        moved = np.abs(rank_loads - self.settled_loads[layers]).max(-1)
        deviation = np.sqrt(moments[..., VARIANCE, :].sum(-1) / rank_loads.shape[-1])
        # A change that is small beside the noise raises the expected peak only by its square.
        harm = moved**2 / (moved + deviation + 1e-12)
        is_disturbed = np.logical_or(is_forced, harm / _DISTURBANCE > hurdle)
        self.rest[layers] = np.maximum(self.rest[layers] - 1, 0) * ~is_disturbed

    def _terms(
        self,
        layer: int,
        held: np.ndarray,
        outlook: Outlook,
        shares: Shares,
        passes: float,
        cost: CostModel,
    ) -> tuple[Term, ...]:
        """The layer's kinds of load, each by its share of the time. Tokens come over `passes`."""
        reading = self.activity.terms(layer, len(held), shares.of_reading[layer])
        weight, unit = float(shares.of_tokens[layer]), float(outlook.unit[layer])
        if weight < LEAST_WEIGHT and any(term.weight for term in reading):
            weight = 0.0
        tokens = token_term(held, outlook.moments[layer], unit, float(passes), cost)
        if not self.activity.is_levelled(layer):
            return tokens._replace(weight=weight), NO_TERM, *reading
        levelled = tokens._replace(
            weight=weight * (1 - _UNLEVELLED), sharing=LEVELLED, replica_load=0.0
        )
        return levelled, tokens._replace(weight=weight * _UNLEVELLED), *reading

    def _prices(
        self, held: np.ndarray, slots: np.ndarray, cost: CostModel, seconds: float
    ) -> np.ndarray:
        """For a search from `slots`, in which only `held` is free. A price of 1 is `seconds`."""
        topology = self._topology
        near, far = (
            # Within single precision, and never the 0 that marks an expert as already held.
            min(max(price / seconds, 1e-12), 1e12)
            for price in (cost.seconds_per_copy, _cross_node_seconds(cost))
        )
        prices = topology.copy_prices(held, near, far)
        if topology.groups:
            prices[~topology.allowed(topology.homes(slots))] = np.inf
        return prices

    def _spend(
        self,
        slots: np.ndarray,
        layer: int,
        problem: Problem,
        forced: int,
        budget: int,
        step: Step,
        is_quick: bool = False,
    ) -> int:
        """Improve `slots` in place, within `budget` and the credit. Returns the optional copies."""
        allowance = int(min(self.credit[layer], budget))
        self.rest[layer] = _LONGEST_REST
        self._search(slots, layer, problem, forced + allowance, step, is_quick)
        copies = np.count_nonzero(problem.prices[np.arange(len(slots))[:, None], slots])
        optional = max(0, int(copies) - forced)
        self.credit[layer] -= optional
        if optional >= min(allowance - 1, _MOVES):  # a limit may have cut it short
            self.rest[layer] = 0
        return optional

    def _search(
        self,
        slots: np.ndarray,
        layer: int,
        problem: Problem,
        max_copies: int,
        step: Step,
        is_quick: bool,
    ) -> None:
        topology, moves = self._topology, max(_MOVES, len(slots) // 2)
        detail, detail_moves = problem, moves
        if is_quick:
            detail = problem.sharpened(4)
        elif any(term.smoothing for term in problem.terms):  # broad strokes first, then detail
            improve(slots.reshape(-1), problem, max_copies, moves)
            detail, detail_moves = problem.sharpened(16), moves // 3
        if slots.size <= _SMALL_LAYER and not topology.groups:
            rng = np.random.default_rng([self._seed, layer, int(self.forecast.windows[layer])])
            value = explore(slots, detail, max_copies, _TRIES, rng)
        else:
            value = improve(slots.reshape(-1), detail, max_copies, detail_moves)

        if problem.terms[0].weight < 1 / 2:  # a greedy packing knows only tokens
            return
        peak = _peak(slots, problem)
        if peak <= _WORSE_PEAK * self.stuck_peak[layer]:
            self.stuck_peak[layer] = min(peak, self.stuck_peak[layer])
        elif step.repacks_left > 0:
            step.repacks_left -= 1
            nodes = topology.nodes if topology.groups else 1
            repack(slots, value, detail, max_copies, moves, nodes)
            self.stuck_peak[layer] = _peak(slots, problem)
        else:
            self.rest[layer] = 0  # it must wait for its turn

    def _exchange_groups(
        self, slots: np.ndarray, layer: int, seconds: np.ndarray, cost: CostModel, budget: int
    ) -> int:
        """Let two groups change nodes if that pays. Returns the copies.

        No move inside a node can level the nodes. `seconds` [experts] are over the horizon.
        """
        topology = self._topology
        first, second, fall = topology.best_exchange(topology.homes(slots), seconds)
        if fall == 0:
            return 0
        exchanged = topology.exchange(slots, first, second, seconds)
        copies = int((exchanged != slots).sum())
        pays = fall > copies * _cross_node_seconds(cost)
        if not pays or copies > min(budget, self.credit[layer]):
            return 0
        slots[:], self.rest[layer] = exchanged, 0
        self.credit[layer] -= copies
        return copies


def fair_share(budget: int, layers: int) -> int:
    """The next of `layers` layers' part of `budget` copies. Fewer than a few would be of no use."""
    return min(budget, max(4, budget // layers))


def even_rank_loads(slots: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """[ranks], when the replicas in `slots` [ranks, slots] share `loads` [experts] evenly."""
    return (loads / np.bincount(slots.ravel()))[slots].sum(1)


def token_term(
    held: np.ndarray, moments: np.ndarray, unit: float, passes: float, cost: CostModel
) -> Term:
    """For `moments` in units of `unit` tokens, which come over `passes` and are split evenly."""
    # Where reading hides behind computing, a further replica costs that much less.
    read = cost.seconds_per_replica * passes / (cost.seconds_per_token * unit)
    read *= 1 - cost.overlap * (read * held.shape[1] < 1)
    if passes > 1:  # each pass waits for its own busiest rank, and is noisier than their sum
        moments = moments.copy()
        moments[VARIANCE] += moments[MEAN] * ((passes - 1) / unit)
    smoothing = smoothing_for(held, moments)
    return Term(moments, smoothing=smoothing, replica_load=read, tokens_per_pass=unit / passes)


def smoothing_for(slots: np.ndarray, moments: np.ndarray) -> float:
    """Variance to add to each rank's load while searching from `slots` [ranks, slots].

    With little noise, the busiest ranks soon tie far above the mean, and no single move lowers the
    peak. Smoothing them in proportion to that gap credits each move with its share of the joint
    gain. It fades as the gap closes, and never covers a replica that is too large by itself.
    """
    replicas = moments[MEAN] / np.bincount(slots.ravel())
    loads = replicas[slots].sum(1)
    gap = loads.max() - max(loads.sum() / len(slots), replicas.max())
    return max(float((SMOOTHING * gap) ** 2 - moments[VARIANCE].sum() / len(slots)), 0.0)


def _new_in_version_3(attributes: dict[str, Any]) -> dict[str, Any]:
    """As they start out, for a Guarded that has the older `attributes`."""
    return {
        "activity": Activity(*attributes["floors"].x.shape),
        "stalls": np.zeros(2),
        "speed_change": SpeedChange(attributes["settled_loads"].shape[1]),
    }


def _peak(slots: np.ndarray, problem: Problem) -> float:
    """The busiest rank's load over the mean, for the forecast and any known batch together."""
    loads = even_rank_loads(slots, problem.loads()) / problem.speeds
    return float(loads.max() * len(loads) / loads.sum())


def _cross_node_seconds(cost: CostModel) -> float:
    return cost.seconds_per_cross_node_copy or cost.seconds_per_copy


def _compile_kernels() -> None:
    """Run each kernel once, so that no serving step waits for the compiler."""
    compile_packing()
    compile_greedy_packing()
    term, least = Term(np.ones((2, 1), Real)), np.ones(1, np.int64)
    problem = Problem.of_tokens(term, least, np.zeros((1, 1), Real), np.ones(1))
    improve(np.zeros(1, np.int64), problem, 0, 0)
