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
        self.size = len(next(iter(storage.tensors.values())))
        self._layer, self._view = layer, layer.view(storage)

    @property
    def prefers_counts(self) -> bool:
        return self._layer.prefers_counts(self._view)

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
        if not pairs:
            return torch.zeros_like(rows, memory_format=torch.contiguous_format)
        ordered, order = slots.reshape(-1).sort(stable=True)
        order = order[:pairs]
        row = order // slots.shape[1]
        outputs = self._layer.run(
            self._view, rows.index_select(0, row), ordered[:pairs], weights.take(order), counts
        )
        return sum_by_row(outputs, row, len(rows)).to(rows.dtype)

    def compute_masked(self, rows: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
        """`compute` without the counts: it can be compiled or captured, but does more work."""
        if len(rows) == 0:
            return torch.zeros_like(rows)
        return self._layer.run_masked(self._view, rows, slots, weights, self.size).to(rows.dtype)


LocalExperts = Sequence[dict[int, RankExperts]]  # for each layer, those of this process's ranks


def sum_by_row(terms: Tensor, row_of_term: Tensor, rows: int) -> Tensor:
    """Add `terms` [n, width] into [rows, width], always in the same order.

    `index_add_` would use atomic additions on a GPU, whose rounding varies from run to run.
    """
    if len(terms) == 0:
        return terms.new_zeros((rows, terms.shape[1]))
    ordered, order = row_of_term.sort(stable=True)
    starts = torch.searchsorted(ordered, torch.arange(rows, device=terms.device))
    return torch.embedding_bag(terms, order, starts)[0]
