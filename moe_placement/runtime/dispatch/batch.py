"""One rank's tokens in one call of a layer."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

_DTYPES = (None, torch.float32, torch.bfloat16, torch.float16, torch.float64)
_KEY_BITS = (16, 24, 12, 3, 3, 3)


class Batch(NamedTuple):
    rows: Tensor  # [tokens, width]
    ids: Tensor  # [tokens, top_k]
    weights: Tensor  # [tokens, top_k]


class BatchFormat(NamedTuple):
    """All that a rank with no batch of its own must know to take part in a layer."""

    layer: int
    width: int
    top_k: int
    row_dtype: torch.dtype
    weight_dtype: torch.dtype
    autocast: torch.dtype | None

    @classmethod
    def of(cls, layer: int, rows: Tensor, weights: Tensor) -> BatchFormat:
        autocast = autocast_dtype(rows.device)
        return cls(layer, rows.shape[1], weights.shape[1], rows.dtype, weights.dtype, autocast)

    @classmethod
    def from_key(cls, key: int) -> BatchFormat:
        values: list[int] = []
        for bits in reversed(_KEY_BITS):
            key, value = divmod(key, 2**bits)
            values.insert(0, value)
        fields: list[Any] = [*values[:3], *(_DTYPES[index] for index in values[3:])]
        return cls(*fields)

    def key(self) -> int:
        """The fields in one integer, which is lower for an earlier layer."""
        key = 0
        for value, bits in zip((*self[:3], *map(_DTYPES.index, self[3:])), _KEY_BITS, strict=True):
            key = key << bits | value
        return key

    @property
    def packed_width(self) -> int:
        """A row with its slots and weights, in elements of the row's dtype."""
        return self.width + 2 * self.top_k * torch.float64.itemsize // self.row_dtype.itemsize


def autocasting(
    device: torch.device, dtype: torch.dtype | None
) -> contextlib.AbstractContextManager[Any]:
    if dtype == autocast_dtype(device):
        return contextlib.nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    return torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else None
