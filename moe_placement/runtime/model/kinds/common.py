"""Experts modules with the calling convention that transformers 5 gives all its families."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from moe_placement.runtime.model.kinds.skipping import SkippingExperts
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


@dataclass(frozen=True)
class _CommonView:
    plain: Any
    skipping: SkippingExperts | None  # if the module is one of transformers'


class CommonExperts(MoeLayer):
    """A module called as `experts(hidden_states, top_k_index, top_k_weights)`."""

    def view(self, storage: ExpertStorage) -> _CommonView:
        make = super().view
        plain = make(storage)
        is_theirs = hasattr(plain, "_is_expert_parallel") and hasattr(plain, "config")
        if not is_theirs or replaced_forward(plain) or self.lists:
            return _CommonView(plain, None)
        return _CommonView(plain, SkippingExperts(make, storage))

    def bypassed_modules(self) -> dict[str, nn.Module]:
        return {path: module for path, module in self.module.named_modules() if path}

    def prefers_counts(self, view: Any) -> bool:
        return view.skipping is None or not view.skipping.spares_work()

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        return view.plain.forward(rows, slots[:, None], weights[:, None]).flatten(1)

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        elsewhere = slots == size
        if view.skipping is not None and view.skipping.takes_masked_ids():
            return view.skipping.forward(rows, slots, weights.masked_fill(elsewhere, 0))
        # Other modules know no id that means "none", so those choices go to a slot and are dropped.
        outputs = view.plain.forward(
            rows.repeat_interleave(slots.shape[1], dim=0),
            slots.clamp(max=size - 1).reshape(-1, 1),
            weights.reshape(-1, 1),
        )
        outputs = outputs.flatten(1).unflatten(0, slots.shape)
        return outputs.masked_fill(elsewhere[..., None], 0).sum(1)

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        return original.forward(rows, ids, weights).flatten(1)

    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        signature = inspect.signature(type(self.module).forward)

        def forward(*args: Any, **kwargs: Any) -> Tensor:
            if kwargs or len(args) != 3:
                args = signature.bind(None, *args, **kwargs).args[1:]
            hidden, ids, weights = map(_local, args)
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
            on_choices(*map(_local, given[1:3]))
            return inner(*args, **kwargs)

        return Observer(self.module, self.method, forward)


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
