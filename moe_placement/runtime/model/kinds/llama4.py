"""Llama 4's MoE block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.layers import (
    Experts,
    MoeLayer,
    Observer,
    OnChoices,
    by_slot,
)
from moe_placement.runtime.model.modules import (
    twin,
)
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.model.summing import WIDE_LOOP, Summing


class Llama4Block(MoeLayer):
    """Llama 4 weights an expert's input, not its output, and shows every token to every expert."""

    replaces_the_block, remedy = True, "It only looks like Llama 4's: give it an adapter"

    def view(self, storage: ExpertStorage) -> list[nn.Module]:
        # Its forward gives all experts equally many rows, so each slot gets a module of its own.
        first = next(iter(storage.tensors.values()))
        views = []
        for slot in range(len(first)):
            tensors = {
                k.removeprefix("experts."): t[slot : slot + 1] for k, t in storage.tensors.items()
            }
            views.append(twin(self.module.get_submodule("experts"), tensors, first.device))
            vars(views[-1])["num_experts"] = 1
        return views

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        runs = by_slot(rows * weights[:, None], counts)
        return torch.cat([view[slot].forward(part) for slot, part in runs])

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        weighted, slots = (rows[:, None] * weights[..., None]).flatten(0, 1), slots.reshape(-1, 1)
        return super().run_masked(view, weighted, slots, rows.new_ones(slots.shape), size)

    def summing(self) -> Summing:
        return WIDE_LOOP

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        scores = weights.new_zeros(len(rows), self.num_experts).scatter(1, ids, weights)
        outputs = original.experts((scores.T[..., None] * rows).flatten(0, 1))
        return outputs.view(self.num_experts, *rows.shape).sum(0)

    def forward_through(self, experts: Experts, block: Any = None) -> Callable[..., Any]:
        block = self.module if block is None else block

        def forward(hidden_states: Tensor) -> tuple[Tensor, Tensor]:
            rows = hidden_states.reshape(-1, hidden_states.shape[-1])
            scores, logits = block.router(rows)
            ids = self._chosen(logits)
            return block.shared_expert(rows) + experts(rows, ids, scores.gather(1, ids)), logits

        return forward

    def observer(self, on_choices: OnChoices) -> Observer:
        router = self.module.get_submodule("router")
        inner = router.forward

        def forward(rows: Tensor) -> tuple[Tensor, Tensor]:
            scores, logits = inner(rows)
            ids = self._chosen(logits)
            on_choices(ids, scores.gather(1, ids))
            return scores, logits

        return Observer(router, "forward", forward)

    def _chosen(self, logits: Tensor) -> Tensor:
        """The router's own selection, which it does not return."""
        block: Any = self.module
        return logits.topk(block.router.top_k, dim=1).indices
