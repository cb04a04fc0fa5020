"""Turning expert ids into slots, given how many each slot is to get.

Slots are numbered rank by rank. A choice that reaches no expert has the id `experts` and goes to
one further slot, called nowhere, so that no step needs a special case for it.

Three experts on two ranks, where expert 0 has a replica on each:

    slot          0  1 | 2  3 | 4 (nowhere)
    expert        0  1 | 0  2 | 3

    ids           0  2  0  0  3  1      a batch's choices
    counts        3  1  1  1            for each expert
    slot counts   2  1  1  1  1         for each slot: here, equal shares
    slots         0  3  0  2  4  1      the first two choices of expert 0 fill slot 0's count
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.nearby import nearby_parts

# A batch is known to all ranks; or to this one; or to this one, which keeps it inside its node.
SHARED, OWN, NEARBY = range(3)
_UNUSED = 2**62  # replicas, among which a slot's equal share is never a whole token


class LayerMap:
    """One layer's slots.

    Attributes:
        expert: that each slot holds, [slots + 1].
    """

    def __init__(self, experts: int, slots: int, device: torch.device) -> None:
        self.has_replicas = slots > experts
        self._columns = [static_tensor((slots + 1,), device) for _ in range(8)]
        self.expert, self._in_expert_order = self._columns[:2]
        self._replicas, self._rotations = self._columns[2:5], self._columns[5:]

    def load(self, columns: Tensor) -> None:
        """Take `columns` [8, slots + 1] from `describe`."""
        for column, values in zip(self._columns, columns, strict=True):
            column.copy_(values)

    def even_counts(self, counts: Tensor, batch: int = SHARED) -> Tensor:
        """Equal shares [slots + 1] of `counts` [experts + 1].

        The n replicas of an expert hold the rotations 0 to n - 1. Adding those before dividing by
        n gives each odd token to one of them, and the remainders are their next rotations. Each
        kind of `batch` has rotations apart, since ranks must keep the shared ones alike.
        """
        tokens = counts.index_select(0, self.expert)
        if not self.has_replicas:
            return tokens
        rotation, replicas = self._rotations[batch], self._replicas[batch]
        tokens += rotation
        torch.remainder(tokens, replicas, out=rotation)
        return tokens // replicas

    def assign(self, ids: Tensor, slot_counts: Tensor) -> Tensor:
        """The slot for each of `ids` [choices], filling `slot_counts` [slots + 1] exactly."""
        slots = self._in_expert_order
        if not self.has_replicas:
            return slots.index_select(0, ids)
        dealt = slots.repeat_interleave(
            slot_counts.index_select(0, slots), output_size=ids.shape[0]
        )
        return dealt.scatter(0, ids.argsort(stable=True), dealt)


def describe(slots: np.ndarray, rank: int, nodes: int) -> np.ndarray:
    """A LayerMap's columns, int64 [8, slots + 1], for one layer's `slots` [ranks, slots].

    Each `rank` deals the odd tokens of its own batches to another replica first.
    """
    expert = np.append(slots, slots.max() + 1)
    in_expert_order = np.argsort(expert, kind="stable")
    is_used = np.ones((3, len(expert)), np.bool_)
    if nodes > 1:
        is_used[NEARBY, :-1] = nearby_parts(slots.ravel(), nodes)[rank * nodes // len(slots)] > 0
    replicas = np.array([np.bincount(expert, row)[expert] for row in is_used], np.int64)
    # An expert's replicas stand side by side in that order, so these differ within each expert.
    places = is_used[:, in_expert_order].cumsum(1)[:, in_expert_order.argsort()] - 1
    rotations = (np.array([[0], [rank], [rank]]) + places) % replicas
    return np.vstack([expert, in_expert_order, np.where(is_used, replicas, _UNUSED), rotations])


def local_slots(ranks: int, slots_per_rank: int) -> np.ndarray:
    """Each slot as each rank sees it, [ranks, slots + 1]: `slots_per_rank` unless it is its own."""
    offset = np.arange(ranks * slots_per_rank + 1) - slots_per_rank * np.arange(ranks)[:, None]
    return np.where((offset >= 0) & (offset < slots_per_rank), offset, slots_per_rank)
