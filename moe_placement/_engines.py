"""The controller behind another engine's "here are the loads, give me a map" call.

Every rank of an engine plans for itself and nothing is compared, so answers depend only on the
calls so far and the environment's settings: never on a clock.
"""

from __future__ import annotations

import logging
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from moe_placement._checks import seconds, whole_number
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, repaired

# Round figures for a current datacentre GPU, for when only the experts' size is known.
_FLOPS, _NODE_BANDWIDTH, _NETWORK_BANDWIDTH, _COPY_LATENCY = 400e12, 150e9, 25e9, 50e-6
# With no size either, a copy is priced at this share of a rank's time between two rebalances.
_SHARE_OF_INTERVAL = 0.01
_MODELS_OF_ONE_SHAPE = 4
_STEPS_BEFORE_LOADING = 8


def opted_in() -> bool:
    value = os.environ.get("MOE_PLACEMENT", "0").strip().lower()
    if value not in ("1", "true", "yes", "on", "0", "false", "no", "off", ""):
        raise ValueError(f"MOE_PLACEMENT must be 1 or 0, got {value!r}")
    return value in ("1", "true", "yes", "on")


def require_version(
    engine: str, version: str, oldest: tuple[int, ...], series: tuple[int, int]
) -> None:
    """Refuse an engine older than `oldest`, or of a later (major, minor) than `series`."""
    found = tuple(int(part) for part in re.findall(r"\d+", version)[:3])
    if found < oldest or found[:2] > series:
        first, last = (".".join(map(str, parts)) for parts in (oldest, series))
        raise RuntimeError(
            f"moe_placement supports {engine} {first} to {last}.x, but this is {version}. "
            "Upgrade moe-placement, or unset MOE_PLACEMENT to use the engine's own balancer"
        )


class Layout(NamedTuple):
    slots: int  # in a layer, over all ranks
    ranks: int
    nodes: int
    groups: int | None  # to be kept inside nodes

    def fits(self, experts: int) -> bool:
        """Whether the slots can be filled without putting an expert twice on a rank."""
        return self.slots // self.ranks <= experts


class ModelFacts(NamedTuple):
    """What an engine reveals about a model."""

    expert_parameters: int = 0  # 0 if unknown
    expert_bytes: int = 0
    # Steps between rebalances, over the steps that the loads cover.
    interval_per_window: float = 1.0


@dataclass
class _Model:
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


class EngineBalancer:
    """Keeps a controller for each model that calls, such as a target and its draft."""

    def __init__(self, logger_name: str) -> None:
        self._logger = logging.getLogger(logger_name)
        self._per_token, self._per_copy, self._per_cross_node_copy = (
            _setting(f"MOE_PLACEMENT_SECONDS_PER_{name}")
            for name in ("TOKEN", "COPY", "CROSS_NODE_COPY")
        )
        if self._per_token is None and (self._per_copy or self._per_cross_node_copy):
            raise ValueError(
                "a price per copy means nothing without MOE_PLACEMENT_SECONDS_PER_TOKEN"
            )
        cap = _setting("MOE_PLACEMENT_MAX_COPIES")
        self._max_copies = (
            None if cap is None else whole_number("MOE_PLACEMENT_MAX_COPIES", int(cap), 1)
        )
        self._facts: dict[tuple[int, int], ModelFacts] = {}
        self._models: dict[tuple[int, ...], tuple[Layout, list[_Model]]] = {}

    def describe(self, layers: int, experts: int, facts: ModelFacts) -> None:
        self._facts[layers, experts] = facts

    def rebalance(
        self, loads: np.ndarray, current: np.ndarray | None, layout: Layout
    ) -> np.ndarray:
        """The next map [layers, slots] for `loads` [layers, experts].

        `current` is the engine's map, or None if no weights are loaded yet. It is trusted over any
        earlier answer. It may repeat an expert on a rank and, on a resize, hold -1 or have another
        width.
        """
        if current is None:
            return self._before_loading(loads, layout)
        resized = current.shape[1] != layout.slots or bool((current < 0).any())
        slots = np.full((len(loads), layout.slots), EMPTY)
        slots[:, : current.shape[1]] = current[:, : layout.slots]
        start = repaired(slots.reshape(len(loads), layout.ranks, -1), loads.shape[1])

        # Ranks that join on a resize have no history, so the others must forget theirs.
        known_layout, models = self._models.get(loads.shape, (None, []))
        if resized or known_layout != layout:
            models = []
        model = next((m for m in models if m.could_hold(slots)), None)
        model = model or _Model(self._controller(start, layout, self._max_copies), slots, slots)
        others = [m for m in models if m is not model]
        self._models[loads.shape] = layout, [model, *others][:_MODELS_OF_ONE_SHAPE]

        model.controller.placement = answer = start
        if loads.any():  # start-up calls pass none
            model.controller.cost = self._cost(loads, layout)
            answer = model.controller.step(loads)
            copies = answer.copies_from(start).sum()
            self._logger.info("moe_placement copies %d of %d slots", copies, slots.size)
        model.has_moved |= bool((slots != model.asked).any())
        model.asked, model.answered = slots, answer.slots.reshape(slots.shape)
        return model.answered.copy()

    def _before_loading(self, loads: np.ndarray, layout: Layout) -> np.ndarray:
        """Copies are free until the weights are loaded."""
        layers, experts = loads.shape
        start = Placement.contiguous(layers, experts, layout.ranks, layout.slots - experts)
        controller = self._controller(start, layout, None)
        controller.cost = CostModel(1, 1e-4 * max(loads.sum(1).max(), 1) / layout.ranks)
        for _ in range(_STEPS_BEFORE_LOADING):
            controller.step(loads)
        return controller.placement.slots.reshape(layers, -1).copy()

    def _controller(self, start: Placement, layout: Layout, max_copies: int | None) -> Controller:
        nodes = layout.nodes if layout.ranks % layout.nodes == 0 else 1
        groups, experts = layout.groups or 1, start.num_experts
        confine = (
            groups % nodes == experts % groups == 0 and start.slots_per_rank <= experts // nodes
        )
        return Controller(
            start,
            CostModel(1, 1),
            ranks_per_node=layout.ranks // nodes,
            expert_groups=groups if confine else None,
            max_copies_per_step=max_copies,
        )

    def _cost(self, loads: np.ndarray, layout: Layout) -> CostModel:
        """Prices from the settings, else from the experts' size, else from the interval."""
        facts = self._facts.get((len(loads), loads.shape[1]), ModelFacts())
        per_token = self._per_token or 2 * facts.expert_parameters / _FLOPS or 1e-6
        per_token *= facts.interval_per_window  # each counted token stands for this many
        if facts.expert_bytes:
            near = _COPY_LATENCY + facts.expert_bytes / _NODE_BANDWIDTH
            far = _COPY_LATENCY + facts.expert_bytes / _NETWORK_BANDWIDTH
        else:
            near = far = _SHARE_OF_INTERVAL * per_token * loads.sum(1).max() / layout.ranks
        near, far = self._per_copy or near, self._per_cross_node_copy or self._per_copy or far
        return CostModel(per_token, near, seconds_per_cross_node_copy=max(near, far))


def _setting(name: str) -> float | None:
    text = os.environ.get(name, "").strip()
    try:
        return seconds(name, float(text)) if text else None
    except ValueError:
        raise ValueError(f"{name} must be a positive number, got {text!r}") from None
