"""The message with which ranks that have their own batches open each step of a pass.

Headers travel on the device, where their sizes are worked out. Reading them is the one host sync
of a small batch's layer. Their size is known to all and they have preallocated room, so a rank can
always send one, even to say that it has run out of memory.

In decode, a collective costs more than the bytes in it. So after a layer whose batches were tiny,
which all ranks know, the next headers have room to enclose batches of that size.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.roll_call import rank_failed
from moe_placement.runtime.comm.world import RankError
from moe_placement.runtime.dispatch.static import static_tensor

_DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)
_KEY_BITS = (16, 24, 12, 2, 2)
# A header's columns. After them comes the number of tokens for each of the receiver's slots.
_STATE, _KEY, _TOKENS, _ROWS, _SLOTS = range(5)
# Enclosures go to every rank, needed or not. This limits them, in bytes to all ranks together.
_ENCLOSED_BYTES = 2**19


class State(enum.IntEnum):
    """The most that any rank says decides what all do next."""

    DONE = 0  # no more tokens in this pass: the rank only lends its experts
    DONE_AND_COUNTED = 1
    ENCLOSED = 2  # at a layer, and the whole batch comes with this header
    ROUTED = 3  # at a layer, and the sizes follow
    TO_BE_LEVELLED = 4  # at a layer, with a batch that needs all ranks' counts to be routed
    TO_BE_PLACED = 5  # the same, and experts may move for it first
    FAILED = 6  # it could not compute other ranks' tokens


class BatchFormat(NamedTuple):
    """All that a rank with no batch of its own must know to take part in a layer."""

    layer: int
    width: int
    top_k: int
    row_dtype: torch.dtype
    weight_dtype: torch.dtype

    @property
    def parcel_width(self) -> int:
        """A row with its slots and weights, in elements of the row's dtype."""
        return self.width + 2 * self.top_k * torch.float64.itemsize // self.row_dtype.itemsize

    def key(self) -> int:
        dtypes = _DTYPES.index(self.row_dtype), _DTYPES.index(self.weight_dtype)
        key = 0
        for value, bits in zip((*self[:3], *dtypes), _KEY_BITS, strict=True):
            key = key << bits | value
        return key

    @classmethod
    def from_key(cls, key: int) -> BatchFormat:
        values: list[int] = []
        for bits in reversed(_KEY_BITS):
            key, value = divmod(key, 2**bits)
            values.insert(0, value)
        layer, width, top_k, rows, weights = values
        return cls(layer, width, top_k, _DTYPES[rows], _DTYPES[weights])


class Heard(NamedTuple):
    """The headers of all ranks, on the host."""

    state: State
    key: int  # of the BatchFormat, if any rank is at a layer
    all_tokens: int
    largest_batch: int
    sent: list[int]  # rows from this rank to each
    received: list[int]  # rows to this rank from each
    rows_sent: int
    rows_received: int
    slot_counts: list[int]  # tokens for each of this rank's slots, from all
    enclosed: Tensor | None  # [ranks, at least `received`, parcel width], if all batches came


class _Envelope(NamedTuple):
    """Headers with room for parcels. Each field is a pair of views: leaving, then arriving."""

    form: BatchFormat  # of any layer
    tokens: int
    whole: tuple[Tensor, ...]  # int64 [ranks, words]
    headers: tuple[Tensor, ...]
    parcels: tuple[Tensor, ...]  # [ranks, tokens, parcel width]


