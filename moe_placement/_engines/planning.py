"""The controllers behind an engine's "here are the loads, give me a map" call."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from moe_placement._engines.facts import Layout, Shape
from moe_placement._engines.steps import Steps
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, repaired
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
    asked: np.ndarray  # the map that it last came with, [layers, slots]
    answered: np.ndarray
    has_moved: bool = False

    def could_hold(self, current: np.ndarray) -> bool:
        """An engine may drop an answer, or some of its layers.

        But all models start from the same map, so until this one has moved, its old map is taken
        for another model's.
        """
        same = (current == self.answered).all(1)
        return bool((same | (self.has_moved & (current == self.asked).all(1))).all())

    def note(self, asked: np.ndarray, answered: np.ndarray) -> None:
        self.has_moved |= bool((asked != self.asked).any())
        self.asked, self.answered = asked.copy(), answered.copy()


class Models:
    """Keeps a controller for each model that calls, such as a target and its draft."""

    def __init__(self, max_copies: int | None) -> None:
        self._max_copies = max_copies
        self._by_shape: dict[Shape, tuple[Layout, list[Model]]] = {}

    def find(self, current: np.ndarray, experts: int, layout: Layout) -> tuple[Model, Placement]:
        """The model whose map is `current` [layers, slots], and the nearest valid placement.

        The map may repeat an expert on a rank and, on a resize, hold -1 or have another width.
        """
        slots = np.full((len(current), layout.slots), EMPTY)
        slots[:, : current.shape[1]] = current[:, : layout.slots]
        start = repaired(slots.reshape(len(slots), layout.ranks, -1), experts)

        # Ranks that join on a resize have no history, so the others must forget theirs.
        shape = layout.shape_of(len(slots), experts)
        known_layout, models = self._by_shape.get(shape, (None, []))
        if not layout.is_filled_by(current) or known_layout != layout:
            models = []
        model = next((each for each in models if each.could_hold(slots)), None)
        model = model or Model(new_controller(start, layout, self._max_copies), slots, slots)
        others = [each for each in models if each is not model]
        self._by_shape[shape] = layout, [model, *others][:_MODELS_OF_ONE_SHAPE]
        model.note(slots, slots)
        return model, start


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
    nodes = layout.nodes if layout.ranks % layout.nodes == 0 else 1
    groups, experts = layout.groups or 1, start.num_experts
    confine = groups % nodes == experts % groups == 0 and start.slots_per_rank <= experts // nodes
    return Controller(
        start,
        CostModel(1, 1),
        ranks_per_node=layout.ranks // nodes,
        expert_groups=groups if confine else None,
        max_copies_per_step=max_copies,
    )
