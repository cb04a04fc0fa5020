"""The default policy: the paper's floors, and priced, budgeted moves above them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from moe_placement.allocation.greedy import latency
from moe_placement.cost import CostModel, paper_workload
from moe_placement.placement import Placement, held_in
from moe_placement.policies.base import Window
from moe_placement.policies.floors import Floors
from moe_placement.policies.forecast import Forecast, Outlook, upgraded
from moe_placement.policies.packing import compile_packing, refit
from moe_placement.policies.peak import MEAN, VARIANCE, Real
from moe_placement.policies.repacking import compile_repacking, repack
from moe_placement.policies.search import BLUR, explore, improve
from moe_placement.policies.state import ArrayState
from moe_placement.policies.survey import Problem
from moe_placement.policies.topology import Topology

# A layer's search ends after this many moves, or one per two ranks if that is more. What is left
# waits for the next window, so that no step is slow.
_MOVES = 24
# A searched layer rests until some rank's forecast load moves by this many times the least saving
# that is worth a copy, or for this many windows.
_DRIFT, _LONGEST_REST = 3.0, 8
# Layers of at most this many slots are cheap enough to search again from other replica counts.
_SMALL_LAYER, _TRIES = 32, 12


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
        self._seed = seed
        self._topology = topology
        self._max_copies = start.slots.size if max_copies is None else max_copies
        _compile_kernels()

    def plan(self, window: Window) -> Placement:
        current, cost = window.placement, window.cost
        workload = paper_workload(window.loads, cost)
        floors = self.floors.advance(workload)
        # A copy costs 2 in the paper's units, and a rank's time is at most `slots` times f(x).
        self.credit += current.slots_per_rank * latency(workload, self.floors.x) / 2
        self.forecast.observe(window.loads)
        tokens_per_copy = cost.seconds_per_copy / cost.seconds_per_token
        outlook = self.forecast.outlook(current.num_ranks, tokens_per_copy)

        active = window.loads.sum(1) > 0
        slots = self._meet_floors(current, floors, outlook, active)
        forced = (~held_in(slots, current.slots)).sum((1, 2))
        rank_loads = current.rank_loads(outlook.moments[:, MEAN])
        blur = _blur(current, outlook, rank_loads)
        drift = np.abs(rank_loads - self.settled_loads).max(1)
        hurdle = tokens_per_copy / outlook.unit / outlook.horizon
        self.rest = np.where(
            (forced > 0) | (drift > _DRIFT * hurdle), 0, np.maximum(self.rest - 1, 0)
        )

        due = np.flatnonzero(active & (self.rest == 0))
        each_rank = np.arange(current.num_ranks)[:, None]
        room = self._max_copies - int(forced.sum())
        # Under a cap on copies, the worst balanced layers choose first.
        for place, layer in enumerate(due[np.argsort(-rank_loads[due].max(1), kind="stable")]):
            if room <= 0:
                break
            share = min(room, max(4, room // (len(due) - place)))
            allowance = min(share, int(min(self.credit[layer], self._max_copies)))
            problem = self._problem(
                window, outlook, layer, floors[layer], slots[layer], blur[layer]
            )
            self._search(slots[layer], layer, problem, int(forced[layer]) + allowance)
            copies = np.count_nonzero(problem.prices[each_rank, slots[layer]])
            optional = max(0, copies - forced[layer])
            self.credit[layer] -= optional
            room -= optional
            if optional < min(allowance - 1, _MOVES):  # else a limit may have cut it short
                self.rest[layer] = _LONGEST_REST

        if self._topology.groups:
            self._exchange_groups(slots, window, outlook, room)
        planned = current if np.array_equal(slots, current.slots) else Placement(slots)
        self.settled_loads[due] = planned.rank_loads(outlook.moments[:, MEAN])[due]
        return planned

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        super().load_state_dict(upgraded(state, "forecast."))

    def _meet_floors(
        self, current: Placement, floors: np.ndarray, outlook: Outlook, active: np.ndarray
    ) -> np.ndarray:
        """The slots after the forced copies. With expert groups, lowers `floors` to what fits."""
        topology, slots = self._topology, current.slots.copy()
        short = (current.replica_counts() < floors).any(1)
        for layer in np.flatnonzero(active & (short | bool(topology.groups))):
            allowed = None
            if topology.groups:
                homes = topology.homes(slots[layer])
                floors[layer] = topology.affordable(floors[layer], homes, current.slots_per_rank)
                allowed = topology.allowed(homes)
            slots[layer] = refit(slots[layer], floors[layer], outlook.moments[layer, MEAN], allowed)
        return slots

    def _problem(
        self,
        window: Window,
        outlook: Outlook,
        layer: int,
        floors: np.ndarray,
        slots: np.ndarray,
        blur: float,
    ) -> Problem:
        cost, topology, unit = window.cost, self._topology, float(outlook.unit[layer])
        unit_seconds = cost.seconds_per_token * unit
        near, far = (
            # Within single precision, and never the 0 that marks an expert as already held.
            min(max(seconds / (unit_seconds * outlook.horizon[layer]), 1e-12), 1e12)
            for seconds in (cost.seconds_per_copy, _cross_node_seconds(cost))
        )
        prices = topology.copy_prices(window.placement.slots[layer], near, far)
        if topology.groups:
            prices[~topology.allowed(topology.homes(slots))] = np.inf
        replica_load = cost.seconds_per_replica * window.passes / unit_seconds
        return Problem(
            outlook.moments[layer], floors, prices, replica_load, unit / window.passes, float(blur)
        )

    def _search(self, slots: np.ndarray, layer: int, problem: Problem, max_copies: int) -> None:
        topology, moves = self._topology, max(_MOVES, len(slots) // 2)
        detail, detail_moves = problem, moves
        if problem.blur > 0:  # first the broad strokes, then the detail
            improve(slots.reshape(-1), problem, max_copies, moves)
            detail, detail_moves = problem._replace(blur=problem.blur / 16), moves // 3
        if slots.size <= _SMALL_LAYER and not topology.groups:
            rng = np.random.default_rng([self._seed, layer, int(self.forecast.windows[layer])])
            value = explore(slots, detail, max_copies, _TRIES, rng)
        else:
            value = improve(slots.reshape(-1), detail, max_copies, detail_moves)
        repack(slots, value, detail, max_copies, moves, topology.nodes if topology.groups else 1)

    def _exchange_groups(
        self, slots: np.ndarray, window: Window, outlook: Outlook, room: int
    ) -> None:
        """Let two groups change nodes where that pays: no move inside a node levels the nodes."""
        cost, topology = window.cost, self._topology
        for layer in np.flatnonzero(window.loads.any(1)):
            loads = outlook.moments[layer, MEAN]
            first, second, fall = topology.best_exchange(topology.homes(slots[layer]), loads)
            if fall == 0:
                continue
            exchanged = topology.exchange(slots[layer], first, second, loads)
            copies = int((exchanged != slots[layer]).sum())
            price = copies * _cross_node_seconds(cost)
            saving = fall * outlook.unit[layer] * cost.seconds_per_token * outlook.horizon[layer]
            if saving > price and copies <= min(room, self.credit[layer]):
                slots[layer], self.rest[layer] = exchanged, 0
                self.credit[layer] -= copies
                room -= copies


def _blur(current: Placement, outlook: Outlook, rank_loads: np.ndarray) -> np.ndarray:
    """Variance to add to each rank's load while searching, [layers].

    With little noise, the busiest ranks soon tie far above the mean, and no single move lowers the
    peak. Blurring them in proportion to that gap credits each move with its share of the joint
    gain. The blur fades as the gap closes, and never covers a replica that is too large by itself.
    """
    counts = current.replica_counts()
    gap = rank_loads.max(1) - np.maximum(1, (outlook.moments[:, MEAN] / counts).max(1))
    noise = outlook.moments[:, VARIANCE].sum(1) / current.num_ranks
    return np.maximum((BLUR * gap) ** 2 - noise, 0)


def _cross_node_seconds(cost: CostModel) -> float:
    return cost.seconds_per_cross_node_copy or cost.seconds_per_copy


def _compile_kernels() -> None:
    """Run each kernel once, so that no serving step waits for the compiler."""
    compile_packing()
    compile_repacking()
    problem = Problem(np.ones((2, 1), Real), np.ones(1, np.int64), np.zeros((1, 1), Real), 0.0, 1.0)
    improve(np.zeros(1, np.int64), problem, 0, 0)
