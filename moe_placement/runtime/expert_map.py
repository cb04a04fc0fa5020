"""The one live placement: which expert each slot holds, and which slots hold each expert."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.cost import CostModel
from moe_placement.placement import Placement, keep_slots
from moe_placement.policies.moves import Copy, after_copies
from moe_placement.routing.device.candidate_tables import CandidateTables, SharedTables
from moe_placement.routing.device.layer_map import LayerMap, describe
from moe_placement.routing.routes import Routes
from moe_placement.routing.rule import SplitRule


class ExpertMap:
    """Every rank makes the same changes, so all have the same map.

    Attributes:
        physical: the experts in the order of the slots in memory. A copy takes whichever slot is
            being vacated, so that order depends on the run's history.
        placement: the same experts on the same ranks, in the order that users and files see.
        target: where the experts are heading.
        is_at_target: whether they are there.
        version: counts the changes of `target`. A plan made from an earlier one is void.
        layers, candidates, shared, hot_from: `physical` as the device looks it up.
        routes: the same for the host.
    """

    def __init__(
        self,
        placement: Placement,
        target: Placement,
        rule: SplitRule,
        device: torch.device,
        rank: int,
    ) -> None:
        self.physical = self.placement = placement
        self.target, self.version = target, 0
        self._device = device
        self._rank = rank
        self._nodes = rule.model.nodes
        self._ordered_for = -1
        experts, (layers, ranks, width) = placement.num_experts, placement.slots.shape
        self.shared = SharedTables(experts, ranks, width, device)
        self.layers = [LayerMap(experts, ranks * width, device) for _ in range(layers)]
        self.candidates = [CandidateTables(self.shared) for _ in range(layers)]
        self.hot_from = static_tensor((layers, experts + 1), device)
        self.routes, self._cost = Routes.of(placement.slots, rule), rule.cost
        self.set_hot_from(self.routes.hot_from)
        self.reload()
        self._note_progress()

    def head_for(self, target: Placement) -> None:
        self.target, self.version = target, self.version + 1
        self._note_progress()

    def reorder(self) -> None:
        """Show each expert that is on its target's rank in its target's slot. No bytes move."""
        if self._ordered_for != self.version:
            self.placement = _in_order_of(self.target.slots, self.physical.slots)
            self._ordered_for = self.version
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
        self.routes = self.routes.updated(physical.slots, self._cost)
        self._load(layers)
        self._note_progress()

    def set_cost(self, cost: CostModel) -> None:
        """The ranks' speeds decide which replicas are primary."""
        before, self._cost = self.routes.layers[0], cost
        self.routes = self.routes.updated(self.physical.slots, cost)
        if self.routes.layers[0] is not before:
            self.reload()

    def set_hot_from(self, hot_from: np.ndarray) -> None:
        self.routes = self.routes._replace(hot_from=hot_from)
        self.hot_from[:, :-1] = self.upload(hot_from)

    def reload(self) -> None:
        """Write all tables afresh, which also resets the rotations."""
        self.shared.load(self.upload(self.routes.layers[0].times))
        self._load(range(len(self.layers)))

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def _load(self, layers: Sequence[int]) -> None:
        columns = np.stack(
            [describe(self.physical.slots[i], self._rank, self._nodes) for i in layers]
        )
        choices = np.stack([self.routes.layers[i].choices for i in layers])
        both = self.upload(np.append(columns, choices)).split([columns.size, choices.size])
        by_layer = zip(
            layers, both[0].view(columns.shape), both[1].view(choices.shape), strict=True
        )
        for layer, of_slots, of_experts in by_layer:
            self.layers[layer].load(of_slots)
            self.candidates[layer].load(of_experts)

    def _note_progress(self) -> None:
        self.is_at_target = self.placement == self.target


def _in_order_of(order: np.ndarray, held: np.ndarray) -> Placement:
    """`held`, with each expert in the slot that it has in `order`, if it has one on that rank."""
    return keep_slots(Placement(np.sort(held)), Placement(order))
