"""How tokens are packed for an all-to-all, and the memory that they travel in.

A token is sent to a rank once, however many of its experts that rank holds. Packed, it is a row of
the token's dtype: the token, then the bytes of its slots on that rank and of its weights.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from moe_placement.runtime.dispatch.batch import BatchFormat

# Bytes kept ready in each direction. A layer that is sure to fit needs no vote on its memory.
_RESERVE_BYTES = 32 * 2**20


class Rows(NamedTuple):
    """How many go to each rank or come from it, in one layer's two all-to-alls."""

    sent: list[int]  # packed tokens
    received: list[int]
    sent_back: list[int]  # outputs
    received_back: list[int]


class Buffers(NamedTuple):
    """Room for one layer's exchange. Each direction's memory is used twice."""

    leaving: Tensor  # packed tokens [sent, width + labels]
    arriving: Tensor  # packed tokens [received, width + labels]
    returned: Tensor  # outputs [received back, width], in the memory of `leaving`
    blank: Tensor  # [sent back, width], in that of `arriving`: for a rank that has no outputs


class Room:
    """Hands out Buffers: from a reserve if every rank's traffic is sure to fit it."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._reserve = torch.empty((2, _RESERVE_BYTES), dtype=torch.uint8, device=device)
        self._typed: dict[torch.dtype, tuple[Tensor, ...]] = {}

    def is_reserved(self, form: BatchFormat, most_rows: int) -> bool:
        return most_rows * form.packed_width * form.row_dtype.itemsize <= self._reserve.shape[1]

    def reserved(self, form: BatchFormat, rows: Rows) -> Buffers:
        if form.row_dtype not in self._typed:
            with torch.inference_mode(False):
                self._typed[form.row_dtype] = self._reserve.view(form.row_dtype).unbind()
        return _buffers(*self._typed[form.row_dtype], form=form, rows=rows)

    def allocated(self, form: BatchFormat, rows: Rows) -> Buffers:
        sizes = (
            max(sum(packed) * form.packed_width, sum(outputs) * form.width)
            for packed, outputs in (
                (rows.sent, rows.received_back),
                (rows.received, rows.sent_back),
            )
        )
        memory = (torch.empty(size, dtype=form.row_dtype, device=self._device) for size in sizes)
        return _buffers(*memory, form=form, rows=rows)


def pack(packed: Tensor, rows: Tensor, weights: Tensor, tokens: Tensor, slots: Tensor) -> None:
    """Fill `packed` with the `tokens` [n] of a batch, and their `slots` [n, top_k]."""
    # Double precision holds any slot and any weight exactly.
    labels = torch.cat([slots, weights.double().index_select(0, tokens)], 1)
    torch.cat([rows.index_select(0, tokens), labels.view(rows.dtype)], 1, out=packed)


def pack_for_all(packed: Tensor, rows: Tensor, weights: Tensor, ids: Tensor) -> None:
    """Fill `packed` [ranks, tokens, ...] with a batch, whose `ids` stand where slots would."""
    labels = torch.cat([ids, weights.double()], 1)
    packed.copy_(torch.cat([rows, labels.view(rows.dtype)], 1))


def unpack(packed: Tensor, form: BatchFormat) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, slots and weights that `pack` joined."""
    rows, labels = packed.tensor_split([form.width], dim=1)
    aligned = labels.clone(memory_format=torch.contiguous_format)
    slots, weights = aligned.view(torch.float64).chunk(2, dim=1)
    return rows, slots.long(), weights.to(form.weight_dtype)


def _buffers(outward: Tensor, inward: Tensor, *, form: BatchFormat, rows: Rows) -> Buffers:
    return Buffers(
        _matrix(outward, sum(rows.sent), form.packed_width),
        _matrix(inward, sum(rows.received), form.packed_width),
        _matrix(outward, sum(rows.received_back), form.width),
        _matrix(inward, sum(rows.sent_back), form.width),
    )


def _matrix(memory: Tensor, rows: int, width: int) -> Tensor:
    return memory.as_strided((rows, width), (width, 1))
