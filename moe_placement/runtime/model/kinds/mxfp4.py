"""gpt-oss with its experts in MXFP4."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from moe_placement.runtime.model.layers import (
    Experts,
    MoeLayer,
    Observer,
    OnChoices,
)
from moe_placement.runtime.model.modules import (
    get_tensor,
    join,
    named_tensors,
)
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.model.summing import AT_ONCE_ROUNDED, Summing

_PROJECTIONS = ("gate_up_proj", "down_proj")


class Mxfp4Block(MoeLayer):
    """The block routes inside its kernels, and never calls its experts module's forward.

    That forward does exist, for expert parallelism, and it is what each rank runs. The packed
    weights and their scales sit in the Triton kernels' own tensor objects.
    """

    replaces_the_block = True
    remedy = (
        "MXFP4 experts are served only by the Triton kernels, on a GPU, with one expert to a row. "
        "Otherwise load with Mxfp4Config(dequantize=True); watch() works either way"
    )

    def __init__(self, name: str, block: Any) -> None:
        experts = block.router.weight.shape[0]
        self._wrappers = [
            join("experts", path)
            for projection in _PROJECTIONS
            if hasattr(getattr(block.experts, f"{projection}_precision_config"), "weight_scale")
            for path in (projection, f"{projection}_precision_config.weight_scale")
        ]
        paths = [join("experts", path) for path, _ in named_tensors(block.experts)]
        paths += [join(path, "storage.data") for path in self._wrappers]
        super().__init__(name, block, experts, paths, [])

    def view(self, storage: ExpertStorage) -> Any:
        view = super().view(storage)
        for path in self._wrappers:  # each was copied on the way to its data
            wrapper, slots = get_tensor(view, path), len(get_tensor(view, f"{path}.storage.data"))
            for name in {"shape", "shape_max"} & vars(wrapper).keys():
                shape = vars(wrapper)[name]
                vars(wrapper)[name] = type(shape)([slots, *shape[1:]])
        return view.experts

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        return view.forward(rows, slots[:, None], weights[:, None])

    def prefers_counts(self, view: Any) -> bool:
        return False

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        rows, weights = rows.repeat_interleave(slots.shape[1], dim=0), weights * (slots < size)
        return view.forward(rows, slots.reshape(-1, 1), weights.reshape(-1, 1))

    def summing(self) -> Summing:
        return AT_ONCE_ROUNDED

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        return original.experts.forward(rows, ids, weights)

    def forward_through(self, experts: Experts, block: Any = None) -> Callable[..., Any]:
        block = self.module if block is None else block

        def forward(hidden_states: Tensor) -> tuple[Tensor, Tensor]:
            rows = hidden_states.reshape(-1, hidden_states.shape[-1])
            logits, weights, ids = block.router(rows)
            return experts(rows, ids, weights).reshape(hidden_states.shape), logits

        return forward

    def observer(self, on_choices: OnChoices) -> Observer:
        inner, router = self.module.forward, self.module.get_submodule("router")

        def forward(hidden_states: Tensor) -> Any:
            rows = hidden_states.reshape(-1, hidden_states.shape[-1])
            _, weights, ids = router.forward(rows)  # not a call, which its hooks would see
            on_choices(ids, weights)
            return inner(hidden_states)

        return Observer(self.module, self.method, forward)
