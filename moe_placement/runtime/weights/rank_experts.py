"""One rank's slots in one layer, and computing with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.storage import ExpertStorage


class Terms(NamedTuple):
    """The weighted outputs of a rank's experts, one for each choice that it served."""

    values: Tensor  # [n, width]
    # [n]: the place of each among the batch's choices, token by token. None if all the choices
    # are there in that order, with zeros for those of other ranks.
    places: Tensor | None


class RankExperts:
    def __init__(self, layer: MoeLayer, storage: ExpertStorage) -> None:
        self.storage = storage
        self.device = next(iter(storage.tensors.values())).device
        self.size = len(next(iter(storage.tensors.values())))
        self._layer, self._view = layer, layer.view(storage)

    @property
    def prefers_counts(self) -> bool:
        return self._layer.prefers_counts(self._view)

    def compute(self, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]) -> Terms:
        """The terms of the choices that are served here.

        Args:
            rows: [tokens, width].
            slots: [tokens, top_k]; a choice that is served elsewhere holds the number of slots.
            weights: [tokens, top_k].
            counts: how often each slot occurs in `slots`. Knowing it here spares a host sync.
        """
        ordered, order = slots.reshape(-1).sort(stable=True)
        places = order[: sum(counts)]
        inputs = rows.index_select(0, places // slots.shape[1])
        if not len(places):
            return Terms(inputs, places)
        chosen = ordered[: len(places)], weights.take(places)
        return Terms(self._layer.run(self._view, inputs, *chosen, counts).to(rows.dtype), places)

    def compute_masked(self, rows: Tensor, slots: Tensor, weights: Tensor) -> Terms:
        """`compute` without the counts: it can be compiled or captured, but does more work."""
        if len(rows) == 0:
            return Terms(rows.new_zeros(rows.shape), None)
        values = self._layer.run_masked(self._view, rows, slots, weights, self.size)
        return Terms(values.to(rows.dtype), None)


LocalExperts = Sequence[dict[int, RankExperts]]  # for each layer, those of this process's ranks
