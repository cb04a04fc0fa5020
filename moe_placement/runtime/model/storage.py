"""Several experts' tensors, stacked, with each expert's part also seen as plain bytes."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

# For each per-expert tensor of a layer: something that an expert id indexes.
ExpertTensors = Mapping[str, Tensor | Sequence[Tensor]]


class ExpertStorage:
    """`tensors` maps names to [slots, ...]. Their addresses never change.

    Experts travel as bytes, in memory order. That serves every dtype (gloo refuses float8) and
    keeps transposed layouts as they are.
    """

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._bytes: list[Tensor] = []
        for name, tensor in tensors.items():
            order = _memory_order(tensor[0])
            dense = tensor.detach().permute(order).contiguous()
            self.tensors[name] = dense.permute(_inverse(order))
            self._bytes.append(dense.view(len(dense), -1).view(torch.uint8))
        self.expert_bytes = sum(part.shape[1] for part in self._bytes)

    @classmethod
    def empty(cls, like: ExpertTensors, slots: int, device: torch.device) -> ExpertStorage:
        """Room for `slots` experts with the shapes, dtypes and layouts of those in `like`."""
        tensors = {}
        for name, experts in like.items():
            sample = experts[0]
            order, shape = _memory_order(sample), (slots, *sample.shape)
            dense = torch.empty([shape[dim] for dim in order], dtype=sample.dtype, device=device)
            tensors[name] = dense.permute(_inverse(order))
        return cls(tensors)

    @classmethod
    def copy_of(
        cls, source: ExpertTensors, experts: Sequence[int], device: torch.device
    ) -> ExpertStorage:
        storage = cls.empty(source, len(experts), device)
        for name, tensor in storage.tensors.items():
            for slot, expert in enumerate(experts):
                tensor[slot].copy_(source[name][expert].detach())
        return storage

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self._bytes[0])

    def repeated(self, times: int) -> ExpertStorage:
        """A storage of one slot, seen as `times` slots in the same memory. It is for reading."""
        view = copy.copy(self)
        view.tensors = {name: x.expand(times, *x.shape[1:]) for name, x in self.tensors.items()}
        return view

    def parts(self, slot: int) -> list[Tensor]:
        """Writable byte views of one slot, one for each tensor."""
        return [part[slot] for part in self._bytes]


def _memory_order(expert: Tensor) -> list[int]:
    """The dimensions of a stack of tensors like `expert`, from outermost in memory to innermost."""
    inner = sorted(range(expert.ndim), key=lambda dim: -expert.stride()[dim])
    return [0, *(dim + 1 for dim in inner)]


def _inverse(order: list[int]) -> list[int]:
    return [order.index(dim) for dim in range(len(order))]
