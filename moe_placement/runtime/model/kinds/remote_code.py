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
from moe_placement.runtime.model.modules import twin
from moe_placement.runtime.model.summing import AT_ONCE, LOOP, Summing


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
        method = getattr(original, self.method)
        if not self._is_flat:
            return method(rows, ids, weights)
        # It finds a choice's token by a top-k of its own. So each choice is made a token, whose
        # other choices have no weight.
        top_k, total = self._flat_top_k(original, rows), torch.zeros_like(rows)
        for expert, weight in zip(ids.T, weights.T, strict=True):
            padded = nn.functional.pad(weight[:, None], (0, top_k - 1)).reshape(-1, 1)
            total += method(rows, expert.repeat_interleave(top_k), padded)
        return total

    def summing(self) -> Summing:
        return LOOP if self._is_flat else AT_ONCE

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
            shape = rows.shape[0], ids.numel() // max(rows.shape[0], 1)
            ids, weights = ids.view(shape), weights.view(shape)
        return rows, ids, weights

    def _flat_top_k(self, original: Any, rows: Tensor) -> int:
        """Under DeepSeek's name for it, or else as the block's forward passes it."""
        if stated := vars(original).get("num_experts_per_tok"):  # that forward may need more inputs
            return int(stated)
        spy, seen = twin(original, {}, rows.device), []

        def note(*args: Any, **kwargs: Any) -> Tensor:
            given, ids, _ = self._inputs(args, kwargs)
            seen.append(ids.shape[1])
            return given

        vars(spy)[self.method] = note
        spy(rows[None].clone())
        return seen[0]
