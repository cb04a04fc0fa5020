"""Playing the ways to place experts on the same traffic, as they would serve in the long run.

Each learns from the first half of the trace and is scored on the second. Copies at start-up are
made once, so they are counted but not charged. Those made while serving are charged.
"""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.offline.fixed_plan import fixed_plan
from moe_placement.offline.gain.scores import Played, Scores
from moe_placement.offline.replay import merge_steps
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement
from moe_placement.planning.loop import Servings
from moe_placement.policies.greedy_packing import pack_as_eplb
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.model import FAR_ROWS, TOKENS

ROWS = "now", "round_robin", "eplb", "eplb_global", "plan", "live"
# A larger model is played on some of its layers. Each half has at most so many windows.
_MOST_EXPERTS, _MOST_WINDOWS, _WINDOWS_OF_A_LARGE_MODEL, _WINDOWS_OF_A_TOTAL = 3072, 48, 12, 4
_EPLB_INTERVALS = 1, 4, 12  # windows, at which it is tried besides packing once


class Contest:
    """The rows of one answer.

    Attributes:
        notes: how they were played, in words.
    """

    def __init__(self, scenario: Scenario, now: Placement, halves: int = 1) -> None:
        """`halves` is the number of passes that a batch is cut into."""
        self._layers = scenario.start.num_layers
        self._played = scenario.typical_layers(max(4, _MOST_EXPERTS // now.num_experts), now)
        self._now, scenario = Placement(now.slots[self._played]), scenario.of_layers(self._played)
        if scenario.sizes:
            scenario = dataclasses.replace(
                scenario, sizes=[-(-n // halves) for n in scenario.sizes]
            )
        self._is_total = len(scenario.loads) == 1
        most = _MOST_WINDOWS if len(self._played) == self._layers else _WINDOWS_OF_A_LARGE_MODEL
        self._earlier, self._later = (_Half(each, most) for each in scenario.halves())
        self.notes = [
            "The trace is one total, so plans are scored on the load that they were fitted to. "
            "Load that varies would leave all of them less balanced"
            if self._is_total
            else "Plans are fitted to the first half of the trace, and scored on the second"
        ]
        if len(self._played) < self._layers:
            self.notes.append(f"{len(self._played)} typical layers stand for all {self._layers}")

    def scores(
        self,
        rows: Sequence[str] = ROWS,
        spare_slots: int | None = None,
        on_row: Callable[[], object] = lambda: None,
    ) -> Scores:
        """Of those of these `rows` that apply; with other `spare_slots`, if they are given."""
        earlier, later = self._earlier.scenario, self._later
        if spare_slots is not None:
            earlier = earlier.with_spare_slots(spare_slots)
        start, groups, played, plan = earlier.start, eplb_groups(earlier), {}, None
        for row in rows:
            if row == "now":
                played[row] = self._fixed(self._now, self._now)
            elif row == "in_order":
                played[row] = self._fixed(_in_order(start), start)
            elif row == "round_robin":
                played[row] = self._fixed(_round_robin(start), start)
            elif row == "eplb" or (row == "eplb_global" and groups > 1):
                played[row] = self._eplb(start, groups if row == "eplb" else 1)
            elif row in ("plan", "live"):
                plan = plan or fixed_plan(earlier)
                played[row] = (self._fixed if row == "plan" else self._live)(plan, start)
            on_row()
        return Scores(*later.passes(), self._layers, played, not earlier.sizes)

    def _fixed(self, placement: Placement, start: Placement) -> Played:
        rule = self._later.rule(placement, "even")
        windows = ((passes, placement, rule) for passes in self._later.windows(rule))
        return self._score(windows, placement, start)

    def _eplb(self, start: Placement, groups: int) -> Played:
        """Packed once, or again on a timer if the load moves enough for that to be better."""
        rule, nodes = self._later.rule(start, "even"), self._later.scenario.topology.nodes
        first = pack_as_eplb(self._earlier.scenario.loads.sum(0), start, nodes, groups)

        def repacking(interval: int) -> Iterator[tuple[Passes, Placement, SplitRule]]:
            placement, loads = first, np.zeros(())
            for number, passes in enumerate(self._later.windows(rule), 1):
                yield passes, placement, rule
                loads = loads + passes.loads
                if number % interval == 0:
                    placement, loads = pack_as_eplb(loads, placement, nodes, groups), np.zeros(())

        intervals = [] if self._is_total else [n for n in _EPLB_INTERVALS if n < self._later.count]
        tried = [
            self._fixed(first, start),
            *(self._score(repacking(n), first, start) for n in intervals),
        ]
        return min(tried, key=Scores(*self._later.passes(), self._layers, {}).moe_seconds)

    def _live(self, plan: Placement, start: Placement) -> Played:
        """The controller goes on from the plan, and each batch's replicas are chosen."""
        later = self._later
        groups = later.scenario.topology.groups or None
        controller = later.scenario.controller(plan, "guarded", expert_groups=groups)
        controller.cost = later.cost(plan)
        rule = controller.split_rule()

        def following(half: _Half) -> Iterator[tuple[Passes, Placement, SplitRule]]:
            for passes in half.windows(rule):
                yield passes, controller.placement, rule
                controller.close_window(passes.traffic(rule.cost))

        deque(following(self._earlier), maxlen=0)  # it learns, unscored
        return self._score(following(later), controller.placement, start)

    def _score(
        self,
        windows: Iterable[tuple[Passes, Placement, SplitRule]],
        first: Placement,
        start: Placement,
    ) -> Played:
        servings, rows, copies, copy_seconds = Servings(first.slots), [], 0, 0.0
        for number, (passes, placement, rule) in enumerate(windows):
            if number == 0:  # a server that has run for a while knows its hot experts
                servings.move(passes, first.slots, rule)
            routes, moved, stall = servings.move(passes, placement.slots, rule)
            work, model = passes.work(routes, rule.model), rule.model
            tokens, level = work[..., TOKENS], passes.work(routes, model, are_level=True)
            rows.append(
                (
                    passes.seconds(work, model),
                    model.seconds(level),
                    level[..., FAR_ROWS].mean((1, 2)) * model.ranks,
                    tokens.max(2).sum(1) / np.maximum(tokens.mean(2).sum(1), 1e-300),
                )
            )
            copies, copy_seconds = copies + moved.sum(), copy_seconds + stall
        scale = self._layers / len(self._played)
        if first.slots.shape == start.slots.shape:
            copies += first.copies_from(start).sum()
        seconds, level, far_rows, imbalance = map(np.concatenate, zip(*rows, strict=True))
        return Played(
            seconds, level, far_rows, imbalance, scale * copy_seconds, round(scale * copies)
        )


class _Half:
    """Half of the traffic, in a bounded number of windows."""

    def __init__(self, scenario: Scenario, most: int) -> None:
        self.scenario, steps = scenario, len(scenario.loads)
        self._windows: list[Passes]
        if batches := scenario.batches:
            # A batch that is drawn from fewer tokens than it has would take their noise for skew.
            enough = int(scenario.tokens / max(batches.sizes))
            self.count = _WINDOWS_OF_A_TOTAL if steps == 1 else max(min(steps, most), 8)
            loads = merge_steps(scenario.loads, -(-steps // max(1, min(self.count, enough))))
            self._batches = dataclasses.replace(batches, loads=loads, windows=self.count)
            self._windows = list(self._batches.passes(self.rule(scenario.start, "even", 1)))
        else:
            self.count = min(steps, most)
            chosen = np.linspace(0, steps - 1, self.count).round().astype(int)
            self._windows = [Passes(loads, 1) for loads in scenario.loads[chosen]]
        played = sum(each.loads.sum() for each in self._windows)
        # The played tokens stand for the trace's, so a copy is repaid as soon as it would be there.
        self._repeats = max(1.0, float(scenario.loads.sum() / max(played, 1)))

    def cost(self, placement: Placement, repeats: float | None = None) -> CostModel:
        cost, repeats = self.scenario.cost_for(placement.slots_per_rank), repeats or self._repeats
        far = cost.seconds_per_cross_node_copy
        return dataclasses.replace(
            cost,
            seconds_per_copy=cost.seconds_per_copy / repeats,
            seconds_per_cross_node_copy=far and far / repeats,
        )

    def rule(self, placement: Placement, split: str, repeats: float | None = None) -> SplitRule:
        cost, scenario = self.cost(placement, repeats), self.scenario
        rule = SplitRule.of(split, cost, placement.slots, scenario.ranks_per_node)
        return rule.with_router(scenario.router)

    def windows(self, rule: SplitRule) -> list[Passes]:
        if not self.scenario.sizes:
            return self._windows
        splits = self._batches.splits(rule)
        return [each._replace(splits=splits) for each in self._windows]

    def passes(self) -> _Priced:
        if self.scenario.sizes:
            sizes, weights = self._batches.sample
        else:
            choices = np.array([each.loads.sum(1).mean() for each in self._windows])
            return _Priced(
                choices / self.scenario.router.top_k, np.ones(self.count), np.arange(self.count)
            )
        windows = np.arange(self.count).repeat(len(sizes))
        return _Priced(np.tile(sizes, self.count), np.tile(weights, self.count), windows)


class _Priced(NamedTuple):
    """The first three fields of Scores."""

    tokens: np.ndarray
    weights: np.ndarray
    windows: np.ndarray


def eplb_groups(scenario: Scenario) -> int:
    """The engines keep the model's groups inside nodes wherever they divide evenly. Else 1."""
    start, nodes = scenario.start, scenario.topology.nodes
    groups = scenario.topology.groups or scenario.router.groups
    fit = groups % nodes == 0 and start.slots_per_rank <= start.num_experts // nodes
    return groups if fit and nodes > 1 else 1


def _in_order(like: Placement) -> Placement:
    return Placement.contiguous(like.num_layers, like.num_experts, like.num_ranks)


def _round_robin(like: Placement) -> Placement:
    """Expert e on rank e mod R, with no more slots than that needs."""
    ranks = like.num_ranks
    dealt = np.concatenate([np.arange(rank, like.num_experts, ranks) for rank in range(ranks)])
    return Placement(dealt[_in_order(like).slots])
