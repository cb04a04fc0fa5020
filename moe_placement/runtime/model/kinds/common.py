"""Experts modules with the calling convention that transformers 5 gives all its families."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from moe_placement.runtime.model.kinds.skipping import SkippingExperts, kernel_of
from moe_placement.runtime.model.layers import (
    Experts,
    MoeLayer,
    Observer,
    OnChoices,
)
from moe_placement.runtime.model.modules import (
    replaced_forward,
)
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.model.summing import AT_ONCE, AT_ONCE_ROUNDED, LOOP, WIDE_LOOP, Summing


@dataclass(frozen=True)
class _CommonView:
    plain: Any
    slots: int
    skipping: SkippingExperts | None  # if the module is one of transformers'


class CommonExperts(MoeLayer):
    """A module called as `experts(hidden_states, top_k_index, top_k_weights)`."""

    def __init__(self, *layer: Any) -> None:
        super().__init__(*layer)
        self._config = vars(self.module).get("config") if "has_gate" in vars(self.module) else None
        self._is_fp8 = type(self.module).__name__ == "FP8Experts"

    def view(self, storage: ExpertStorage) -> _CommonView:
        make = super().view
        plain = make(storage)
        is_theirs = hasattr(plain, "_is_expert_parallel") and hasattr(plain, "config")
        if not is_theirs or replaced_forward(plain) or self.lists:
            return _CommonView(plain, storage.size, None)
        return _CommonView(plain, storage.size, SkippingExperts(make, storage))

    def bypassed_modules(self) -> dict[str, nn.Module]:
        return {path: module for path, module in self.module.named_modules() if path}

    def summing(self) -> Summing:
        kernel, is_fp8 = None if self._config is None else kernel_of(self._config), self._is_fp8
        if kernel in (None, "eager"):
            return WIDE_LOOP if is_fp8 else LOOP
        return AT_ONCE_ROUNDED if is_fp8 or kernel == "deepgemm" else AT_ONCE

    def prefers_counts(self, view: Any) -> bool:
        return view.skipping is None or not view.skipping.spares_work()

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        choices = self._as_given(slots[:, None], view.slots)
        return view.plain.forward(rows, choices, weights[:, None]).flatten(1)

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        # Each choice becomes a row of its own, or the module would add them up.
        rows = rows.repeat_interleave(slots.shape[1], dim=0)
        slots, weights = slots.reshape(-1, 1), weights.reshape(-1, 1)
        if view.skipping is not None and view.skipping.takes_masked_ids():
            return view.skipping.forward(rows, slots, weights)
        # Other modules know no id that means "none", so those choices go to a slot and are dropped.
        outputs = view.plain.forward(rows, self._as_given(slots.clamp(max=size - 1), size), weights)
        return outputs.flatten(1).masked_fill(slots == size, 0)

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        return original.forward(rows, self._as_given(ids, self.num_experts), weights).flatten(1)

    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        signature = inspect.signature(type(self.module).forward)

        def forward(*args: Any, **kwargs: Any) -> Tensor:
            if kwargs or len(args) != 3:
                args = signature.bind(None, *args, **kwargs).args[1:]
            hidden, choices, weights = map(_local, args)
            ids = self._as_ids(choices)
            if hidden.ndim == 2:
                return experts(hidden, ids, weights)
            flat = (tensor.flatten(0, -2) for tensor in (hidden, ids, weights))
            return experts(*flat).reshape(hidden.shape)

        return forward

    def observer(self, on_choices: OnChoices) -> Observer:
        signature = inspect.signature(type(self.module).forward)
        inner = self.module.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            given = signature.bind(None, *args, **kwargs).args[1:] if kwargs else args
            on_choices(self._as_ids(_local(given[1])), _local(given[2]))
            return inner(*args, **kwargs)

        return Observer(self.module, self.method, forward)

    def _as_ids(self, choices: Tensor) -> Tensor:
        """From the form in which the module takes its choices, to ids [..., top_k]."""
        return choices

    def _as_given(self, ids: Tensor, experts: int) -> Tensor:
        """The reverse, for a module of this many `experts`."""
        return ids


class OneHotExperts(CommonExperts):
    """As in Switch Transformers: choices are [tokens, top_k, experts], and all 0 if dropped."""

    def _as_ids(self, choices: Tensor) -> Tensor:
        is_chosen, ids = choices.max(-1)
        return ids.masked_fill(is_chosen == 0, self.num_experts)

    def _as_given(self, ids: Tensor, experts: int) -> Tensor:
        return nn.functional.one_hot(ids, experts)


class FoldedExperts(CommonExperts):
    """As in DBRX: the experts' rows follow each other, in tensors [experts * rows, ...]."""

    def as_stack(self, stored: Tensor) -> Tensor:
        return stored.unflatten(0, (self.num_experts, -1))

    def as_stored(self, stack: Tensor) -> Tensor:
        return stack.flatten(0, 1)

    def prefers_counts(self, view: Any) -> bool:
        return True


def _local(tensor: Any) -> Tensor:
    """Under transformers' tensor parallelism, an input may be a replicated DTensor."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor
