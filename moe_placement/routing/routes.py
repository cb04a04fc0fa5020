"""A placement as the host routes batches over it. A test holds the device to the same results."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moe_placement._support.jit import kernel
from moe_placement.cost import CostModel
from moe_placement.routing.candidates import (
    by_expert,
    make_choices,
    relative_times,
    thresholds,
    use_best_candidate,
)
from moe_placement.routing.levelling import even_counts, levelled_counts, own_part
from moe_placement.routing.nearby import nearby_parts, nearest_parts
from moe_placement.routing.rule import BY_HEAT, BY_NODE, Split, SplitRule
from moe_placement.timing.model import EXPERTS, TimeModel


class LayerRoutes:
    """For one layer's `slots` [ranks, width], on ranks with these `relative_times`.

    Attributes:
        choices: as `make_choices` gives them.
    """

    def __init__(self, slots: np.ndarray, times: np.ndarray) -> None:
        self._slots, self.times = slots.astype(np.int64).ravel(), times
        self.choices = make_choices(self._slots, times)
        starts = np.append(0, np.bincount(self._slots).cumsum())
        self._by_expert = self._slots.argsort(kind="stable"), starts

    def flows(
        self, counts: np.ndarray, splits: np.ndarray, is_split: np.ndarray, model: TimeModel
    ) -> np.ndarray:
        """[batches, sources, slots], for `counts` and `is_split` [batches, experts] and `splits`.

        Every node is taken to have an equal part of each expert's tokens.
        """
        padded, slots = np.zeros((len(counts), counts.shape[1] + 1), np.int64), self._slots
        padded[:, :-1] = counts
        candidates = self.choices, thresholds(len(slots) - counts.shape[1]), self.times
        batches = padded, splits.astype(np.int64), np.ascontiguousarray(is_split)
        flows = _split_batches(*batches, slots, candidates, *_of_experts(model))[:, None]
        flows = np.repeat(flows.astype(np.float64), model.sources, 1) / model.sources
        for split in set(BY_NODE).intersection(splits.tolist()):
            nodes, chosen = model.sources, splits == split
            parts = (
                nearest_parts(slots, nodes, model.ranks)
                if split == Split.NEAREST
                else nearby_parts(slots, nodes)
            )
            by_node = counts[chosen][:, None, slots] / nodes * parts
            flows[chosen] = np.where(is_split[chosen][:, None, slots], by_node, flows[chosen])
        return flows

    def level(
        self, counts: np.ndarray, model: TimeModel, rotation: int
    ) -> tuple[np.ndarray, float]:
        """As `levelled_counts`. `rotation` rotates ties."""
        return levelled_counts(counts, *self._by_expert, *_of_experts(model), rotation)

    def own_part(self, slot_counts: np.ndarray, own: np.ndarray, rounding: float) -> np.ndarray:
        return own_part(slot_counts, own, *self._by_expert, rounding)


class Routes(NamedTuple):
    """All layers'. It is never changed, so any thread may use it."""

    slots: np.ndarray  # [layers, ranks, width]
    layers: tuple[LayerRoutes, ...]
    hot_from: np.ndarray  # [layers, experts], as `SplitRule.hot_from` gives it

    @classmethod
    def of(cls, slots: np.ndarray, rule: SplitRule) -> Routes:
        """Before any traffic, when all experts are taken to be alike."""
        times = relative_times(rule.cost.speeds(rule.ranks))
        layers = tuple(LayerRoutes(layer, times) for layer in slots)
        return cls(slots, layers, rule.hot_from(np.zeros((len(slots), rule.experts))))

    def updated(self, slots: np.ndarray, cost: CostModel) -> Routes:
        """For other slots or speeds. Layers that stay as they were are shared."""
        times, layers = relative_times(cost.speeds(slots.shape[1])), list(self.layers)
        has_changed = (slots != self.slots).any((1, 2)) | (times != layers[0].times).any()
        for index in np.flatnonzero(has_changed):
            layers[index] = LayerRoutes(slots[index], times)
        return self._replace(slots=slots, layers=tuple(layers))


def flows_of(
    routes: Sequence[Routes], counts: np.ndarray, splits: np.ndarray, model: TimeModel
) -> np.ndarray:
    """[passes, layers, sources, ranks, width], for `counts` [passes, layers, experts].

    `routes` and `splits` say how each pass was served.
    """
    result = np.zeros((*counts.shape[:2], model.sources, routes[0].slots[0].size), np.float64)
    is_hot = counts.sum(2, keepdims=True) >= np.array([each.hot_from for each in routes])
    by_heat = np.isin(splits, BY_HEAT)[:, None, None]
    is_split = np.where(by_heat, is_hot, (splits != Split.PRIMARY)[:, None, None])
    for layer in range(counts.shape[1]):
        start = 0
        for alike, run in itertools.groupby(each.layers[layer] for each in routes):
            passes = slice(start, start := start + len(list(run)))
            result[passes, layer] = alike.flows(
                counts[passes, layer], splits[passes], is_split[passes, layer], model
            )
    return result.reshape(*result.shape[:3], model.ranks, -1)


def compile_routing() -> None:
    """Run each kernel once, so that no forward pass waits for the compiler."""
    slots, ones = np.zeros((1, 1), np.int64), np.ones(2, np.int64)
    routes, model = LayerRoutes(slots, ones[:1]), TimeModel(CostModel(1, 1), 1)
    routes.flows(slots, ones[:1], slots > 0, model)
    routes.own_part(routes.level(ones, model, 0)[0], ones, 0.5)


def _of_experts(model: TimeModel) -> tuple[np.ndarray, np.ndarray]:
    return model.prices[EXPERTS], model.speeds[EXPERTS]


@kernel
def _split_batches(
    counts: np.ndarray,
    splits: np.ndarray,
    is_split: np.ndarray,
    slots: np.ndarray,
    candidates: tuple[np.ndarray, np.ndarray, np.ndarray],
    prices: np.ndarray,
    speeds: np.ndarray,
) -> np.ndarray:
    (replicas, starts), (table, limits, times) = by_expert(slots), candidates
    result = np.zeros((len(counts), len(slots)), np.int64)
    for batch, split in enumerate(splits):
        row = counts[batch]
        slot_counts = even_counts(row, replicas, starts, batch)
        if split == Split.LEVELLED.value:
            levelled, saving = levelled_counts(row, replicas, starts, prices, speeds, batch)
            slot_counts = levelled if saving > 0 else slot_counts
        elif split == Split.BEST.value:
            slot_counts.fill(0)
            use_best_candidate(slot_counts, row[:-1], table, limits, times)
        else:
            for slot, expert in enumerate(slots):
                if not is_split[batch, expert]:
                    slot_counts[slot] = row[expert] * (slot == table[0, expert])
        for slot in range(len(slots)):
            result[batch, slot] = slot_counts[slot]
    return result
