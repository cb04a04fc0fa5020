"""transformers' experts, set up to pass over the choices that other ranks serve.

Such a choice has the number of slots as its id, as in transformers' own expert parallelism.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from moe_placement.runtime.device.timing import is_in_graph
from moe_placement.runtime.model.modules import twin
from moe_placement.runtime.model.storage import ExpertStorage

# These do no work for such a choice. The next two accept it, but may gather an expert's weights for
# it like for any other, and then every rank does all the work.
_SKIPPING, _GATHERING = ("grouped_mm", "deepgemm", "sonicmoe"), ("auto", "batched_mm")


class SkippingExperts:
    """`make` gives a module that computes with a storage's experts."""

    def __init__(self, make: Callable[[ExpertStorage], Any], storage: ExpertStorage) -> None:
        self._module, self._slots = make(storage), storage.size
        self._module._is_expert_parallel, self._config = True, self._module.config
        self._skipping = _SKIPPING + (("eager",) if _eager_forward_skips(self._module) else ())
        # grouped_mm counts its ids with histc, which takes a range of one id for no range at all.
        # It then waits for the host and skips nothing, so a lone slot is shown to it twice.
        self._grouped = make(storage.repeated(2) if storage.size == 1 else storage)
        self._grouped._is_expert_parallel = True
        self._grouped.config = copy.copy(self._module.config)
        self._grouped.config._experts_implementation_internal = "grouped_mm"
        first = next(iter(storage.tensors.values()))
        self._has_grouped, self._on_gpu = _runs(self._grouped, first.device), first.is_cuda
        self._grouped_waits = first.is_cuda and not _has_grouped_kernel(storage)

    def spares_work(self) -> bool:
        """Whether `forward` works only on this rank's choices."""
        kernel = kernel_of(self._config)
        is_lone = self._slots == 1 and kernel != "eager"
        return self._uses_grouped(kernel) or (kernel in self._skipping and not is_lone)

    def takes_masked_ids(self) -> bool:
        return kernel_of(self._config) in self._skipping + _GATHERING

    def forward(self, rows: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
        weights = weights.masked_fill(slots == self._slots, 0)
        if not self._uses_grouped(kernel_of(self._config)):
            return self._module.forward(rows, slots, weights)
        return self._grouped.forward(rows, 2 * slots if self._slots == 1 else slots, weights)

    def _uses_grouped(self, kernel: str | None) -> bool:
        if kernel == "grouped_mm":
            return self._has_grouped
        if kernel not in _GATHERING or self._grouped_waits:
            return False
        # On the CPU a graph gains nothing from it, and compiles it only for some dtypes.
        return self._has_grouped and (self._on_gpu or not is_in_graph())


def kernel_of(config: Any) -> str | None:
    """The name of transformers' implementation. The user may switch it between any two calls."""
    return getattr(config, "_experts_implementation_internal", None)


def _has_grouped_kernel(storage: ExpertStorage) -> bool:
    """Without one, PyTorch loops over the experts on the host, which a graph cannot capture."""
    weight = max(storage.tensors.values(), key=Tensor.numel)
    is_recent = torch.cuda.get_device_capability(weight.device)[0] in (9, 10)
    return weight.element_size() == 1 or (weight.dtype == torch.bfloat16 and is_recent)


def _runs(experts: Any, device: torch.device) -> bool:
    """grouped_mm refuses some dtypes and strides."""
    try:
        weight = experts.gate_up_proj if experts.has_gate else experts.up_proj
        width = weight.shape[1 if experts.is_transposed else 2]
        dtype = weight.dtype if weight.element_size() > 1 else torch.bfloat16
        rows = torch.zeros((1, width), dtype=dtype, device=device)
        with torch.no_grad():
            experts.forward(rows, rows[:, :1].long(), rows[:, :1])
    except Exception:
        return False
    return True


def _eager_forward_skips(experts: Any) -> bool:
    """Whether the family's own loop passes over the id `num_experts`, as most do.

    The trial has no weights, because on a GPU an index out of range would end the process.
    """
    weightless = twin(experts, {}, torch.device("meta"))
    one = torch.ones((1, 1), device="cpu")
    try:
        eager = inspect.unwrap(type(experts).forward)
        return not eager(weightless, one, one.long() * experts.num_experts, one).any()
    except Exception:
        return False
