"""Each rank has its own batch: tokens travel to their experts and back by all-to-all.

Rank 0 has tokens s and t, and rank 1 has u:

    rank               0                     1
    holds              experts 0, 1          experts 2, 3
    chose              s: 0, 1    t: 1, 2    u: 0, 3
    headers            2 rows to rank 0,     1 row to each
                       1 to rank 1
    parcels arrive     s, t, u               t, u
    outputs return     s, t from rank 0;     u from each
                       t from rank 1

Only the headers are read on the host. A tiny batch travels inside them, to every rank. A large
batch adds steps between them and the parcels: the ranks sum their counts to level it, perhaps move
experts for it, and vote on whether all have the memory for it.
"""

from __future__ import annotations

import contextlib
import logging
import traceback
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.timing import Stopwatch
from moe_placement.runtime.comm.world import RankError, Step
from moe_placement.runtime.dispatch import packed_tokens
from moe_placement.runtime.dispatch.dispatch import Dispatcher, ServedPass
from moe_placement.runtime.dispatch.expert_load import Choices
from moe_placement.runtime.dispatch.layer_map import local_slots
from moe_placement.runtime.dispatch.metadata import BatchFormat, DispatchMetadata, Heard, State
from moe_placement.runtime.dispatch.padding import Padding
from moe_placement.runtime.dispatch.routes import RoutedLayer, Routes
from moe_placement.runtime.dispatch.static import static_tensor
from moe_placement.runtime.records.timings import Call
from moe_placement.runtime.weights.rank_experts import sum_by_row

logger = logging.getLogger(__name__)

_Answer = TypeVar("_Answer")


class _Batch(NamedTuple):
    rows: Tensor  # [tokens, width]
    weights: Tensor  # [tokens, top_k]
    choices: Choices


class _Addressed(NamedTuple):
    """A batch, and where it goes."""

    batch: _Batch
    slots: Tensor  # [tokens, top_k]
    goes_to: Tensor | None  # bool [ranks, tokens], or None if every token goes to every rank


