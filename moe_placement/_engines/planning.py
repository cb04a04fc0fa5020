"""The controllers behind an engine's "here are the loads, give me a map" call."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from moe_placement._engines.facts import Layout, ModelFacts, Shape
from moe_placement._engines.steps import Steps
from moe_placement._support.checks import checked_loads
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, repaired
from moe_placement.policies.resizing import require_room
from moe_placement.routing.passes import Passes
from moe_placement.routing.routes import compile_routing
from moe_placement.routing.rule import Split, SplitRule

_MODELS_OF_ONE_SHAPE = 4
_STEPS_BEFORE_LOADING = 8


class EngineWindow(NamedTuple):
    """The stretch between two rebalances. Each token is counted once."""

    loads: np.ndarray  # [layers, experts]
    number: int  # of its steps
    steps: Steps | None
    top_k: int  # 0 if unknown
    unchosen: Split = Split.EVEN  # the engine's own split
    stands_for: float = 1.0  # steps that the engine made, for each that it counted

    @classmethod
    def of(cls, loads: np.ndarray, steps: Steps | None, facts: ModelFacts) -> EngineWindow:
        """From counts as the engine has them."""
        if steps is not None:
            counts = steps.counts[steps.counts.any((1, 2))] // facts.times_counted
            steps = steps._replace(counts=counts) if counts.any() else None
        return cls(
            checked_loads(loads / facts.times_counted, loads.shape),
            max(facts.passes, 1),
            steps,
            facts.top_k,
            Split.NEAREST if facts.is_nearest else Split.EVEN,
            facts.interval_per_window,
        )

    def passes(self, rule: SplitRule) -> Passes:
        """With the split that each step got."""
        if (steps := self.steps) is None:
            return Passes(self.loads, self.number)
        choices = steps.counts.sum(2).max(1) / steps.senders
        tokens = choices / self.top_k if self.top_k else steps.counts.max((1, 2)) / steps.senders
        splits = [
            rule.split_for(*sizes, steps.senders, may_read=False)
            if steps.are_chosen
            else self.unchosen
            for sizes in zip(tokens, choices, strict=True)
        ]
        return Passes(self.loads, self.number, steps.counts, np.array(splits), steps.weight)


@dataclass(eq=False)
class Model:
    controller: Controller
    layout: Layout | None  # that the controller is for; None until it has been given one
    asked: np.ndarray  # the map that it last came with, [layers, slots]
    answered: np.ndarray
    loads: np.ndarray  # that it last learned from, [layers, experts]
    has_moved: bool = False

    def could_hold(self, current: np.ndarray) -> bool:
        """An engine may drop an answer, or some of its layers.

        But all models start from the same map, so until this one has moved, its old map is taken
        for another model's.
        """
        same = (current == self.answered).all(1)
        return bool((same | (self.has_moved & (current == self.asked).all(1))).all())

    def note(self, asked: np.ndarray, answered: np.ndarray) -> None:
        self.has_moved |= not np.array_equal(asked, self.asked)
        self.asked, self.answered = asked.copy(), answered.copy()

    def resize(
        self, current: np.ndarray, layout: Layout, window: EngineWindow, cost: CostModel
    ) -> np.ndarray:
        """Plan for `layout`, from the map `current`. Returns each layer's copies.

        The map may hold -1 or lack experts, and still have the slots of ranks that are leaving.
        """
        controller, (layers, experts) = self.controller, window.loads.shape
        # vLLM gives its last window's loads again, or all ones if it has none.
        if np.ptp(window.loads) and not np.array_equal(window.loads, self.loads):
            controller.take_in(window.passes(controller.split_rule()).traffic(cost))
        held = np.full((layers, layout.slots), EMPTY)
        held[:, : current.shape[1]] = current[:, : layout.slots]
        by_rank = held.reshape(layers, layout.ranks, -1)
        self.controller = controller.resized_to(
            by_rank, layout.width, cost, *layout.nodes_and_groups(experts)
        )
        self.layout, self.asked = layout, held
        return (self.controller.placement.slots != by_rank).sum((1, 2))


class Models:
    """Keeps a controller for each model that calls, such as a target and its draft."""

    def __init__(self, max_copies: int | None) -> None:
        self._max_copies = max_copies
        self._by_shape: dict[Shape, list[Model]] = {}

    def find(self, current: np.ndarray, loads: np.ndarray, layout: Layout) -> Model:
        """The model that has the map `current` [layers, slots] and these `loads` [layers, experts].

        It must be resized unless it has this `layout`.
        """
        layers, experts = loads.shape
        models = self._by_shape.setdefault(layout.shape_of(layers, experts), [])
        is_whole = layout.is_filled_by(current, experts)
        settled = [each for each in models if each.layout == layout and is_whole]
        model = next((each for each in settled if each.could_hold(current)), None)
        if model is None and (earlier := [each for each in models if each not in settled]):
            # After a resize its map tells nothing, but its traffic is still its own.
            model = min(earlier, key=lambda each: _distance(each.loads, loads))
            model.layout = None
        if model is None:
            require_room(experts, layout.ranks, layout.width)
            start = Placement.contiguous(layers, experts, layout.ranks, layout.slots - experts)
            if is_whole:
                start = nearest_placement(current, layout, experts)
            controller = new_controller(start, layout, self._max_copies)
            model = Model(controller, layout if is_whole else None, current, current, 0 * loads)
        models[:] = [model, *(each for each in models if each is not model)][:_MODELS_OF_ONE_SHAPE]
        model.note(current, current)
        return model


def nearest_placement(current: np.ndarray, layout: Layout, experts: int) -> Placement:
    """An engine's map [layers, slots] may repeat an expert on a rank."""
    return repaired(current.reshape(len(current), layout.ranks, -1), experts)


def _distance(loads: np.ndarray, others: np.ndarray) -> float:
    return float(np.abs(loads / max(loads.sum(), 1) - others / max(others.sum(), 1)).sum())


def map_before_loading(loads: np.ndarray, layout: Layout) -> np.ndarray:
    """[layers, slots] for `loads` [layers, experts]. Copies are free until weights are loaded."""
    layers, experts = loads.shape
    rows = []
    for row in loads:  # one at a time, so that no layer waits for its turn to be repacked
        start = Placement.contiguous(1, experts, layout.ranks, layout.slots - experts)
        controller = new_controller(start, layout, None)
        controller.cost = CostModel(1, 1e-4 * max(row.sum(), 1) / layout.ranks)
        for _ in range(_STEPS_BEFORE_LOADING):
            controller.step(row[None])
        rows.append(controller.placement.slots)
    return np.reshape(rows, (layers, -1))


def compile_planner() -> None:
    Controller(Placement([[[0]]]), CostModel(1, 1))
    compile_routing()


def new_controller(start: Placement, layout: Layout, max_copies: int | None) -> Controller:
    ranks_per_node, groups = layout.nodes_and_groups(start.num_experts)
    return Controller(
        start,
        CostModel(1, 1),
        ranks_per_node=ranks_per_node,
        expert_groups=groups,
        max_copies_per_step=max_copies,
    )