class DispatchMetadata:
    def __init__(self, world: ProcessWorld, slots_per_rank: int) -> None:
        self._world = world
        self._both = static_tensor((2, world.size, _SLOTS + slots_per_rank), world.device)
        self._leaving, self._arriving = self._both
        self._fields = self._leaving[:, :_ROWS].unbind(1)
        self._rows, self._slots = self._leaving[:, _ROWS], self._leaving[:, _SLOTS:]
        self._sizes = self._leaving[:, _ROWS:]
        self._written = [0] * len(self._fields)
        self._envelope_memory = static_tensor(
            (2, self._leaving.numel() + _ENCLOSED_BYTES // 8), world.device
        )
        self._envelope: _Envelope | None = None
        self._next_has_room = False

    def make_room(self, form: BatchFormat, tokens: int) -> None:
        """Let the next headers enclose `tokens`, if they are few. Every rank must say the same."""
        ranks, columns = self._leaving.shape
        form, elements = form._replace(layer=0), tokens * form.parcel_width
        words = -(-elements * form.row_dtype.itemsize // 8)
        self._next_has_room = 0 < 8 * words * ranks <= _ENCLOSED_BYTES
        if not self._next_has_room or (self._envelope and self._envelope[:2] == (form, tokens)):
            return
        with torch.inference_mode(False):
            whole = self._envelope_memory[:, : ranks * (columns + words)].unflatten(1, (ranks, -1))
            room = whole[..., columns:].view(form.row_dtype)[..., :elements]
            views = whole, whole[..., :columns], room.unflatten(2, (tokens, -1))
            self._envelope = _Envelope(form, tokens, *((each[0], each[1]) for each in views))

    def room_for(self, form: BatchFormat, tokens: int) -> Tensor | None:
        """Where to enclose a batch, [ranks, tokens, parcel width], if the next headers can."""
        envelope = self._envelope if self._next_has_room else None
        if envelope is None or envelope.form[1:] != form[1:] or tokens > envelope.tokens:
            return None
        return envelope.parcels[0][:, :tokens]

    def write_sizes(self, rows: Tensor | int, quotas: Tensor) -> None:
        """`rows` [ranks] go to each rank, and `quotas` [slots + 1] to each slot."""
        self._rows[:] = rows
        self._slots.copy_(quotas[:-1].view(self._slots.shape))

    def clear_sizes(self) -> None:
        self._sizes.zero_()

    def swap(self, state: State, key: int = 0, tokens: int = 0) -> Heard:
        """Raises on every rank if one has failed, or if they are at different layers."""
        for column, value in ((_KEY, key), (_TOKENS, tokens)):
            self._write(column, value)
        ours, theirs = self.vote(state)
        speaker = theirs[:, _STATE].argmax()
        most, key = theirs[speaker, :_TOKENS].tolist()
        if (theirs[:, _KEY] != key).any():
            _require_one_layer(theirs)
        sent, received = ours[:, _ROWS].tolist(), theirs[:, _ROWS].tolist()
        sums, largest = theirs.sum(0).tolist(), int(theirs[:, _TOKENS].max())
        totals = int(ours[:, _ROWS].sum()), sums[_ROWS]
        envelope = self._envelope if most == State.ENCLOSED else None
        batches, enclosed = (sums[_TOKENS], largest), envelope.parcels[1] if envelope else None
        return Heard(State(most), key, *batches, sent, received, *totals, sums[_SLOTS:], enclosed)

    def vote(self, state: State) -> np.ndarray:
        """Send `state` with the rest as it was. Returns the headers sent and received."""
        self._write(_STATE, int(state))
        if self._next_has_room and self._envelope:
            self._next_has_room = False
            leaving, arriving = self._envelope.whole
            self._envelope.headers[0].copy_(self._leaving)
            self._world.all_to_all(arriving, leaving)
            self._arriving.copy_(self._envelope.headers[1])
        else:
            self._world.all_to_all(self._arriving, self._leaving)
        both = self._both.cpu().numpy()
        speaker = int(both[1, :, _STATE].argmax())
        if both[1, speaker, _STATE] == State.FAILED.value:
            raise rank_failed(speaker)
        return both

    def _write(self, column: int, value: int) -> None:
        if value != self._written[column]:
            self._fields[column].fill_(value)
            self._written[column] = value


def _require_one_layer(headers: np.ndarray) -> None:
    busy = np.flatnonzero(headers[:, _STATE] >= State.ENCLOSED)
    others = busy[headers[busy, _KEY] != headers[busy[:1], _KEY]]
    if others.size:
        raise RankError(
            f"ranks {busy[0]} and {others[0]} are at different MoE layers, or give it different "
            "shapes or dtypes"
        )
