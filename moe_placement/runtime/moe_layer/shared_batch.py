"""Every rank has the whole batch, as do all ranks that live in one process.

One token that chose experts 1 and 2, with weights a and b:

    rank                   0                 1
    holds                  experts 0, 1      experts 0, 2
    computes the terms     a * E1, 0         0, b * E2
    after the all-reduce   a * E1, b * E2    the same

Each rank then adds them up. Nothing crosses to the host, so a pass can be compiled or captured
whole. Mostly zeros travel, though, so outside a graph a large batch goes by `TokenOwners`.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from moe_placement.routing.rule import Split
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.shared_pass import SharedPass
from moe_placement.runtime.device.timing import Stopwatch, is_capturing, is_in_graph
from moe_placement.runtime.dispatch.batch import Batch
from moe_placement.runtime.dispatch.replica_choice import Chosen
from moe_placement.runtime.dispatch.terms import laid_out, sum_by_token
from moe_placement.runtime.dispatch.token_owners import TokenOwners
from moe_placement.runtime.load.expert_load import add_counts
from moe_placement.runtime.moe_layer.layers import Layer, MoeLayers, Parts, by_handle
from moe_placement.runtime.rebalance.pass_times import CountedPass
from moe_placement.runtime.weights.rank_experts import Terms

# Ranks exchange two flags at the end of a pass, and the batch's choices in the bits above them.
_COUNTED, _UNTIMED, _CHOICE = 1, 2, 4
# Terms of more bytes than this take longer to all-reduce than sizes take to read on the host.
_MOST_REDUCED = {"cpu": 2**19, "cuda": 2**24}


class _Way(NamedTuple):
    """How a batch is served. It depends on its shape and the prices alone, so ranks agree."""

    shape: tuple[int, ...]  # of its terms
    dtype: torch.dtype
    split: Split
    may_move: bool  # experts, before they run
    by_owners: bool
    reads_counts: bool  # on the host, which spares the experts the other ranks' choices


class SharedBatchLayers(MoeLayers):
    def __init__(self, world: World, parts: Parts, agreement: SharedPass) -> None:
        super().__init__(world, parts)
        self._agreement = agreement
        self._way: _Way | None = None  # of the pass's latest layer, which the next usually shares

    def begin(self, counted: bool, replayed: bool = False) -> None:
        super().begin(counted)
        self._agreement.begin()
        self._agreement.ran_in_graph, self._way = replayed, None

    def _serve(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        self._choices = batch.ids.numel()
        if is_in_graph():
            return self._serve_in_graph(layer, batch, padded)
        way, agreement, owners, summand = self._way_for(batch), self._agreement, None, None
        agreement.at_layer(way.shape, way.dtype)
        counts, span = self._count_and_place(layer, batch, way), None
        with agreement.holding_failures():
            chosen, slot_counts = self._choose(layer, batch, way, counts)
            self._load.note(layer.number, chosen.ids, padded)
            span = Stopwatch(self._world.device) if agreement.is_distributed else None
            terms = self._compute_terms(layer, self._for_experts(layer, batch), chosen, slot_counts)
            if way.by_owners:
                served_by = chosen.slots.view(batch.ids.shape) // self._width
                owners = TokenOwners(cast(ProcessWorld, self._world), batch, served_by, *terms)
            else:
                summand = self._summand(terms, batch)
        if way.by_owners:
            output = self._through_owners(layer, owners)
        else:
            output = self._by_all_reduce(layer, batch, summand)
        if span and agreement.failure is None:  # each rank sums an equal part, and hands that round
            rows = [[len(batch.rows) / self._world.size] * self._world.size] * 4
            size = (
                way.shape[2]
                * way.dtype.itemsize
                * (way.shape[1] if self._exact and not way.by_owners else 1)
            )
            self._note_exchange(rows, (size, size), span)
        # After a failure the pass goes on with zeros, and raises at its end.
        return batch.rows.new_zeros(batch.rows.shape) if output is None else output

    def end(self) -> CountedPass | None:
        self._load.finish_pass()
        is_untimed = self._agreement.ran_in_graph or not self._calls
        flags = _COUNTED * self._is_counted | _UNTIMED * is_untimed | _CHOICE * self._choices
        flags = self._agreement.end(self._load.checksum, flags)
        calls = None if flags & _UNTIMED else self._calls
        return CountedPass(calls, self._split, flags // _CHOICE) if flags & _COUNTED else None

    def fail(self) -> None:
        self._agreement.fail()
        self._forget_pass()

    def wake_idle_ranks(self) -> None:
        """They run the same code, so they come by themselves."""

    def require_capturable(self) -> None:
        if len(set(self._world.devices.values())) > 1:
            raise RuntimeError("a graph cannot span several devices: use torchrun and shared_batch")

    def end_serving(self) -> None:
        self._agreement.end_serving()

    def _way_for(self, batch: Batch) -> _Way:
        rows, (tokens, top_k) = batch.rows, batch.ids.shape
        shape = tokens, top_k, rows.shape[1]
        if self._way is None or self._way[:2] != (shape, rows.dtype):
            rule, per_rank = self._choice.rule, tokens * top_k / self._world.size
            may_move = self._choice.wants_placing(tokens, per_rank)
            travels = self._exact and self._agreement.is_distributed and top_k > 1
            by_owners = travels and top_k * rows.nbytes > _MOST_REDUCED[self._world.device.type]
            reads = may_move or by_owners or rule.is_large(tokens, per_rank)
            split = rule.split_for(tokens, tokens * top_k)
            self._way = _Way(shape, rows.dtype, split, may_move, by_owners, reads)
        return self._way

    def _count_and_place(self, layer: Layer, batch: Batch, way: _Way) -> np.ndarray | None:
        """Each expert's tokens [experts + 1], if the batch is worth reading them for."""
        agreement, counts = self._agreement, None
        if way.may_move or way.split is Split.LEVELLED:
            with agreement.holding_failures():
                counts = self._choice.count(batch.ids, batch.weights).cpu().numpy()
        if way.may_move:
            agreement.meet()
            proposes = self._is_counted and agreement.failure is None
            self._rebalancer.before_layer(layer.number, counts if proposes else None)
        return counts

    def _choose(
        self, layer: Layer, batch: Batch, way: _Way, counts: np.ndarray | None
    ) -> tuple[Chosen, np.ndarray | None]:
        """Where the choices go, and the slot counts if those are to be on the host."""
        self._split, slot_counts = way.split, None
        if counts is not None and self._choice.levels(way.split):
            self._split, slot_counts = Split.LEVELLED, self._choice.level(layer.number, counts)
        chosen = self._choice.choose(
            layer.number, batch.ids, batch.weights, self._split, slot_counts
        )
        if slot_counts is None and (way.reads_counts or counts is not None):
            slot_counts = chosen.slot_counts.cpu().numpy()
        return chosen, slot_counts

    def _by_all_reduce(self, layer: Layer, batch: Batch, summand: Tensor | None) -> Tensor | None:
        if summand is None:
            rows, ids, _ = batch
            summand = rows.new_zeros((*ids.shape, rows.shape[1]) if self._exact else rows.shape)
        self._agreement.meet()
        self._world.all_reduce(summand)
        with self._agreement.holding_failures():
            return self._output(layer, summand, batch)
        return None

    def _through_owners(self, layer: Layer, owners: TokenOwners | None) -> Tensor | None:
        if self._agreement.all_are_ready(owners.key if owners else 0) and owners:
            with self._agreement.holding_failures():
                return owners.combine(layer.kind.summing())
        return None

    def _summand(self, terms: list[Terms], batch: Batch) -> Tensor:
        """This process's part of the all-reduce."""
        if self._exact:
            return laid_out(terms, batch.ids.shape, batch.rows.device)
        return sum_by_token(terms[0], batch.ids.shape)

    def _output(self, layer: Layer, total: Tensor, batch: Batch) -> Tensor:
        return layer.kind.summing().add(total, batch.ids, batch.weights) if self._exact else total

    def _serve_in_graph(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        rows, ids, weights = batch
        split = self._choice.first_rule.split_for(rows.shape[0], ids.numel(), may_read=False)
        chosen = self._choice.choose(layer.number, ids, weights, split)
        add_counts(layer.counts, chosen.ids, padded)
        inputs = self._inputs_of_ranks(self._for_experts(layer, batch), chosen)
        terms = [layer.experts[rank].compute_masked(*inputs[rank]) for rank in inputs]
        if torch.compiler.is_compiling():
            self._agreement.ran_in_graph = True
        summand = self._summand(terms, batch)
        if self._agreement.is_distributed:
            _all_reduce_operator(summand, self._handle)
        return self._output(layer, summand, batch)

    def _all_reduce_in_graph(self, output: Tensor) -> None:
        self._world.keep_for_graphs()
        if not is_capturing():
            self._agreement.at_layer(output.shape, output.dtype)
            self._agreement.meet()
        self._world.all_reduce(output)


@torch.library.custom_op("moe_placement::sum_over_ranks", mutates_args=["output"])
def _all_reduce_operator(output: Tensor, handle: int) -> None:
    """An operator is opaque to torch.compile, so the graph needs no break around it."""
    by_handle[handle]._all_reduce_in_graph(output)
