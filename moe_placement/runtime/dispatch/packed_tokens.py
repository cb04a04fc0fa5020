"""How tokens are packed for an all-to-all, and the memory that they travel in.

A token is sent to a rank once, however many of its experts that rank holds. Packed, it is a row of
the token's dtype: the token, then the bytes of its slots on that rank and of its weights.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from moe_placement.runtime.dispatch.batch import BatchFormat
from moe_placement.runtime.dispatch.metadata import Sizes

# Bytes kept ready in each direction. A layer that is sure to fit needs no vote on its memory.
_RESERVE_BYTES = 32 * 2**20


class Buffers(NamedTuple):
    """Room for one layer's exchange. Each direction's memory is used twice."""

    leaving: Tensor  # packed tokens [sent, width + labels]
    arriving: Tensor  # packed tokens [received, width + labels]
    returned: Tensor  # outputs [sent, width], in the memory of `leaving`
    arriving_memory: Tensor

    def blank_outputs(self) -> Tensor:
        """Zeros [received, width] that need no allocation, in place of the arrived tokens."""
        return _matrix(self.arriving_memory, len(self.arriving), self.returned.shape[1]).zero_()


class Room:
    """Hands out Buffers: from a reserve if every rank's traffic is sure to fit it."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._reserve = torch.empty((2, _RESERVE_BYTES), dtype=torch.uint8, device=device)
        self._typed: dict[torch.dtype, tuple[Tensor, ...]] = {}

    def is_reserved(self, form: BatchFormat, sizes: Sizes) -> bool:
        """Every rank reaches the same answer, since it rests only on the batch sizes."""
        most = max(sizes.all_tokens, sizes.largest_batch * min(form.top_k, len(sizes.sent)))
        return most * form.packed_width * form.row_dtype.itemsize <= self._reserve.shape[1]

    def reserved(self, form: BatchFormat, sizes: Sizes) -> Buffers:
        if form.row_dtype not in self._typed:
            with torch.inference_mode(False):
                self._typed[form.row_dtype] = self._reserve.view(form.row_dtype).unbind()
        return _buffers(*self._typed[form.row_dtype], form=form, sizes=sizes)

    def allocated(self, form: BatchFormat, sizes: Sizes) -> Buffers:
        memory = (
            torch.empty(rows * form.packed_width, dtype=form.row_dtype, device=self._device)
            for rows in (sum(sizes.sent), sum(sizes.received))
        )
        return _buffers(*memory, form=form, sizes=sizes)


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


def _buffers(outward: Tensor, inward: Tensor, *, form: BatchFormat, sizes: Sizes) -> Buffers:
    sent, received, width = sum(sizes.sent), sum(sizes.received), form.packed_width
    return Buffers(
        _matrix(outward, sent, width),
        _matrix(inward, received, width),
        _matrix(outward, sent, form.width),
        inward,
    )


def _matrix(memory: Tensor, rows: int, width: int) -> Tensor:
    return memory.as_strided((rows, width), (width, 1))
