"""One rank's slots in one layer, and computing with them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.storage import ExpertStorage


class RankExperts:
    def __init__(self, layer: MoeLayer, storage: ExpertStorage) -> None:
        self.storage = storage
        self.device = next(iter(storage.tensors.values())).device
        self._layer, self._view = layer, layer.view(storage)

    def compute(
        self, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        """Each row's weighted sum over the experts it chose here, [n, width].

        Args:
            rows: [n, width].
            slots: [n, top_k]; a choice that is served elsewhere holds the number of slots.
            weights: [n, top_k].
            counts: how often each slot occurs in `slots`. Knowing it here spares a host sync.
        """
        pairs = sum(counts)
        total = new_sum(rows)
        if pairs:
            ordered, order = slots.reshape(-1).sort(stable=True)
            order = order[:pairs]
            row = order // slots.shape[1]
            outputs = self._layer.run(
                self._view, rows.index_select(0, row), ordered[:pairs], weights.take(order), counts
            )
            total.index_add_(0, row, outputs.to(total.dtype))
        return total.to(rows.dtype)


LocalExperts = Sequence[dict[int, RankExperts]]  # for each layer, those of this process's ranks


def new_sum(rows: Tensor) -> Tensor:
    """Zeros like `rows`, in at least single precision: half precision would round each term."""
    return rows.new_zeros(rows.shape, dtype=torch.promote_types(rows.dtype, torch.float32))
