"""What serving a shared batch and serving own batches have in common."""

from __future__ import annotations

import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.device.layer_map import local_slots
from moe_placement.routing.rule import Split
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.timing import Stopwatch, on_device
from moe_placement.runtime.dispatch.batch import Batch
from moe_placement.runtime.dispatch.replica_choice import Chosen, ReplicaChoice
from moe_placement.runtime.load.expert_load import ExpertLoad
from moe_placement.runtime.load.padding import Padding
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.rebalance.pass_times import Call, CountedPass, Exchange
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.weights.rank_experts import RankExperts, Terms
from moe_placement.runtime.weights.takeover import Takeover

# An operator can be given a number, but not an object.
by_handle: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_handles = itertools.count()


class Layer(NamedTuple):
    number: int
    kind: MoeLayer
    experts: dict[int, RankExperts]  # of this process's ranks
    counts: Tensor  # where a graph counts its tokens


class Parts(NamedTuple):
    """What the layers of a model share."""

    takeover: Takeover
    load: ExpertLoad
    choice: ReplicaChoice
    rebalancer: Rebalancer
    exact: bool  # whether each term travels by itself, rather than in its rank's sum


class MoeLayers(ABC):
    def __init__(self, world: World, parts: Parts) -> None:
        self._world, (takeover, self._load, self._choice, self._rebalancer, exact) = world, parts
        each_layer = zip(itertools.count(), takeover.layers, takeover.shards, self._load.layers)
        self.layers = [Layer(*each) for each in each_layer]
        self._width, self._exact = self._choice.rule.width, exact or world.kind != "distributed"
        seen_by = torch.from_numpy(local_slots(world.size, self._width))
        self._seen_by = {
            rank: static_tensor(seen_by[rank].shape, world.device).copy_(seen_by[rank])
            for rank in world.devices
        }
        self._handle, self._calls_made = next(_handles), 0
        by_handle[self._handle] = self
        self._calls: list[Call] = []
        self._split: Split | None = None  # of the pass's latest layer
        self._choices = 0  # of all ranks, in that layer. A replay does not show them
        self._is_counted = False

    def begin(self, counted: bool, replayed: bool = False) -> None:
        """`replayed` says that a graph has already made the pass."""
        self._calls, self._split, self._choices, self._is_counted = [], None, 0, counted

    def serve(
        self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Tensor:
        """The experts' output for `rows` [tokens, width]; the next two are [tokens, top_k]."""
        ids, padded = self._load.read_padding(ids, padding)
        return self._serve(layer, Batch(rows, ids, weights), padded)

    @abstractmethod
    def _serve(self, layer: Layer, batch: Batch, padded: Tensor | None) -> Tensor: ...

    @abstractmethod
    def end(self) -> CountedPass | None:
        """Raises if the outputs cannot be trusted. The pass counts if any rank counts it."""

    @abstractmethod
    def fail(self) -> CountedPass | None:
        """This rank has no pass to finish. Returns as `end` does if other ranks finished theirs."""

    @abstractmethod
    def wake_idle_ranks(self) -> None:
        """Bring the other ranks to a roll call."""

    @abstractmethod
    def require_capturable(self) -> None:
        """Raise unless a pass can be recorded, and replayed without Python."""

    def end_serving(self) -> None:  # noqa: B027
        """Make any check that was left to a later pass. Every rank calls this together."""

    def _forget_pass(self) -> None:
        self._load.forget_pass()
        self._choice.restart()

    def _note_exchange(
        self, rows: Sequence[Sequence[float]], row_bytes: tuple[int, int], span: Stopwatch
    ) -> None:
        """For the latest call."""
        self._calls[-1] = self._calls[-1]._replace(
            exchange=Exchange(rows, row_bytes), span=span.stop()
        )

    def _for_experts(self, layer: Layer, batch: Batch) -> Batch:
        """With the weights that the experts themselves are to apply."""
        if not self._exact:
            return batch
        rows, ids, weights = batch
        return Batch(rows, ids, layer.kind.summing().weights_for_experts(weights, rows.dtype))

    def _inputs_of_ranks(self, batch: Batch, chosen: Chosen) -> dict[int, Batch]:
        """For each rank of this process, on its device: the batch, with its own slots for ids."""
        rows, ids, weights = batch
        slots = chosen.slots.view(ids.shape)
        return {
            rank: Batch(rows.to(to), self._seen_by[rank].take(slots).to(to), weights.to(to))
            for rank, to in self._world.devices.items()
        }

    def _compute_terms(
        self, layer: Layer, batch: Batch, chosen: Chosen, on_host: np.ndarray | None
    ) -> list[Terms]:
        """Those of this process's ranks, in a batch that all ranks have.

        `on_host` has the slot counts, if they are known there.
        """
        prefers_counts = next(iter(layer.experts.values())).prefers_counts
        if on_host is None and prefers_counts and not chosen.slot_counts.is_meta:
            on_host = chosen.slot_counts.cpu().numpy()
        # All inputs leave before any rank computes, so that real devices work at the same time.
        inputs, width = self._inputs_of_ranks(batch, chosen), self._width
        ranks, terms, stopwatches = list(inputs), [], {}
        # Whichever simulated device comes first finds the caches cold, so each does in turn.
        self._calls_made += 1
        first = (self._calls_made // len(self.layers) + layer.number) % len(ranks)
        for rank in ranks[first:] + ranks[:first]:
            experts = layer.experts[rank]
            stopwatch = self._world.stopwatch(rank)
            with on_device(experts.device):  # Triton kernels run on the current device
                if on_host is None:
                    terms.append(experts.compute_masked(*inputs[rank]))
                else:
                    counts = on_host[rank * width :][:width].tolist()
                    terms.append(experts.compute(*inputs[rank], counts))
            stopwatches[rank] = stopwatch.stop()
        known = chosen.slot_counts if on_host is None else on_host
        own = known[ranks[0] * width : (ranks[-1] + 1) * width]
        self._calls.append(Call(layer.number, own, [stopwatches[rank] for rank in ranks]))
        return terms
