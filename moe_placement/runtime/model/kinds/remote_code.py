"""The blocks in the modelling code that DeepSeek's and Kimi's checkpoints bring with them."""

from __future__ import annotations

import inspect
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


class RemoteCodeBlock(MoeLayer):
    """A ModuleList `experts`, which the block runs in `moe_infer(rows, ids, weights)`.

    Only that method is replaced, so the gate and all else around it stay the block's own.
    """

    def __init__(self, name: str, module: nn.Module, method: str) -> None:
        super().__init__(
            name, module, len(module.get_submodule("experts")._modules), [], ["experts"]
        )
        self.method = method
        self._signature = inspect.signature(getattr(type(module), method))
        # The first DeepSeek-MoE passes ids [tokens * top_k] and weights [tokens * top_k, 1].
        self._is_flat = any("flat" in name for name in self._signature.parameters)

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        outputs = [view.experts[slot](part) for slot, part in by_slot(rows, counts)]
        return torch.cat(outputs) * weights[:, None]

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        if self._is_flat:
            original.num_experts_per_tok = ids.shape[1]
            ids, weights = ids.flatten(), weights.reshape(-1, 1)
        return getattr(original, self.method)(rows, ids, weights)

    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        return lambda *args, **kwargs: experts(*self._inputs(args, kwargs))

    def observer(self, on_choices: OnChoices) -> Observer:
        inner = getattr(self.module, self.method)

        def observed(*args: Any, **kwargs: Any) -> Any:
            on_choices(*self._inputs(args, kwargs)[1:])
            return inner(*args, **kwargs)

        return Observer(self.module, self.method, observed)

    def _inputs(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Tensor, Tensor, Tensor]:
        rows, ids, weights = (
            self._signature.bind(None, *args, **kwargs).args[1:] if kwargs else args
        )
        if self._is_flat:
            shape = (rows.shape[0], vars(self.module)["num_experts_per_tok"])
            ids, weights = ids.view(shape), weights.view(shape)
        return rows, ids, weights
