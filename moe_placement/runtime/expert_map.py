"""The one live placement: which expert each slot holds, and which slots hold each expert.

Slots are numbered rank by rank. A choice that reaches no expert has the id `experts` and goes to
one further slot, called nowhere, so that no step needs a special case for it.

Three experts on two ranks, where expert 0 has a replica on each:

    slot          0  1 | 2  3 | 4 (nowhere)
    expert        0  1 | 0  2 | 3

    ids           0  2  0  0  3  1      a batch's choices
    counts        3  1  1  1            for each expert
    quotas        2  1  1  1  1         for each slot: here, equal shares
    slots         0  3  0  2  4  1      the first two choices of expert 0 fill slot 0's quota
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from moe_placement.levelling import Leveller
from moe_placement.moves import Copy, after_copies
from moe_placement.placement import Placement, keep_slots
from moe_placement.runtime.device.static import static_tensor


class ExpertMap:
    """Every rank makes the same changes, so all have the same map.

    Attributes:
        physical: the experts in the order of the slots in memory. A copy takes whichever slot is
            being vacated, so that order depends on the run's history.
        placement: the same experts on the same ranks, in the order that users and files see.
        target: where the experts are heading.
        is_at_target: whether they are there.
        version: counts the changes of `target`. A plan made from an earlier one is void.
        layers, levellers: `physical` as the device and the host look it up.
    """

    def __init__(
        self, placement: Placement, target: Placement, device: torch.device, first_rotation: int
    ) -> None:
        self.physical = self.placement = placement
        self.target, self.version = target, 0
        self._device, self._first_rotation = device, first_rotation
        size = placement.slots[0].size
        self.layers = [LayerMap(placement.num_experts, size, device) for _ in placement.slots]
        self.levellers = [Leveller(slots) for slots in placement.slots]
        self.reset_rotations()
        self._note_progress()

    def head_for(self, target: Placement) -> None:
        self.target, self.version = target, self.version + 1
        self._note_progress()

    def reorder(self) -> None:
        """Show each expert that is on its target's rank in its target's slot. No bytes move."""
        self.placement = _in_order_of(self.target.slots, self.physical.slots)
        self._note_progress()

    def stay(self, layers: Sequence[int]) -> None:
        """Make what `layers` hold now their target."""
        slots = self.target.slots.copy()
        slots[layers] = self.placement.slots[layers]
        self.head_for(Placement(slots))

    def commit(self, copies: list[Copy]) -> None:
        """Take note that `copies` have been written to their slots."""
        physical, layers = after_copies(self.physical, copies), sorted({c.layer for c in copies})
        shown = self.placement.slots.copy()
        shown[layers] = _in_order_of(self.target.slots[layers], physical.slots[layers]).slots
        self.physical, self.placement = physical, Placement(shown)
        for layer in layers:
            self.levellers[layer] = Leveller(physical.slots[layer])
        self._load(layers)
        self._note_progress()

    def reset_rotations(self) -> None:
        self._load(range(len(self.layers)))

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def _load(self, layers: Sequence[int]) -> None:
        described = [describe(self.physical.slots[i], self._first_rotation) for i in layers]
        for layer, columns in zip(layers, self.upload(np.stack(described)), strict=True):
            self.layers[layer].load(columns)

    def _note_progress(self) -> None:
        self.is_at_target = self.placement == self.target


class LayerMap:
    """One layer's placement. A move rewrites it in place, so compiled passes follow the move."""

    def __init__(self, experts: int, slots: int, device: torch.device) -> None:
        self.has_replicas = slots > experts
        self._columns = [static_tensor((slots + 1,), device) for _ in range(4)]
        self._expert, self._replicas, self._rotation, self._in_expert_order = self._columns

    def load(self, columns: Tensor) -> None:
        """Take `columns` [4, slots + 1] from `describe`."""
        for column, values in zip(self._columns, columns, strict=True):
            column.copy_(values)

    def even_quotas(self, counts: Tensor) -> Tensor:
        """Equal shares [slots + 1] of `counts` [experts + 1].

        The n replicas of an expert hold the rotations 0 to n - 1. Adding those before dividing by
        n gives each odd token to one of them, and the remainders are their next rotations.
        """
        tokens = counts.index_select(0, self._expert)
        if not self.has_replicas:
            return tokens
        tokens += self._rotation
        self._rotation.copy_(tokens % self._replicas)
        return tokens // self._replicas

    def assign(self, ids: Tensor, quotas: Tensor) -> Tensor:
        """The slot for each of `ids` [choices], filling `quotas` [slots + 1] exactly."""
        slots = self._in_expert_order
        if not self.has_replicas:
            return slots.index_select(0, ids)
        dealt = slots.repeat_interleave(quotas.index_select(0, slots), output_size=ids.shape[0])
        return dealt.scatter(0, ids.argsort(stable=True), dealt)


def _in_order_of(order: np.ndarray, held: np.ndarray) -> Placement:
    """`held`, with each expert in the slot that it has in `order`, if it has one on that rank."""
    return keep_slots(Placement(np.sort(held)), Placement(order))


def describe(slots: np.ndarray, first_rotation: int) -> np.ndarray:
    """A LayerMap's columns, int64 [4, slots + 1], for one layer's `slots` [ranks, slots]."""
    expert = np.append(slots, slots.max() + 1)
    in_expert_order = np.argsort(expert, kind="stable")
    replicas = np.bincount(expert)[expert]
    # An expert's replicas stand side by side in that order, so these differ within each expert.
    rotation = (first_rotation + in_expert_order.argsort()) % replicas
    return np.stack([expert, replicas, rotation, in_expert_order])


def local_slots(ranks: int, slots_per_rank: int) -> np.ndarray:
    """Each slot as each rank sees it, [ranks, slots + 1]: `slots_per_rank` unless it is its own."""
    offset = np.arange(ranks * slots_per_rank + 1) - slots_per_rank * np.arange(ranks)[:, None]
    return np.where((offset >= 0) & (offset < slots_per_rank), offset, slots_per_rank)
