"""Hand-written blocks that come with an adapter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.model.layers import (
    Experts,
    MoeLayer,
    Observer,
    OnChoices,
    by_slot,
)
from moe_placement.runtime.model.modules import (
    join,
)


class AdaptedBlock(MoeLayer):
    """A hand-written block, as its adapter describes it."""

    replaces_the_block, remedy = True, "Check the adapter's route, run and finish"

    def __init__(self, adapter: ExpertsAdapter, *layer: Any) -> None:
        super().__init__(*layer)
        self._adapter = adapter

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        outputs = [self._run_one(view, slot, part) for slot, part in by_slot(rows, counts)]
        return torch.cat(outputs) * weights[:, None]

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        total = torch.zeros_like(rows)
        for expert in ids.unique().tolist():
            if 0 <= expert < self.num_experts:
                weight = (weights * (ids == expert)).sum(1, keepdim=True)
                total += self._run_one(original, expert, rows) * weight
        return total

    def forward_through(
        self, experts: Experts, block: nn.Module | None = None
    ) -> Callable[..., Any]:
        block, adapter = self.module if block is None else block, self._adapter

        def forward(x: Tensor) -> Any:
            rows = x.reshape(-1, x.shape[-1])
            routed = experts(rows, *adapter.route(block, rows)).reshape(x.shape)
            return routed if adapter.finish is None else adapter.finish(block, x, routed)

        return forward

    def observer(self, on_choices: OnChoices) -> Observer:
        inner = self.module.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            x = args[0] if args else next(iter(kwargs.values()))
            on_choices(*self._adapter.route(self.module, x.reshape(-1, x.shape[-1])))
            return inner(*args, **kwargs)

        return Observer(self.module, self.method, forward)

    def _run_one(self, block: nn.Module, index: int, rows: Tensor) -> Tensor:
        if self._adapter.run is None:
            return block.get_submodule(join(self.lists[0], index))(rows)
        return self._adapter.run(block, index, rows)
