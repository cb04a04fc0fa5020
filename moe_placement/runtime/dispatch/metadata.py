"""The message with which ranks that have their own batches open each layer.

Metadata travels on the device, where its sizes are worked out. Reading it is the one host sync of a
small batch's layer. Its size is known to all and its memory is set aside, so a rank can always send
it, even to say that it has run out of memory.

In decode, a collective costs more than the bytes in it. So after a layer whose batches were tiny,
which all ranks know, the next metadata has room for batches of that size: an inline payload.
Every rank then has every token and its experts' ids, so all can choose replicas alike.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.dispatch.batch import BatchFormat

# The columns. From _SLOTS on comes the number of tokens for each of the receiver's slots.
STATE, KEY, _TOKENS, _ROWS, _SLOTS = range(5)
# An inline payload goes to every rank, needed or not. This limits it, in bytes to all together.
_INLINE_BYTES = 2**19


class State(enum.IntEnum):
    """The most that any rank says decides what all do next."""

    DONE = 0  # no more tokens in this pass: the rank only lends its experts
    DONE_AND_COUNTED = 1
    WAKES_OTHERS = 2  # the pass has called another attached model, which needs a roll call
    INLINE = 3  # at a layer, and the whole batch comes with this message
    ROUTED = 4  # at a layer, and the sizes follow
    TO_BE_LEVELLED = 5  # at a layer, with a batch that needs all ranks' counts to be routed
    TO_BE_PLACED = 6  # the same, and experts may move for it first
    FAILED = 7  # it could not compute other ranks' tokens


class Sizes(NamedTuple):
    """The metadata of all ranks, on the host."""

    state: State
    key: int  # of the BatchFormat, if any rank is at a layer
    all_tokens: int
    largest_batch: int
    sent: list[int]  # rows from this rank to each
    received: list[int]  # rows to this rank from each
    choices_sent: list[int]  # in those rows, that their receiver is to serve
    choices_received: list[int]
    slot_counts: list[int]  # tokens for each of this rank's slots, from all
    are_routed: bool  # whether the five above hold. If not, some rank has yet to route its batch
    inline: Tensor | None  # [ranks, at least `received`, packed width], if all batches came


class _WithPayload(NamedTuple):
    """Metadata with room for tokens. The last three are pairs of views: leaving, then arriving."""

    form: BatchFormat  # of any layer
    tokens: int
    whole: tuple[Tensor, ...]  # int64 [ranks, words]
    metadata: tuple[Tensor, ...]
    payload: tuple[Tensor, ...]  # [ranks, tokens, packed width]


class DispatchMetadata:
    def __init__(self, world: ProcessWorld, slots_per_rank: int) -> None:
        self._world = world
        self._both = static_tensor((2, world.size, _SLOTS + slots_per_rank), world.device)
        self._leaving, self._arriving = self._both
        self._fields = self._leaving[:, :_ROWS].unbind(1)
        self._rows, self._slots = self._leaving[:, _ROWS], self._leaving[:, _SLOTS:]
        self._sizes = self._leaving[:, _ROWS:]
        self._written = [0] * len(self._fields)
        self._payload_memory = static_tensor(
            (2, self._leaving.numel() + _INLINE_BYTES // 8), world.device
        )
        self._with_payload: _WithPayload | None = None
        self._has_room = False

    def make_room(self, form: BatchFormat, tokens: int, rows_back: int) -> None:
        """Let messages carry `tokens`, if they are few. Every rank must say the same.

        Each rank will answer each of them with `rows_back` rows, which may be twice the bytes.
        """
        ranks, columns = self._leaving.shape
        form, elements = form._replace(layer=0), tokens * form.packed_width
        words = -(-elements * form.row_dtype.itemsize // 8)
        self._has_room = 0 < 8 * words * ranks * max(rows_back / 2, 1) <= _INLINE_BYTES
        current = self._with_payload
        if not self._has_room or (current and current[:2] == (form, tokens)):
            return
        with torch.inference_mode(False):
            whole = self._payload_memory[:, : ranks * (columns + words)].unflatten(1, (ranks, -1))
            room = whole[..., columns:].view(form.row_dtype)[..., :elements]
            views = whole, whole[..., :columns], room.unflatten(2, (tokens, -1))
            self._with_payload = _WithPayload(form, tokens, *((each[0], each[1]) for each in views))

    def give_up_room(self) -> None:
        """Every rank calls this after the same exchange."""
        self._has_room = False

    def room_for(self, form: BatchFormat, tokens: int) -> Tensor | None:
        """Where to put a batch, [ranks, tokens, packed width], if the next message can carry it."""
        message = self._with_payload if self._has_room else None
        if message is None or message.form[1:] != form[1:] or tokens > message.tokens:
            return None
        return message.payload[0][:, :tokens]

    def write(self, key: int, tokens: int) -> None:
        self._write(KEY, key)
        self._write(_TOKENS, tokens)

    def write_sizes(self, rows: Tensor, slot_counts: Tensor) -> None:
        """`rows` [ranks] go to each rank, and `slot_counts` [slots + 1] to each slot."""
        self._rows.copy_(rows)
        self._slots.copy_(slot_counts[:-1].view(self._slots.shape))

    def clear_sizes(self) -> None:
        self._sizes.zero_()

    def exchange(self, state: State) -> np.ndarray:
        """Send `state` with the rest as written. Returns [2, ranks, columns]: sent and received."""
        self._write(STATE, int(state))
        if self._has_room and self._with_payload:
            leaving, arriving = self._with_payload.whole
            self._with_payload.metadata[0].copy_(self._leaving)
            self._world.all_to_all(arriving, leaving)
            self._arriving.copy_(self._with_payload.metadata[1])
        else:
            self._world.all_to_all(self._arriving, self._leaving)
        return self._both.cpu().numpy()

    def read(self, sent: np.ndarray, received: np.ndarray) -> Sizes:
        """What `exchange` returned, once all that are not for the agreed layer are zero."""
        state, key = received[received[:, STATE].argmax(), :_TOKENS].tolist()
        sums, largest = received.sum(0).tolist(), int(received[:, _TOKENS].max())
        if state == State.INLINE and self._with_payload:
            rows = sent[:, _TOKENS].tolist(), received[:, _TOKENS].tolist()
            inline = self._with_payload.payload[1]
            return Sizes(State.INLINE, key, sums[_TOKENS], largest, *rows, [], [], [], True, inline)
        rows = sent[:, _ROWS].tolist(), received[:, _ROWS].tolist()
        are_routed = state <= State.ROUTED and State.INLINE.value not in received[:, STATE]
        choices = sent[:, _SLOTS:].sum(1).tolist(), received[:, _SLOTS:].sum(1).tolist()
        batches = sums[_TOKENS], largest
        return Sizes(State(state), key, *batches, *rows, *choices, sums[_SLOTS:], are_routed, None)

    def _write(self, column: int, value: int) -> None:
        if value != self._written[column]:
            self._fields[column].fill_(value)
            self._written[column] = value
