"""Which replica each of a batch's choices goes to. moe_placement/routing/rule.py has the rule."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from moe_placement.cost import CostModel
from moe_placement.routing.device.candidate_tables import flat_ids
from moe_placement.routing.device.fused_choice import Choosers
from moe_placement.routing.device.layer_map import NEARBY, OWN, SHARED
from moe_placement.routing.rule import BY_HEAT, ONE_REPLICA, Split, SplitRule
from moe_placement.runtime.expert_map import ExpertMap

# Levelling that saves less than this many seconds is not worth giving up the even split for.
_LEAST_SAVING = 1e-6
# A batch may move experts if it has this many tokens and keeps a rank busy for this many seconds.
_PLACED_TOKENS, _PLACED_SECONDS = 256, 2.5e-4
# With an expert to a rank, the busiest can have many times the mean load, and a copy save as much.
_LONE_EXPERT_PEAK = 8


class Chosen(NamedTuple):
    ids: Tensor  # [choices], as `flat_ids` gives them
    slots: Tensor  # [choices]
    slot_counts: Tensor  # [slots + 1]: how often each occurs in `slots`


class ReplicaChoice:
    """All ranks that know the same choose alike.

    Attributes:
        rule: with the prices in force.
        first_rule: with those of `attach`. Graphs go by it, so that no new price rebuilds them.
    """

    def __init__(
        self, expert_map: ExpertMap, rule: SplitRule, load_first: bool, choosers: Choosers
    ) -> None:
        self._map, self._load_first, self._levelled = expert_map, load_first, 0
        self._device, self._choosers = expert_map.shared.one.device, choosers
        self.rule = self.first_rule = rule
        self.set_cost(rule.cost)
        expert_map.set_hot_from(rule.hot_from(np.zeros(expert_map.routes.hot_from.shape)))

    @property
    def cost(self) -> CostModel:
        return self.rule.cost

    def set_cost(self, cost: CostModel) -> None:
        self.rule = self.rule.with_cost(cost)
        self._map.set_cost(cost)

    def set_top_k(self, top_k: int) -> None:
        if top_k != (router := self.rule.model.router).top_k:
            self.rule = self.rule.with_router(router._replace(top_k=top_k))

    def learn(self, loads: np.ndarray) -> None:
        """Take the latest `loads` [layers, experts], which tell the hot experts."""
        self._map.set_hot_from(self.rule.hot_from(loads))

    def restart(self) -> None:
        """After a failure, ranks may have got unequally far in their rotations."""
        self._levelled = 0
        self._map.reload()

    def wants_placing(self, tokens: int, choices_per_rank: float) -> bool:
        """Whether a batch may move experts: it is large, or could repay a read and a copy."""
        if not self._load_first:
            return False
        seconds, ranks = choices_per_rank * self.cost.seconds_per_token, self.rule.ranks
        saving = seconds * (min(ranks - 1, _LONE_EXPERT_PEAK) if self.rule.width == 1 else 1)
        could_repay = saving >= self.cost.seconds_per_copy and seconds * ranks >= _PLACED_SECONDS
        return could_repay or (tokens >= _PLACED_TOKENS and seconds >= _PLACED_SECONDS)

    def valid_ids(self, ids: Tensor, weights: Tensor) -> Tensor:
        return flat_ids(ids, weights, self.rule.experts).to(self._device)

    def count(self, ids: Tensor, weights: Tensor) -> Tensor:
        """Each expert's tokens, [experts + 1]."""
        return self._map.shared.count_experts(self.valid_ids(ids, weights))

    def levels(self, split: Split) -> bool:
        """Whether a batch whose counts have been read is levelled."""
        return split not in ONE_REPLICA and self.rule.levels_large_batches()

    def level(self, layer: int, counts: np.ndarray) -> np.ndarray | None:
        """Slot counts that level the ranks for `counts` [experts + 1], unless equal ones do."""
        self._levelled += 1
        rotation = self._levelled // len(self._map.layers)
        slot_counts, saving = self._map.routes.layers[layer].level(
            counts, self.rule.model, rotation
        )
        return slot_counts if self.rule.setting == "level" or saving > _LEAST_SAVING else None

    def own_part(
        self, layer: int, slot_counts: np.ndarray, own: np.ndarray, rounding: float
    ) -> np.ndarray:
        """As `levelling.own_part`."""
        return self._map.routes.layers[layer].own_part(slot_counts, own, rounding)

    def choose(
        self,
        layer: int,
        ids: Tensor,
        weights: Tensor,
        split: Split,
        levelled: np.ndarray | None = None,
        is_own: bool = False,
    ) -> Chosen:
        """For `ids` and `weights` [tokens, top_k]. It reads nothing on the host.

        A LEVELLED batch brings its slot counts, or else is split evenly. One that `is_own` is known
        to this rank alone.
        """
        table, candidates = self._map.layers[layer], self._map.candidates[layer]
        if split is Split.BEST:
            on_device = ids.to(self._device), weights.to(self._device)
            return Chosen(*self._choosers.by_choice(candidates, *on_device))
        flat, shared = self.valid_ids(ids, weights), candidates.shared
        if split is Split.PRIMARY:
            slots = candidates.primary.index_select(0, flat)
            return Chosen(flat, slots, shared.count_slots(slots))
        if levelled is not None:
            slot_counts = self._map.upload(levelled)
            return Chosen(flat, table.assign(flat, slot_counts), slot_counts)
        counts = shared.count_experts(flat)
        slot_counts = table.even_counts(
            counts, NEARBY if split is Split.HOT_NEARBY else OWN if is_own else SHARED
        )
        if split in BY_HEAT:
            choices = ids.numel() * (self.rule.ranks if is_own else 1)
            is_hot = self._map.hot_from[layer].index_select(0, table.expert) <= choices
            slot_counts = slot_counts.where(
                is_hot, shared.no_slots.scatter(0, candidates.primary, counts)
            )
        return Chosen(flat, table.assign(flat, slot_counts), slot_counts)
