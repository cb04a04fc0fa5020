"""Choosing replicas for an engine's batch, with the runtime's tables and kernel.

The engine still maps and counts by itself. It is only handed another table of replicas for this
batch, in which an expert has one slot unless it is hot. Nothing is read on the host, and no tensor
changes address, so CUDA graphs hold.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._engines.pricing import split_in_an_engine
from moe_placement.candidates import make_choices
from moe_placement.cost import CostModel
from moe_placement.runtime.device.static import static_tensor
from moe_placement.runtime.tables.candidate_tables import CandidateTables, SharedTables
from moe_placement.runtime.tables.fused_choice import IN_PYTORCH, fastest_choosers, real_ids
from moe_placement.splitting import Split, SplitRule


class Choice(NamedTuple):
    slots: Tensor  # [experts]
    is_hot: Tensor | None  # [experts]: those that keep all their replicas. None if none does

    def narrow(self, table: Tensor) -> Tensor:
        """An engine's `table` [experts, ...] of slots, with ours wherever an expert is not hot."""
        assert self.is_hot is not None
        shape = (-1, *[1] * (table.dim() - 1))
        return torch.where(self.is_hot.view(shape), table, self.slots.view(shape).to(table.dtype))


class ReplicaChooser:
    """One model's, on one rank. Ranks that see the same batch and map choose alike.

    Attributes:
        ones: a replica count of 1 for each expert.
        has_chosen: for each layer, whether the engine has ever asked.
    """

    def __init__(
        self, held: np.ndarray, ranks: int, prices: CostModel, device: torch.device
    ) -> None:
        """`held` [layers, slots] is the engine's map."""
        self._rule = rule = SplitRule.of("auto", prices, held.reshape(len(held), ranks, -1))
        self._shared = shared = SharedTables(rule.experts, ranks, rule.width, device)
        shared.load(torch.from_numpy(rule.slowness()).to(device))
        self._layers, self._held = [CandidateTables(shared) for _ in held], np.full_like(held, -1)
        self._choosers, self._device = fastest_choosers(shared), device
        self._all_tokens = static_tensor((), device, torch.int32).fill_(2**24)
        self.ones = static_tensor((rule.experts,), device).fill_(1)
        self.most_replicas = held.shape[1] - rule.experts + 1
        self.has_chosen = [False] * len(held)
        self.follow(range(len(held)), held)

    def follow(self, layers: Iterable[int], held: np.ndarray) -> None:
        """The engine has just given `layers` the rows of `held` as their maps."""
        for layer, slots in zip(layers, held, strict=True):
            if not np.array_equal(slots, self._held[layer]):
                choices = make_choices(slots.astype(np.int64), self._rule.slowness())
                self._layers[layer].load(torch.from_numpy(choices).to(self._device))
                self._held[layer] = slots

    def choose(
        self, layer: int, ids: Tensor, real_tokens: Tensor | None, senders: int
    ) -> Choice | None:
        """For `ids` [tokens, top_k], one of `senders` batches. None leaves it to the engine.

        Only the first `real_tokens`, a number on the device, have a say; and no invalid id has.
        """
        self.has_chosen[layer], tables, rule = True, self._layers[layer], self._rule
        split = split_in_an_engine(rule, ids.shape[0], ids.numel(), senders)
        real = self._all_tokens if real_tokens is None else real_tokens
        if split is Split.EVEN:
            return None
        if split is Split.HOME:
            return Choice(tables.homes, None)
        if split is Split.ONE_EACH:
            choosers = IN_PYTORCH if torch.compiler.is_compiling() else self._choosers
            return Choice(choosers.slot_of_each(tables, ids, real), None)
        counts = self._shared.count_experts(real_ids(ids, real, rule.experts))
        return Choice(tables.homes, counts[:-1] >= -(-rule.slot_tokens // senders))
