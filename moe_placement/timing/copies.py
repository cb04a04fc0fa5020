"""How long copying experts stalls serving."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import held_in


class Links(NamedTuple):
    """The seconds for which some copies keep each rank's links busy, each [ranks]."""

    receiving: np.ndarray
    sending: np.ndarray

    @classmethod
    def of(
        cls, cost: CostModel, before: np.ndarray, copies: np.ndarray, ranks_per_node: int | None
    ) -> Links:
        """`copies` [n, 3] has a layer, a rank and an expert; `before` is [layers, ranks, slots].

        An expert comes from its holders on the same node if it has any. They share the sending.
        """
        layer, rank, expert = copies.T
        ranks = before.shape[1]
        holds = (before[layer] == expert[:, None, None]).any(2)
        node = np.arange(ranks) // (ranks_per_node or ranks)
        near = holds & (node == node[rank, None])
        is_near = near.any(1)
        far_price = cost.seconds_per_cross_node_copy or cost.seconds_per_copy
        prices = np.where(is_near, cost.seconds_per_copy, far_price)
        sources = np.where(is_near[:, None], near, holds)
        return cls(np.bincount(rank, prices, ranks), prices / sources.sum(1) @ sources)

    def seconds(self, cost: CostModel) -> float:
        if cost.parallel_copies:
            return float(max(self.receiving.max(), self.sending.max()))
        return float(self.receiving.sum())


def move_seconds(
    cost: CostModel, before: np.ndarray, after: np.ndarray, ranks_per_node: int | None = None
) -> float:
    """The modelled stall for going from one array [layers, ranks, slots] to another."""
    return Links.of(cost, before, copies_between(before, after), ranks_per_node).seconds(cost)


def copies_between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A layer, a rank and an expert for each, [n, 3]. An engine may hold an expert twice."""
    arrives = ~held_in(after, before)
    return np.unique(np.column_stack([np.argwhere(arrives)[:, :2], after[arrives]]), axis=0)
