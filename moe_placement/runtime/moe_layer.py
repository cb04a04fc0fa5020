"""One call of an MoE layer: count, place, choose replicas, dispatch, compute and combine.

There is a class for each way in which ranks can hold batches. Both serve a pass as `begin`, a
`serve` for each layer, and then `end` or `fail`.
"""

from __future__ import annotations

import itertools
import logging
import traceback
import weakref
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.coordinator.own_pass import OwnPass
from moe_placement.runtime.coordinator.shared_pass import SharedPass
from moe_placement.runtime.device.static import static_tensor
from moe_placement.runtime.device.timing import Stopwatch, is_capturing, on_device
from moe_placement.runtime.dispatch.all_reduce import AllReduceDispatcher
from moe_placement.runtime.dispatch.all_to_all import AllToAllDispatcher, Routed
from moe_placement.runtime.dispatch.batch import Batch, BatchFormat
from moe_placement.runtime.dispatch.metadata import DispatchMetadata, Sizes, State
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap, LayerMap
from moe_placement.runtime.load.expert_load import ExpertLoad, LayerLoad
from moe_placement.runtime.load.padding import Padding
from moe_placement.runtime.rebalance.pass_times import Call, CountedPass
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.weights.rank_experts import LocalExperts, RankExperts

logger = logging.getLogger(__name__)

_COUNTED, _UNTIMED = 1, 2  # flags that ranks exchange at the end of a shared pass


class Layer(NamedTuple):
    number: int
    experts: dict[int, RankExperts]  # of this process's ranks
    load: LayerLoad
    map: LayerMap


class Parts(NamedTuple):
    """What the layers of a model share."""

    experts: LocalExperts
    load: ExpertLoad
    map: ExpertMap
    choice: ReplicaChoice
    rebalancer: Rebalancer


