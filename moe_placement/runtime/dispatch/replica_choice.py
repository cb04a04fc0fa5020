"""Which replica each of a batch's choices goes to. moe_placement/splitting.py has the rule."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.cost import CostModel
from moe_placement.runtime.device.static import static_tensor
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.load.expert_load import flat_ids
from moe_placement.runtime.tables.fused_choice import OneEach, one_each
from moe_placement.splitting import SPLIT_FROM, Split, SplitRule

# Levelling that saves less than this many seconds is not worth giving up the even split for.
_LEAST_SAVING = 1e-6
# A batch may move experts if it has this many tokens and keeps a rank busy for this many seconds.
_PLACED_TOKENS, _PLACED_SECONDS = 256, 2.5e-4
# With an expert to a rank, the busiest can have many times the mean load, and a copy save as much.
_LONE_EXPERT_PEAK = 8


class Chosen(NamedTuple):
    ids: Tensor  # [choices], as `flat_ids` gives them
    slots: Tensor  # [choices]
    quotas: Tensor  # [slots + 1]: how often each occurs in `slots`


class ReplicaChoice:
    """All ranks that know the same choose alike.

    Attributes:
        rule: with the prices in force.
        first_rule: with those of `attach`. Graphs go by it, so that no new price rebuilds them.
    """

    def __init__(
        self, expert_map: ExpertMap, cost: CostModel, split: str, load_first: bool, choose: OneEach
    ) -> None:
        self._map, self._load_first, self._levelled = expert_map, load_first, 0
        self._device, self._experts = expert_map.shared.one.device, expert_map.placement.num_experts
        self.rule = self.first_rule = SplitRule.of(split, cost, expert_map.placement.slots)
        self._prices = static_tensor((2 + len(SPLIT_FROM),), self._device)
        self._prices_on_host: list[int] = []
        self.set_cost(cost)
        self._one_each = choose

    @property
    def cost(self) -> CostModel:
        return self.rule.cost

    def set_cost(self, cost: CostModel) -> None:
        self.rule = rule = self.rule._replace(cost=cost)
        self._map.set_slowness(rule.slowness())
        split_from = (max(halves * rule.slot_tokens // 2, 1) for halves in SPLIT_FROM)
        if (prices := [rule.slot_tokens, rule.added_share, *split_from]) != self._prices_on_host:
            self._prices.copy_(self._map.upload(np.array(prices)))
            self._prices_on_host = prices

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
        return flat_ids(ids, weights, self._experts).to(self._device)

    def count(self, ids: Tensor, weights: Tensor) -> Tensor:
        """Each expert's tokens, [experts + 1]."""
        return self._map.shared.count_experts(self.valid_ids(ids, weights))

    def levels(self, split: Split) -> bool:
        """Whether a batch whose counts have been read is levelled."""
        return split not in (Split.ONE_EACH, Split.HOME) and self.rule.levels_large_batches()

    def level(self, layer: int, counts: np.ndarray) -> np.ndarray | None:
        """Quotas that level the ranks for `counts` [experts + 1], unless equal ones are as good."""
        self._levelled += 1
        rotation = self._levelled // len(self._map.layers)
        quotas, saving = self._map.splitter.layers[layer].level(counts, self.rule, rotation)
        return quotas if self.rule.setting == "level" or saving > _LEAST_SAVING else None

    def share(self, layer: int, quotas: np.ndarray, own: np.ndarray, rounding: float) -> np.ndarray:
        """As `Leveller.share`."""
        return self._map.splitter.layers[layer].leveller.share(quotas, own, rounding)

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

        A LEVELLED batch brings its quotas, or else is split evenly. One that `is_own` is known to
        this rank alone.
        """
        table, candidates = self._map.layers[layer], self._map.candidates[layer]
        if split is Split.ONE_EACH:
            choose = one_each if torch.compiler.is_compiling() else self._one_each
            return Chosen(*choose(candidates, ids.to(self._device), weights.to(self._device)))
        flat = self.valid_ids(ids, weights)
        if split is Split.HOME:
            slots = candidates.at_home(flat)
            return Chosen(flat, slots, candidates.shared.count_slots(slots))
        if levelled is not None:
            quotas = self._map.upload(levelled)
            return Chosen(flat, table.assign(flat, quotas), quotas)
        counts = candidates.shared.count_experts(flat)
        quotas = table.even_quotas(counts, is_own=is_own)
        if split is Split.WEIGHED:
            quotas = candidates.weighed_quotas(counts, quotas, table.expert, self._prices)
        elif split is Split.HOME_UNLESS_HOT:
            is_hot = counts.index_select(0, table.expert) * self.rule.ranks >= self._prices[0]
            quotas = quotas.where(is_hot, candidates.home_quotas(counts))
        return Chosen(flat, table.assign(flat, quotas), quotas)
