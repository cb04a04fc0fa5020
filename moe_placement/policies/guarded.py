"""The default policy: the paper's floors, and priced, budgeted moves above them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.allocation.greedy import latency
from moe_placement.cost import CostModel, paper_workload
from moe_placement.placement import Placement, held_in
from moe_placement.policies.base import Window
from moe_placement.policies.floors import Floors
from moe_placement.policies.forecast import Forecast, Outlook, upgraded
from moe_placement.policies.move_deltas import Problem
from moe_placement.policies.packing import compile_packing, refit
from moe_placement.policies.peak import MEAN, VARIANCE, Real
from moe_placement.policies.repacking import compile_repacking, repack
from moe_placement.policies.search import SMOOTHING, explore, improve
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
        self._repacks_left = 0  # in the step under way
        self._seed = seed
        self._topology = topology
        self._max_copies = start.slots.size if max_copies is None else max_copies
        _compile_kernels()

    def plan(self, window: Window) -> Placement:
        current, cost, held = window.placement, window.cost, window.placement.slots
        floors = self._advance_floors(paper_workload(window.loads, cost), current.slots_per_rank)
        self.forecast.observe(window.loads)
        tokens_per_copy = cost.seconds_per_copy / cost.seconds_per_token
        outlook = self.forecast.outlook(current.num_ranks, tokens_per_copy)
        means, active = outlook.moments[:, MEAN], window.loads.any(1)

        slots, short = held.copy(), (current.replica_counts() < floors).any(1)
        for layer in np.flatnonzero(active & (short | bool(self._topology.groups))).tolist():
            slots[layer] = self._meet_floors(held[layer], floors[layer], means[layer])
        forced = (~held_in(slots, held)).sum((1, 2))
        rank_loads = current.rank_loads(means)
        hurdle = tokens_per_copy / outlook.unit / outlook.horizon
        self._count_rest(slice(None), rank_loads, outlook.moments, hurdle, forced > 0)

        due = np.flatnonzero(active & (self.rest == 0))
        budget = self._max_copies - int(forced.sum())
        self._repacks_left = max(_LEAST_REPACKS, len(slots) // _REPACKING_STEPS)
        self.stuck_peak[active] = 1 + _FADING * (self.stuck_peak[active] - 1)
        # Under a cap on copies, the worst balanced layers choose first.
        for place, layer in enumerate(due[np.argsort(-rank_loads[due].max(1), kind="stable")]):
            if budget <= 0:
                break
            problem = self._problem(
                held[layer], slots[layer], floors[layer], outlook, layer, cost, window.passes
            )
            share = fair_share(budget, len(due) - place)
            budget -= self._spend(slots[layer], layer, problem, int(forced[layer]), share)
        for layer in np.flatnonzero(active).tolist() if self._topology.groups else ():
            tokens = means[layer] * outlook.unit[layer] * outlook.horizon[layer]
            budget -= self._exchange_groups(slots[layer], layer, tokens, cost, budget)

        planned = current if np.array_equal(slots, held) else Placement(slots)
        self.settled_loads[due] = planned.rank_loads(means)[due]
        return planned

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        new_in_version_2 = {"stuck_peak": np.ones(len(self.rest))}
        super().load_state_dict(new_in_version_2 | upgraded(state, "forecast."))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update({"stuck_peak": np.ones(len(attributes["rest"]))} | attributes)

    def _advance_floors(self, workload: np.ndarray, width: int, first: int = 0) -> np.ndarray:
        """`Floors.advance`, which also earns credit."""
        floors, layers = self.floors.advance(workload, first), slice(first, first + len(workload))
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

    def _problem(
        self,
        held: np.ndarray,
        slots: np.ndarray,
        floors: np.ndarray,
        outlook: Outlook,
        row: int,
        cost: CostModel,
        passes: int,
    ) -> Problem:
        """The search from `slots`, for the layer at `row` of `outlook`. Only `held` is free."""
        topology, moments, unit = self._topology, outlook.moments[row], float(outlook.unit[row])
        unit_seconds = cost.seconds_per_token * unit
        near, far = (
            # Within single precision, and never the 0 that marks an expert as already held.
            min(max(seconds / (unit_seconds * outlook.horizon[row]), 1e-12), 1e12)
            for seconds in (cost.seconds_per_copy, _cross_node_seconds(cost))
        )
        prices = topology.copy_prices(held, near, far)
        if topology.groups:
            prices[~topology.allowed(topology.homes(slots))] = np.inf
        replica_load = cost.seconds_per_replica * passes / unit_seconds
        return Problem(
            moments, floors, prices, replica_load, unit / passes, smoothing_for(held, moments)
        )

    def _spend(
        self,
        slots: np.ndarray,
        layer: int,
        problem: Problem,
        forced: int,
        budget: int,
        is_quick: bool = False,
    ) -> int:
        """Improve `slots` in place, within `budget` and the credit. Returns the optional copies."""
        allowance = int(min(self.credit[layer], budget))
        self.rest[layer] = _LONGEST_REST
        self._search(slots, layer, problem, forced + allowance, is_quick)
        copies = np.count_nonzero(problem.prices[np.arange(len(slots))[:, None], slots])
        optional = max(0, int(copies) - forced)
        self.credit[layer] -= optional
        if optional >= min(allowance - 1, _MOVES):  # a limit may have cut it short
            self.rest[layer] = 0
        return optional

    def _search(
        self, slots: np.ndarray, layer: int, problem: Problem, max_copies: int, is_quick: bool
    ) -> None:
        topology, moves = self._topology, max(_MOVES, len(slots) // 2)
        detail, detail_moves = problem, moves
        if is_quick:
            detail = problem.sharpened(4)
        elif (
            problem.smoothing or problem.batch.smoothing
        ):  # first the broad strokes, then the detail
            improve(slots.reshape(-1), problem, max_copies, moves)
            detail, detail_moves = problem.sharpened(16), moves // 3
        if slots.size <= _SMALL_LAYER and not topology.groups:
            rng = np.random.default_rng([self._seed, layer, int(self.forecast.windows[layer])])
            value = explore(slots, detail, max_copies, _TRIES, rng)
        else:
            value = improve(slots.reshape(-1), detail, max_copies, detail_moves)

        peak = _peak(slots, problem)
        if peak <= _WORSE_PEAK * self.stuck_peak[layer]:
            self.stuck_peak[layer] = min(peak, self.stuck_peak[layer])
        elif self._repacks_left > 0:
            self._repacks_left -= 1
            nodes = topology.nodes if topology.groups else 1
            repack(slots, value, detail, max_copies, moves, nodes)
            self.stuck_peak[layer] = _peak(slots, problem)
        else:
            self.rest[layer] = 0  # it must wait for its turn

    def _exchange_groups(
        self, slots: np.ndarray, layer: int, tokens: np.ndarray, cost: CostModel, budget: int
    ) -> int:
        """Let two groups change nodes if that pays on `tokens` [experts]. Returns the copies.

        No move inside a node can level the nodes.
        """
        topology = self._topology
        first, second, fall = topology.best_exchange(topology.homes(slots), tokens)
        if fall == 0:
            return 0
        exchanged = topology.exchange(slots, first, second, tokens)
        copies = int((exchanged != slots).sum())
        pays = fall * cost.seconds_per_token > copies * _cross_node_seconds(cost)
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


def _peak(slots: np.ndarray, problem: Problem) -> float:
    """The busiest rank's load over the mean, for the forecast and any known batch together."""
    loads = even_rank_loads(slots, problem.loads())
    return float(loads.max() * len(loads) / loads.sum())


def _cross_node_seconds(cost: CostModel) -> float:
    return cost.seconds_per_cross_node_copy or cost.seconds_per_copy


def _compile_kernels() -> None:
    """Run each kernel once, so that no serving step waits for the compiler."""
    compile_packing()
    compile_repacking()
    problem = Problem(np.ones((2, 1), Real), np.ones(1, np.int64), np.zeros((1, 1), Real), 0.0, 1.0)
    improve(np.zeros(1, np.int64), problem, 0, 0)
