"""Each rank has its own batch: tokens travel to their experts and back by all-to-all.

Rank 0 has tokens s and t, and rank 1 has u:

    rank               0                     1
    holds              experts 0, 1          experts 2, 3
    chose              s: 0, 1    t: 1, 2    u: 0, 3
    metadata           2 rows to rank 0,     1 row to each
                       1 to rank 1
    dispatched         s, t, u               t, u
    combined           s, t from rank 0;     u from each
                       t from rank 1

Once the metadata has been exchanged, both all-to-alls take place whatever fails, with zeros if need
be. That brings the other ranks as far as the next metadata, which tells them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.dispatch import packed_tokens
from moe_placement.runtime.dispatch.batch import Batch, BatchFormat
from moe_placement.runtime.dispatch.metadata import DispatchMetadata, Sizes
from moe_placement.runtime.tables.layer_map import local_slots
from moe_placement.runtime.weights.rank_experts import sum_by_row


class Routed(NamedTuple):
    """A batch, and where it goes."""

    batch: Batch
    slots: Tensor  # [tokens, top_k]
    goes_to: Tensor  # bool [ranks, tokens]


@dataclass
class Handle:
    """One layer's exchange, from `prepare` to `combine`."""

    form: BatchFormat
    sizes: Sizes
    batch: Batch | None  # None on a rank with no tokens
    routed: Routed | None  # None also if the batches came inline
    buffers: packed_tokens.Buffers
    is_reserved: bool  # whether all ranks are sure to have the memory
    tokens: Tensor | None = None  # the token of each row sent, unless all went to every rank


class AllToAllDispatcher:
    def __init__(
        self, world: ProcessWorld, metadata: DispatchMetadata, slots_per_rank: int
    ) -> None:
        self._world, self._metadata, self._width = world, metadata, slots_per_rank
        self._room = packed_tokens.Room(world.device)
        self._seen_by = torch.from_numpy(local_slots(world.size, slots_per_rank)).to(world.device)

    def describe(self, batch: Batch, slots: Tensor, quotas: Tensor) -> Routed:
        """Write into the metadata where `batch` goes."""
        # The further row is for choices that go nowhere.
        goes_to = slots.new_zeros((self._world.size + 1, len(slots)), dtype=torch.bool)
        goes_to = goes_to.scatter_(0, (slots // self._width).T, True)[:-1]
        self._metadata.write_sizes(goes_to.sum(1), quotas)
        return Routed(batch, slots, goes_to)

    def prepare(
        self, form: BatchFormat, sizes: Sizes, batch: Batch | None, routed: Routed | None
    ) -> Handle:
        """Find the memory for an exchange of `sizes`."""
        if not self._room.is_reserved(form, sizes):
            return Handle(form, sizes, batch, routed, self._room.allocated(form, sizes), False)
        self._metadata.make_room(form, sizes.largest_batch)
        return Handle(form, sizes, batch, routed, self._room.reserved(form, sizes), True)

    def dispatch(self, handle: Handle) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, slots and weights that all ranks have for this one's experts.

        If the batches came inline, these are all rows, and expert ids in place of slots.
        """
        sizes, buffers = handle.sizes, handle.buffers
        if sizes.inline is not None:
            by_rank = zip(sizes.inline, sizes.received, strict=True)
            torch.cat([each[:count] for each, count in by_rank], out=buffers.arriving)
            return packed_tokens.unpack(buffers.arriving, handle.form)
        try:
            if handle.routed is not None:
                handle.tokens = self._pack(buffers.leaving, handle.routed)
        except Exception:
            buffers.leaving.zero_()
            raise
        finally:
            self._world.all_to_all(buffers.arriving, buffers.leaving, sizes.received, sizes.sent)
        return packed_tokens.unpack(buffers.arriving, handle.form)

    def combine(self, outputs: Tensor | None, handle: Handle) -> Tensor | None:
        """This rank's batch's output [tokens, width], if it has one and has not failed.

        `outputs` [received, width] are its experts', or None if they failed.
        """
        sizes, returned = handle.sizes, handle.buffers.returned
        leaving = handle.buffers.blank_outputs() if outputs is None else outputs
        self._world.all_to_all(returned, leaving, sizes.sent, sizes.received)
        if outputs is None or handle.batch is None:
            return None
        rows = handle.batch.rows
        if handle.tokens is None:
            return returned.view(self._world.size, *rows.shape).sum(0, dtype=rows.dtype)
        return sum_by_row(returned, handle.tokens, len(rows))

    def _pack(self, leaving: Tensor, routed: Routed) -> Tensor:
        (rows, _, weights), slots, goes_to = routed
        # Told the size, nonzero needs no host sync.
        ranks, tokens = goes_to.nonzero_static(size=len(leaving)).unbind(1)
        local = self._seen_by[ranks[:, None], slots.index_select(0, tokens)]
        packed_tokens.pack(leaving, rows, weights, tokens, local)
        return tokens
