"""Every rank has the whole batch, as do all ranks that live in one process."""

from __future__ import annotations

import torch
from torch import Tensor

from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.shared_pass import SharedPass
from moe_placement.runtime.device.timing import is_capturing
from moe_placement.runtime.dispatch.batch import Batch
from moe_placement.runtime.load.expert_load import add_counts
from moe_placement.runtime.moe_layer.layers import Layer, MoeLayers, Parts, by_handle
from moe_placement.runtime.rebalance.pass_times import CountedPass
from moe_placement.splitting import Split

_COUNTED, _UNTIMED = 1, 2  # flags that ranks exchange at the end of a pass


class SharedBatchLayers(MoeLayers):
    def __init__(self, world: World, parts: Parts, agreement: SharedPass) -> None:
        super().__init__(world, parts)
        self._agreement, self._dispatcher = agreement, self._to_each_rank

    def begin(self, counted: bool, replayed: bool = False) -> None:
        super().begin(counted)
        self._agreement.begin()
        self._agreement.ran_in_graph = replayed

    def _serve(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        if torch.compiler.is_compiling() or is_capturing():
            return self._serve_in_graph(layer, batch, padded)
        (rows, ids, weights), agreement, choice = batch, self._agreement, self._choice
        tokens, choices_per_rank = len(rows), ids.numel() / self._world.size
        self._split = split = choice.rule.split_for(tokens, ids.numel())
        may_move, counts, shares = choice.wants_placing(tokens, choices_per_rank), None, []

        agreement.at_layer(rows)
        if may_move or split is Split.LEVELLED:
            with agreement.holding_failures():
                counts = choice.count(ids, weights).cpu().numpy()
        if may_move:
            agreement.meet()
            proposes = self._is_counted and agreement.failure is None
            self._rebalancer.before_layer(layer.number, counts if proposes else None)
        with agreement.holding_failures():
            quotas = None
            if counts is not None and choice.levels(split):
                self._split, quotas = Split.LEVELLED, choice.level(layer.number, counts)
            chosen = choice.choose(layer.number, ids, weights, self._split, quotas)
            self._load.note(layer.number, chosen.ids, padded)
            if quotas is None and (may_move or choice.rule.is_large(tokens, choices_per_rank)):
                quotas = chosen.quotas.cpu().numpy()
            shares = self._compute_shares(layer, batch, chosen, quotas)
        agreement.meet()
        return self._dispatcher.combine(shares, rows, self._world.all_reduce)

    def end(self) -> CountedPass | None:
        self._load.finish_pass()
        is_untimed = self._agreement.ran_in_graph or not self._calls
        flags = _COUNTED * self._is_counted | _UNTIMED * is_untimed
        flags = self._agreement.end(self._load.checksum, flags)
        calls = None if flags & _UNTIMED else self._calls
        return CountedPass(calls, self._split) if flags & _COUNTED else None

    def fail(self) -> None:
        self._agreement.fail()
        self._forget_pass()

    def summon(self) -> None:
        """They run the same code, so they come by themselves."""

    def require_capturable(self) -> None:
        if len(set(self._world.devices.values())) > 1:
            raise RuntimeError("a graph cannot span several devices: use torchrun and shared_batch")

    def end_serving(self) -> None:
        self._agreement.end_serving()

    def _serve_in_graph(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor:
        rows, ids, weights = batch
        split = self._choice.first_rule.split_for(rows.shape[0], ids.numel(), may_read=False)
        chosen = self._choice.choose(layer.number, ids, weights, split)
        add_counts(layer.counts, chosen.ids, padded)
        inputs = self._dispatcher.dispatch(rows, chosen.slots.view(ids.shape), weights)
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
            self._agreement.meet()
        self._world.all_reduce(output)


@torch.library.custom_op("moe_placement::sum_over_ranks", mutates_args=["output"])
def _all_reduce_operator(output: Tensor, handle: int) -> None:
    """An operator is opaque to torch.compile, so the graph needs no break around it."""
    by_handle[handle]._all_reduce_in_graph(output)
