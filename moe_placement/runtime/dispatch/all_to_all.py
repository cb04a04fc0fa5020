"""Each rank has its own batch: tokens travel to their experts and back by all-to-all.

Rank 0 has tokens s and t, and rank 1 has u:

    rank               0                     1
    holds              experts 0, 1          experts 2, 3
    chose              s: 0, 1    t: 1, 2    u: 0, 3
    metadata           2 rows to rank 0,     1 row to each
                       1 to rank 1
    dispatched         s, t, u               t, u
    returned           s0, s1, t1 from       u0 from rank 0;
                       rank 0; t2 from 1     u3 from rank 1

Each term returns by itself, to be added up at home. Without `exact`, a rank returns a row for each
that it was sent: the sum of its own terms.

Once the metadata has been exchanged, both all-to-alls take place whatever fails, with zeros if need
be. That brings the other ranks as far as the next metadata, which tells them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from moe_placement.routing.device.layer_map import local_slots
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.dispatch import packed_tokens
from moe_placement.runtime.dispatch.batch import Batch, BatchFormat
from moe_placement.runtime.dispatch.metadata import DispatchMetadata, Sizes
from moe_placement.runtime.dispatch.terms import (
    from_ranks,
    in_batch_order,
    laid_out,
    sum_by_row,
    sum_by_token,
)
from moe_placement.runtime.weights.rank_experts import Terms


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
    rows: packed_tokens.Rows
    buffers: packed_tokens.Buffers
    is_reserved: bool  # whether all ranks are sure to have the memory
    tokens: Tensor | None = None  # the token of each row sent, unless all went to every rank


class AllToAllDispatcher:
    def __init__(
        self, world: ProcessWorld, metadata: DispatchMetadata, slots_per_rank: int, exact: bool
    ) -> None:
        self._world, self._metadata, self._width = world, metadata, slots_per_rank
        self._room, self._exact = packed_tokens.Room(world.device), exact
        self._seen_by = torch.from_numpy(local_slots(world.size, slots_per_rank)).to(world.device)

    def describe(self, batch: Batch, slots: Tensor, slot_counts: Tensor) -> Routed:
        """Write into the metadata where `batch` goes."""
        # The further row is for choices that go nowhere.
        goes_to = slots.new_zeros((self._world.size + 1, len(slots)), dtype=torch.bool)
        goes_to = goes_to.scatter_(0, (slots // self._width).T, True)[:-1]
        self._metadata.write_sizes(goes_to.sum(1), slot_counts)
        return Routed(batch, slots, goes_to)

    def prepare(
        self, form: BatchFormat, sizes: Sizes, batch: Batch | None, routed: Routed | None
    ) -> Handle:
        """Find the memory for an exchange of `sizes`."""
        rows, back = self._rows(form, sizes), form.top_k if self._exact else 1
        # Every rank reaches the same answer, since it rests only on the batch sizes.
        fanout = self._world.size * back if sizes.inline is not None else form.top_k
        most_rows = max(sizes.all_tokens * back, sizes.largest_batch * fanout)
        if not self._room.is_reserved(form, most_rows):
            return Handle(form, sizes, batch, routed, rows, self._room.allocated(form, rows), False)
        self._metadata.make_room(form, sizes.largest_batch, back)
        return Handle(form, sizes, batch, routed, rows, self._room.reserved(form, rows), True)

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

    def to_return(self, terms: Terms, handle: Handle) -> Tensor:
        """The rows [sent back, width] that take this rank's `terms` home."""
        shape = len(handle.buffers.arriving), handle.form.top_k
        if not self._exact:
            return sum_by_token(terms, shape)
        if handle.sizes.inline is not None:  # nobody knew the sizes, so zeros travel too
            return laid_out([terms], shape, self._world.device).flatten(0, 1)
        return in_batch_order(terms)

    def combine(self, outputs: Tensor | None, handle: Handle) -> Tensor | None:
        """What has come back for this rank's batch, if it has one and has not failed.

        That is its terms [tokens, top_k, width], or without `exact` its output [tokens, width].
        `outputs` are from `to_return`, or None if this rank's experts failed.
        """
        rows, returned = handle.rows, handle.buffers.returned
        leaving = handle.buffers.blank.zero_() if outputs is None else outputs
        self._world.all_to_all(returned, leaving, rows.received_back, rows.sent_back)
        if outputs is None or handle.batch is None:
            return None
        shape, width = handle.batch.ids.shape, handle.form.width
        if handle.routed is None or handle.tokens is None:
            each = shape if self._exact else shape[:1]
            return returned.view(self._world.size, *each, width).sum(0, dtype=returned.dtype)
        if not self._exact:
            return sum_by_row(returned, handle.tokens, shape[0])
        return from_ranks(returned, handle.routed.slots // self._width)

    def _rows(self, form: BatchFormat, sizes: Sizes) -> packed_tokens.Rows:
        if not self._exact:
            back = sizes.received, sizes.sent
        elif sizes.inline is None:
            back = sizes.choices_received, sizes.choices_sent
        else:
            back = [form.top_k * n for n in sizes.received], [form.top_k * n for n in sizes.sent]
        return packed_tokens.Rows(sizes.sent, sizes.received, *back)

    def _pack(self, leaving: Tensor, routed: Routed) -> Tensor:
        (rows, _, weights), slots, goes_to = routed
        # Told the size, nonzero needs no host sync.
        ranks, tokens = goes_to.nonzero_static(size=len(leaving)).unbind(1)
        local = self._seen_by[ranks[:, None], slots.index_select(0, tokens)]
        packed_tokens.pack(leaving, rows, weights, tokens, local)
        return tokens