class AllToAllDispatcher(Dispatcher):
    def __init__(self, world: ProcessWorld, routes: Routes) -> None:
        super().__init__(routes)
        self._world, self._width = world, routes.placement.slots_per_rank
        self._headers, self._room = (
            DispatchMetadata(world, self._width),
            packed_tokens.Room(world.device),
        )
        self._seen_by = routes.upload(local_slots(world.size, self._width))
        # This rank's counts in a layer, and all ranks'.
        self._counts = static_tensor((2, routes.placement.num_experts + 1), world.device)
        self._all_counts = self._counts[1]
        self._calls: list[Call] = []
        self._roll_call: Callable[[], object] | None = None
        self._is_open = False  # whether the other ranks expect more headers in this pass
        self._is_counted = False

    def begin_pass(self, counted: bool) -> None:
        self._is_counted = counted
        # It travels while the model computes its way to the first MoE layer.
        self._roll_call = self._world.begin_announcing(Step.OWN_PASS)
        self._calls, self._is_open = [], True

    def require_capturable(self) -> None:
        raise RuntimeError(
            "ranks with their own batches read the sizes of each exchange on the host, which a "
            "graph cannot replay: capture with shared_batch=True"
        )

    @torch.compiler.disable  # the sizes of the exchange are read on the host
    def serve(
        self,
        layer: RoutedLayer,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        padding: Padding | None,
    ) -> Tensor:
        form = BatchFormat(layer.index, rows.shape[1], ids.shape[1], rows.dtype, weights.dtype)
        batch, routes = _Batch(rows, weights, layer.tally.count(ids, weights, padding)), self.routes
        if self._is_counted and routes.wants_placing(len(rows), ids.numel()):
            addressed, state = None, State.TO_BE_PLACED
        elif routes.wants_levelling(layer, routes.is_large(len(rows), ids.numel())):
            addressed, state = None, State.TO_BE_LEVELLED
        elif (room := self._headers.room_for(form, len(rows))) is not None:
            addressed, state = self._enclose(layer, batch, room), State.ENCLOSED
        else:
            quotas = layer.table.even_quotas(batch.choices.counts)
            addressed, state = self._address(layer, batch, quotas), State.ROUTED
        heard = self._swap(state, form.key(), len(rows))
        returned, tokens = self._take_part(form, heard, batch, addressed)
        if tokens is None:
            return returned.view(self._world.size, *rows.shape).sum(0)
        return sum_by_row(returned, tokens, len(rows))

    def end_pass(self, counted: bool) -> ServedPass:
        """Lend this rank's experts until every rank's pass is over."""
        tally = self.routes.tally
        tally.finish_pass()
        if not counted:
            tally.finished.zero_()
        while True:
            self._headers.clear_sizes()
            heard = self._swap(State.DONE_AND_COUNTED if counted else State.DONE)
            if heard.state < State.ENCLOSED:
                break
            self._take_part(BatchFormat.from_key(heard.key), heard, None, None)
        self._is_open = False
        if heard.state == State.DONE_AND_COUNTED:
            self._world.all_reduce(tally.finished)
            tally.keep_pass()
        return ServedPass(heard.state == State.DONE_AND_COUNTED, self._calls)

    def fail_pass(self) -> ServedPass | None:
        """A request that fails on its own rank harms no other, so theirs go on."""
        served = self._lend_to_the_end() if self._is_open else None
        if served is None:
            self.routes.tally.finish_pass()
            self.routes.restart()
        return served

    def lend_pass(self) -> ServedPass | None:
        self._calls, self._is_open = [], True
        served = self.fail_pass()
        self._world.require_intact()
        return served

    def _lend_to_the_end(self) -> ServedPass | None:
        try:
            return self.end_pass(counted=False)
        except Exception as error:
            logger.error("a pass of other ranks failed", exc_info=not isinstance(error, RankError))
            self._abandon_pass()
            return None

    def _take_part(
        self, form: BatchFormat, heard: Heard, batch: _Batch | None, addressed: _Addressed | None
    ) -> tuple[Tensor, Tensor | None]:
        """Serve a layer with the other ranks. Returns outputs [sent, width], and their tokens."""
        layer = self.routes.layers[form.layer]
        try:
            if heard.state >= State.TO_BE_LEVELLED:
                addressed = self._level(layer, batch, heard.state == State.TO_BE_PLACED)
                tokens = 0 if batch is None else len(batch.rows)
                heard = self._swap(State.ROUTED, heard.key, tokens)
            if self._room.is_reserved(form, heard):
                self._headers.make_room(form, heard.largest_batch)
                buffers = self._room.reserved(form, heard)
            else:
                buffers = self._room.allocated(form, heard)
                self._talk(self._headers.vote, State.ROUTED)  # none sends unless all can receive
            return buffers.returned, self._exchange(layer, form, heard, buffers, addressed)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # memory may be what ran out
            self._abandon_pass()
            raise

    def _address(self, layer: RoutedLayer, batch: _Batch, quotas: Tensor) -> _Addressed:
        """Work out where `batch` goes, and write that into the headers."""
        slots = layer.table.assign(batch.choices.ids, quotas).view(batch.weights.shape)
        # The further row is for choices that go nowhere.
        goes_to = slots.new_zeros((self._world.size + 1, len(slots)), dtype=torch.bool)
        goes_to = goes_to.scatter_(0, (slots // self._width).T, True)[:-1]
        self._headers.write_sizes(goes_to.sum(1), quotas)
        return _Addressed(batch, slots, goes_to)

    def _enclose(self, layer: RoutedLayer, batch: _Batch, room: Tensor) -> _Addressed:
        quotas = layer.table.even_quotas(batch.choices.counts)
        slots = layer.table.assign(batch.choices.ids, quotas).view(batch.weights.shape)
        self._headers.write_sizes(slots.shape[0], quotas)
        packed_tokens.pack_for_all(room, batch.rows, batch.weights, self._seen_by[:, slots])
        return _Addressed(batch, slots, None)

    def _level(self, layer: RoutedLayer, batch: _Batch | None, may_move: bool) -> _Addressed | None:
        if batch is None:
            self._counts.zero_()
        else:
            self._counts.copy_(batch.choices.counts)
        self._world.all_reduce(self._all_counts)
        own, everyone = self._counts.cpu().numpy()
        if may_move:
            self._talk(self.place, layer.index, everyone[:-1])
        levelled = self.routes.level(layer, everyone)
        if batch is None:
            return None
        if levelled is None:
            return self._address(layer, batch, layer.table.even_quotas(batch.choices.counts))
        share = layer.leveller.share(levelled, own, (self._world.rank + 0.5) / self._world.size)
        return self._address(layer, batch, self.routes.upload(share))

    def _exchange(
        self,
        layer: RoutedLayer,
        form: BatchFormat,
        heard: Heard,
        buffers: packed_tokens.Buffers,
        addressed: _Addressed | None,
    ) -> Tensor | None:
        """Send parcels, compute and return outputs.

        Returns the token of each parcel sent, or None if the whole batch went to every rank.
        Whatever fails here, the all-to-alls take place, with blanks if need be. That brings the
        other ranks as far as the next header, which tells them.
        """
        tokens = outputs = None
        try:
            if heard.enclosed is not None:
                by_rank = zip(heard.enclosed, heard.received, strict=True)
                torch.cat([each[:count] for each, count in by_rank], out=buffers.arriving)
            else:
                tokens = self._send(heard, buffers, addressed)
            outputs = self._compute(layer, form, buffers.arriving, heard.slot_counts)
        finally:
            outputs = buffers.blank_outputs() if outputs is None else outputs
            self._world.all_to_all(buffers.returned, outputs, heard.sent, heard.received)
        return tokens

    def _send(
        self, heard: Heard, buffers: packed_tokens.Buffers, addressed: _Addressed | None
    ) -> Tensor | None:
        try:
            return None if addressed is None else self._pack(buffers.leaving, addressed)
        except Exception:
            buffers.leaving.zero_()
            raise
        finally:
            self._world.all_to_all(buffers.arriving, buffers.leaving, heard.received, heard.sent)

    def _pack(self, leaving: Tensor, addressed: _Addressed) -> Tensor | None:
        (rows, weights, _), slots, goes_to = addressed
        if goes_to is None:  # it was enclosed, but some other rank's batch could not be
            by_rank = leaving.view(self._world.size, len(rows), leaving.shape[1])
            packed_tokens.pack_for_all(by_rank, rows, weights, self._seen_by[:, slots])
            return None
        # Told the size, nonzero needs no host sync.
        ranks, tokens = goes_to.nonzero_static(size=len(leaving)).unbind(1)
        local = self._seen_by[ranks[:, None], slots.index_select(0, tokens)]
        packed_tokens.pack(leaving, rows, weights, tokens, local)
        return tokens

    def _compute(
        self, layer: RoutedLayer, form: BatchFormat, arrived: Tensor, slot_counts: list[int]
    ) -> Tensor:
        inputs, stopwatch = packed_tokens.unpack(arrived, form), Stopwatch(self._world.device)
        outputs = layer.experts[self._world.rank].compute(*inputs, slot_counts)
        self._calls.append(Call(layer.index, slot_counts, [stopwatch.stop()]))
        return outputs

    def _swap(self, state: State, key: int = 0, tokens: int = 0) -> Heard:
        return self._talk(self._headers.swap, state, key, tokens)

    def _talk(self, exchange: Callable[..., _Answer], *args: object) -> _Answer:
        if not self._is_open:
            raise RankError("this pass has already failed")
        try:
            if self._roll_call is not None:
                # No rank enters a collective on the device until all are known to be coming.
                roll_call, self._roll_call = self._roll_call, None
                roll_call()
            return exchange(*args)
        except RankError:
            self._is_open = False
            raise

    def _abandon_pass(self) -> None:
        """The other ranks' outputs are wrong or will never come, so have them raise."""
        with contextlib.suppress(RankError):
            self._swap(State.FAILED)