class MoeLayers(ABC):
    def __init__(self, world: World, parts: Parts) -> None:
        self._world, (experts, self._load, self._map, self._choice, self._rebalancer) = world, parts
        by_layer = zip(itertools.count(), experts, self._load.layers, self._map.layers)
        self.layers = [Layer(*each) for each in by_layer]
        self._calls: list[Call] = []
        self._is_counted = False

    def begin(self, counted: bool, replayed: bool = False) -> None:
        """`replayed` says that a graph has already made the pass."""
        self._calls, self._is_counted = [], counted

    @abstractmethod
    def serve(
        self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Tensor:
        """The experts' output for `rows` [tokens, width]; the next two are [tokens, top_k]."""

    @abstractmethod
    def end(self) -> CountedPass | None:
        """Raises if the outputs cannot be trusted. The pass counts if any rank counts it."""

    @abstractmethod
    def fail(self) -> CountedPass | None:
        """This rank has no pass to finish. Returns as `end` does if other ranks finished theirs."""

    @abstractmethod
    def summon(self) -> None:
        """Bring the other ranks to a roll call."""

    @abstractmethod
    def require_capturable(self) -> None:
        """Raise unless a pass can be recorded, and replayed without Python."""

    def _forget_pass(self) -> None:
        self._load.finish_pass()
        self._choice.restart()


class SharedBatchLayers(MoeLayers):
    """Every rank has the whole batch, as do all ranks that live in one process."""

    def __init__(self, world: World, parts: Parts, agreement: SharedPass) -> None:
        super().__init__(world, parts)
        self._agreement, self._width = agreement, parts.map.placement.slots_per_rank
        self._dispatcher = AllReduceDispatcher(world, self._width)
        self._handle = next(_handles)
        _shared_layers[self._handle] = self

    def begin(self, counted: bool, replayed: bool = False) -> None:
        super().begin(counted)
        self._agreement.begin()
        self._agreement.ran_in_graph = replayed

    def serve(
        self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Tensor:
        if torch.compiler.is_compiling() or is_capturing():
            return self._serve_in_graph(layer, self._count(layer, rows, ids, weights, padding))
        agreement, choice, size = self._agreement, self._choice, ids.numel() / self._world.size
        may_move = choice.wants_placing(len(rows), size)
        is_large = may_move or choice.is_large(len(rows), size)
        batch, counts, shares = None, None, []

        agreement.at_layer(rows)
        with agreement.holding_failures():
            batch = self._count(layer, rows, ids, weights, padding)
            if may_move or choice.wants_levelling(is_large):
                counts = batch.choices.counts.cpu().numpy()
        if may_move:
            proposes = self._is_counted and agreement.failure is None
            self._rebalancer.before_layer(layer.number, counts if proposes else None)
        if batch is not None:
            with agreement.holding_failures():
                shares = self._compute(layer, batch, counts, is_large)
        return self._dispatcher.combine(shares, rows, self._world.all_reduce)

    def end(self) -> CountedPass | None:
        self._load.finish_pass()
        is_untimed = self._agreement.ran_in_graph or not self._calls
        flags = _COUNTED * self._is_counted | _UNTIMED * is_untimed
        flags = self._agreement.end(self._load.checksum, flags)
        return CountedPass(None if flags & _UNTIMED else self._calls) if flags & _COUNTED else None

    def fail(self) -> None:
        self._agreement.fail()
        self._forget_pass()

    def summon(self) -> None:
        """They run the same code, so they come by themselves."""

    def require_capturable(self) -> None:
        if len(set(self._world.devices.values())) > 1:
            raise RuntimeError("a graph cannot span several devices: use torchrun and shared_batch")

    def _count(
        self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Batch:
        choices = layer.load.count(ids, weights, padding)
        if self._agreement.is_distributed:
            layer.load.fingerprint(choices)
        return Batch(rows, weights, choices)

    def _compute(
        self, layer: Layer, batch: Batch, counts: np.ndarray | None, is_large: bool
    ) -> list[Tensor]:
        """The shares of this process's ranks. `counts` are the batch's, if they were read."""
        on_host = None if counts is None else self._choice.level(layer.number, counts)
        if on_host is not None:
            quotas = self._map.upload(on_host)
        else:
            quotas = layer.map.even_quotas(batch.choices.counts)
            if is_large or next(iter(layer.experts.values())).prefers_counts:
                on_host = quotas.cpu().numpy()
        slots = layer.map.assign(batch.choices.ids, quotas).view(batch.weights.shape)

        shares, stopwatches, width = [], [], self._width
        # All inputs leave before any rank computes, so that real devices work at the same time.
        for rank, inputs in self._dispatcher.dispatch(batch.rows, slots, batch.weights).items():
            experts = layer.experts[rank]
            stopwatch = Stopwatch(experts.device)
            with on_device(experts.device):  # Triton kernels run on the current device
                if on_host is None:
                    share = experts.compute_masked(*inputs)
                else:
                    share = experts.compute(*inputs, on_host[rank * width :][:width].tolist())
            stopwatches.append(stopwatch.stop())
            shares.append(share.contiguous())
        first, known = next(iter(layer.experts)) * width, quotas if on_host is None else on_host
        own = known[first : first + len(shares) * width]
        self._calls.append(Call(layer.number, own, stopwatches))
        return shares

    def _serve_in_graph(self, layer: Layer, batch: Batch) -> Tensor:
        rows, weights, choices = batch
        slots = layer.map.assign(choices.ids, layer.map.even_quotas(choices.counts))
        inputs = self._dispatcher.dispatch(rows, slots.view(weights.shape), weights)
        shares = [layer.experts[rank].compute_masked(*inputs[rank]).contiguous() for rank in inputs]
        if torch.compiler.is_compiling():
            self._agreement.ran_in_graph = True
        return self._dispatcher.combine(shares, rows, self._all_reduce_by_operator)

    def _all_reduce_by_operator(self, output: Tensor) -> None:
        if self._agreement.is_distributed:
            _all_reduce_operator(output, self._handle)

    def _all_reduce_in_graph(self, output: Tensor) -> None:
        self._world.keep_for_graphs()
        if not is_capturing():
            self._agreement.at_layer(output)
        self._world.all_reduce(output)


_shared_layers: weakref.WeakValueDictionary[int, SharedBatchLayers] = weakref.WeakValueDictionary()
_handles = itertools.count()


@torch.library.custom_op("moe_placement::sum_over_ranks", mutates_args=["output"])
def _all_reduce_operator(output: Tensor, handle: int) -> None:
    """An operator is opaque to torch.compile, so the graph needs no break around it."""
    _shared_layers[handle]._all_reduce_in_graph(output)


class OwnBatchLayers(MoeLayers):
    """Each rank has a batch of its own, or none."""

    def __init__(
        self, world: ProcessWorld, parts: Parts, agreement: OwnPass, metadata: DispatchMetadata
    ) -> None:
        super().__init__(world, parts)
        self._agreement, self._metadata, self._rank = agreement, metadata, world.rank
        placement = parts.map.placement
        self._dispatcher = AllToAllDispatcher(world, metadata, placement.slots_per_rank)
        # This rank's counts in a layer, and all ranks'.
        self._counts = static_tensor((2, placement.num_experts + 1), world.device)
        self._all_counts = self._counts[1]

    def begin(self, counted: bool, replayed: bool = False) -> None:
        super().begin(counted)
        self._agreement.begin()

    @torch.compiler.disable  # the sizes of the exchange are read on the host
    def serve(
        self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Tensor:
        batch = Batch(rows, weights, layer.load.count(ids, weights, padding))
        form = BatchFormat.of(layer.number, rows, weights)
        key = form.key()
        while True:
            state, routed = self._route_if_small(layer, form, batch)
            sizes = self._agreement.propose(state, key, len(rows))
            if sizes.key == key:
                output = self._take_part(form, sizes, batch, routed)
                assert output is not None
                return output
            self._lend_layer(sizes)

    def end(self) -> CountedPass | None:
        self._load.finish_pass()
        if not self._is_counted:
            self._load.finished.zero_()
        if self._lend_until(State.DONE_AND_COUNTED if self._is_counted else State.DONE):
            self._world.all_reduce(self._load.finished)
            return CountedPass(self._calls)
        return None

    def fail(self) -> CountedPass | None:
        """A request that fails on its own rank harms no other, so theirs go on."""
        if self._agreement.is_open:
            self._is_counted = False
            try:
                return self.end()
            except Exception as error:
                is_news = not isinstance(error, RankError)
                logger.error("a pass of other ranks failed: %s", error, exc_info=is_news)
                self._agreement.abandon()
        self._world.require_intact()
        self._forget_pass()
        return None

    def summon(self) -> None:
        with torch.no_grad():
            self._lend_until(State.SUMMONS)

    def require_capturable(self) -> None:
        raise RuntimeError(
            "ranks with their own batches read the sizes of each exchange on the host, which a "
            "graph cannot replay: capture with shared_batch=True"
        )

    def _route_if_small(
        self, layer: Layer, form: BatchFormat, batch: Batch
    ) -> tuple[State, Routed | None]:
        """A large batch waits for all ranks' counts."""
        choice, tokens, choices = self._choice, len(batch.rows), len(batch.choices.ids)
        if self._is_counted and choice.wants_placing(tokens, choices):
            return State.TO_BE_PLACED, None
        if choice.wants_levelling(choice.is_large(tokens, choices)):
            return State.TO_BE_LEVELLED, None
        room = self._metadata.room_for(form, tokens)
        routed = self._route(layer, batch, layer.map.even_quotas(batch.choices.counts), room)
        return State.ROUTED if room is None else State.INLINE, routed

    def _route(self, layer: Layer, batch: Batch, quotas: Tensor, room: Tensor | None) -> Routed:
        slots = layer.map.assign(batch.choices.ids, quotas).view(batch.weights.shape)
        return self._dispatcher.describe(batch, slots, quotas, room)

    def _route_by_all_counts(
        self, layer: Layer, batch: Batch | None, state: State
    ) -> Routed | None:
        if batch is None:
            self._counts.zero_()
        else:
            self._counts.copy_(batch.choices.counts)
        self._world.all_reduce(self._all_counts)
        own, everyone = self._counts.cpu().numpy()
        if state is State.TO_BE_PLACED:
            self._rebalancer.before_layer(layer.number, everyone)
        levelled = self._choice.level(layer.number, everyone)
        if batch is None:
            self._metadata.clear_sizes()
            return None
        if levelled is None:
            return self._route(layer, batch, layer.map.even_quotas(batch.choices.counts), None)
        rounding = (self._rank + 0.5) / self._world.size
        share = self._map.levellers[layer.number].share(levelled, own, rounding)
        return self._route(layer, batch, self._map.upload(share), None)

    def _take_part(
        self, form: BatchFormat, sizes: Sizes, batch: Batch | None, routed: Routed | None
    ) -> Tensor | None:
        """Serve the layer that the ranks have agreed on. Returns the output for `batch`."""
        layer, agreement, outputs = self.layers[form.layer], self._agreement, None
        try:
            if sizes.state >= State.TO_BE_LEVELLED:
                routed = self._route_by_all_counts(layer, batch, sizes.state)
                sizes = agreement.propose(State.ROUTED, sizes.key, len(batch.rows) if batch else 0)
            handle = self._dispatcher.prepare(form, sizes, routed)
            if not handle.is_reserved:
                agreement.confirm()
            try:
                inputs, stopwatch = self._dispatcher.dispatch(handle), Stopwatch(self._world.device)
                outputs = layer.experts[self._rank].compute(*inputs, sizes.slot_counts)
                self._calls.append(Call(layer.number, sizes.slot_counts, [stopwatch.stop()]))
            finally:
                output = self._dispatcher.combine(outputs, handle)
            return output
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # memory may be what ran out
            agreement.abandon()
            raise

    def _lend_layer(self, sizes: Sizes) -> None:
        form = BatchFormat.from_key(sizes.key)
        with form.autocasting(self._world.device):
            self._take_part(form, sizes, None, None)

    def _lend_until(self, state: State) -> bool:
        """Serve other ranks' layers while they ask for any. Returns whether the pass is counted."""
        while (sizes := self._agreement.next_layer(state)).state >= State.INLINE:
            self._lend_layer(sizes)
        return sizes.state is State.DONE_AND_COUNTED
