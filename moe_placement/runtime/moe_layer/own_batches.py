"""Each rank has a batch of its own, or none."""

from __future__ import annotations

import traceback

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.rule import Split
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import RankError
from moe_placement.runtime.coordinator.own_pass import OwnPass
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.dispatch.all_to_all import AllToAllDispatcher, Handle, Routed
from moe_placement.runtime.dispatch.batch import Batch, BatchFormat, autocast_dtype, autocasting
from moe_placement.runtime.dispatch.metadata import DispatchMetadata, Sizes, State
from moe_placement.runtime.dispatch.packed_tokens import pack_for_all
from moe_placement.runtime.moe_layer.layers import Layer, MoeLayers, Parts, by_handle
from moe_placement.runtime.rebalance.pass_times import Call, CountedPass
from moe_placement.runtime.weights.rank_experts import Terms


class OwnBatchLayers(MoeLayers):
    def __init__(
        self, world: ProcessWorld, parts: Parts, agreement: OwnPass, metadata: DispatchMetadata
    ) -> None:
        super().__init__(world, parts)
        self._agreement, self._metadata, self._rank = agreement, metadata, world.rank
        self._dispatcher = AllToAllDispatcher(world, metadata, self._width, self._exact)
        # This rank's counts in a layer, and all ranks'.
        self._counts = static_tensor((2, self._choice.rule.experts + 1), world.device)
        self._all_counts = self._counts[1]
        self._own_ids = self._counts[0, :0]  # the valid ids of this rank's batch, once it is routed

    def begin(self, counted: bool, replayed: bool = False) -> None:
        super().begin(counted)
        self._agreement.begin()

    def _serve(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        if not torch.compiler.is_compiling():
            return self._serve_eagerly(layer, batch, padded)
        if _operator is None:
            return _outside_the_graph(self, layer, batch, padded)
        autocast = autocast_dtype(batch.rows.device)
        return _operator(*batch, padded, self._handle, layer.number, autocast)

    def _serve_eagerly(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        (_, ids, weights), batch = batch, self._for_experts(layer, batch)
        form = BatchFormat.of(layer.number, batch.rows, batch.weights)
        (state, routed), key = self._route_if_small(form, batch), form.key()
        while (sizes := self._agreement.propose(state, key, len(batch.rows))).key != key:
            self._lend_layer(sizes)
            state, routed = self._route_if_small(form, batch)
        terms = self._take_part(form, sizes, batch, routed)
        assert terms is not None
        self._load.note(layer.number, self._own_ids, padded)
        return layer.kind.summing().add(terms, ids, weights) if self._exact else terms

    def end(self) -> CountedPass | None:
        if self._is_counted:
            self._load.finish_pass()
        else:
            self._load.forget_pass()
        if self._lend_until(State.DONE_AND_COUNTED if self._is_counted else State.DONE):
            with self._agreement.indivisibly():  # the pass is over, so nobody would hear of it
                self._world.all_reduce(self._load.finished)
            return CountedPass(self._calls, self._split, self._choices)
        return None

    def fail(self) -> CountedPass | None:
        """A request that fails on its own rank harms no other, so theirs go on."""
        if self._agreement.is_open:
            self._is_counted = False
            try:
                return self.end()
            except Exception as error:
                self._rebalancer.stats.errors.report(
                    f"a pass of other ranks failed ({type(error).__name__}: {error})",
                    with_traceback=not isinstance(error, RankError),
                )
                self._agreement.abandon()
        self._world.require_intact()
        self._forget_pass()
        return None

    def wake_idle_ranks(self) -> None:
        with torch.no_grad():
            self._lend_until(State.WAKES_OTHERS)

    def require_capturable(self) -> None:
        raise RuntimeError(
            "ranks with their own batches read the sizes of each exchange on the host, which a "
            "graph cannot replay: capture with shared_batch=True"
        )

    def _route_if_small(self, form: BatchFormat, batch: Batch) -> tuple[State, Routed | None]:
        """A tiny batch goes inline, and a large one waits for all ranks' counts."""
        rows, ids, weights = batch
        split, room = self._own_split(len(rows), form), self._metadata.room_for(form, len(rows))
        if self._is_counted and self._choice.wants_placing(len(rows), ids.numel()):
            return State.TO_BE_PLACED, None
        if split is Split.LEVELLED:
            return State.TO_BE_LEVELLED, None
        if room is not None:
            pack_for_all(room, rows, weights, ids)
            return State.INLINE, None
        return State.ROUTED, self._route(form, batch, split, None)

    def _route_again(self, form: BatchFormat, sizes: Sizes, batch: Batch | None) -> Routed | None:
        """Some rank's batch needs all ranks' counts, or was too large to go inline like others'."""
        levelled = self._level(form, sizes, batch) if sizes.state >= State.TO_BE_LEVELLED else None
        if batch is None:
            self._metadata.clear_sizes()
            return None
        if self._split is Split.LEVELLED:
            return self._route(form, batch, Split.LEVELLED, levelled)
        return self._route(form, batch, self._own_split(len(batch.rows), form), None)

    def _route(
        self, form: BatchFormat, batch: Batch, split: Split, levelled: np.ndarray | None
    ) -> Routed:
        _, ids, weights = batch
        chosen = self._choice.choose(form.layer, ids, weights, split, levelled, is_own=True)
        self._own_ids = chosen.ids
        return self._dispatcher.describe(batch, chosen.slots.view(ids.shape), chosen.slot_counts)

    def _level(self, form: BatchFormat, sizes: Sizes, batch: Batch | None) -> np.ndarray | None:
        """Sum the counts, and let experts move for them. Returns this rank's levelled counts."""
        try:
            self._counts.zero_()
            if batch is not None:
                self._counts.copy_(self._choice.count(batch.ids, batch.weights))
        except Exception:  # the others are in these collectives, or will be
            self._sum_counts(form, sizes)
            raise
        own, everyone = self._sum_counts(form, sizes)
        if self._split is None or not self._choice.levels(self._split):
            return None
        self._split, levelled = Split.LEVELLED, self._choice.level(form.layer, everyone)
        rounding = (self._rank + 0.5) / self._world.size
        return (
            None if levelled is None else self._choice.own_part(form.layer, levelled, own, rounding)
        )

    def _sum_counts(self, form: BatchFormat, sizes: Sizes) -> np.ndarray:
        self._world.all_reduce(self._all_counts)
        counts = self._counts.cpu().numpy()
        if sizes.state is State.TO_BE_PLACED:
            self._rebalancer.before_layer(form.layer, counts[1])
        return counts

    def _take_part(
        self, form: BatchFormat, sizes: Sizes, batch: Batch | None, routed: Routed | None
    ) -> Tensor | None:
        """Serve the layer that the ranks have agreed on. Returns as `combine` does."""
        agreement, outputs, self._load.top_k = self._agreement, None, form.top_k
        self._split = self._own_split(sizes.largest_batch, form)
        self._choices = sizes.all_tokens * form.top_k
        try:
            if not sizes.are_routed:
                routed = self._route_again(form, sizes, batch)
                sizes = agreement.propose(State.ROUTED, sizes.key, len(batch.rows) if batch else 0)
            handle = self._dispatcher.prepare(form, sizes, batch, routed)
            if not handle.is_reserved:
                agreement.confirm()
            span = Stopwatch(self._world.device)
            try:
                terms = self._compute(self.layers[form.layer], handle)
                outputs = self._dispatcher.to_return(terms, handle)
            finally:
                output = self._dispatcher.combine(outputs, handle)
            size = form.row_dtype.itemsize
            self._note_exchange(handle.rows, (form.packed_width * size, form.width * size), span)
            return output
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # memory may be what ran out
            agreement.abandon()
            raise

    def _compute(self, layer: Layer, handle: Handle) -> Terms:
        """Those of this rank's experts, for the rows that it is sent."""
        arrived, sizes = Batch(*self._dispatcher.dispatch(handle)), handle.sizes
        if sizes.inline is not None:  # every rank has every token, as with a shared batch
            choice, (rows, ids, weights) = self._choice, arrived
            self._split = choice.rule.split_for(len(rows), ids.numel(), may_read=False)
            chosen = choice.choose(layer.number, ids, weights, self._split)
            first, count = sum(sizes.received[: self._rank]), sizes.received[self._rank]
            self._own_ids = chosen.ids.narrow(0, first * ids.shape[1], count * ids.shape[1])
            return self._compute_terms(layer, arrived, chosen, None)[0]
        stopwatch = self._world.stopwatch(self._rank)
        terms = layer.experts[self._rank].compute(*arrived, sizes.slot_counts)
        self._calls.append(Call(layer.number, sizes.slot_counts, [stopwatch.stop()]))
        return terms

    def _own_split(self, tokens: int, form: BatchFormat) -> Split:
        return self._choice.rule.split_for(tokens, tokens * form.top_k, senders=self._world.size)

    def _lend_layer(self, sizes: Sizes) -> None:
        form = BatchFormat.from_key(sizes.key)
        with autocasting(self._world.device, form.autocast):
            self._take_part(form, sizes, None, None)

    def _lend_until(self, state: State) -> bool:
        """Serve other ranks' layers while they ask for any. Returns whether the pass is counted."""
        while (sizes := self._agreement.next_layer(state)).state >= State.INLINE:
            self._lend_layer(sizes)
        return sizes.state is State.DONE_AND_COUNTED


def _serve_by_handle(
    rows: Tensor,
    ids: Tensor,
    weights: Tensor,
    padded: Tensor | None,
    handle: int,
    layer: int,
    autocast: torch.dtype | None,
) -> Tensor:
    """A layer reads its sizes on the host. As an operator it needs no break in a compiled graph."""
    layers = by_handle[handle]
    with torch.no_grad(), autocasting(rows.device, autocast):  # a compiled graph switches it off
        return layers._serve_eagerly(layers.layers[layer], Batch(rows, ids, weights), padded)


_outside_the_graph = torch.compiler.disable(OwnBatchLayers._serve_eagerly)
_operator = None
if hasattr(torch.Tag, "cudagraph_unsafe"):  # from PyTorch 2.8. Inductor must not capture it
    _operator = torch.library.custom_op(
        "moe_placement::serve_own_batch",
        _serve_by_handle,
        mutates_args=(),
        tags=(torch.Tag.cudagraph_unsafe,),
    )
    _operator.register_fake(lambda rows, *others: rows.new_empty(rows.shape))
