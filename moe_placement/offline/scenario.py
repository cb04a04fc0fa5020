"""Recorded traffic, on the cluster that it is to be played on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.offline.batches import Batches
from moe_placement.offline.replay import windows_of
from moe_placement.placement import Placement
from moe_placement.policies import Policy
from moe_placement.policies.topology import Topology
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.exchange import Router

# A model with more experts than this, in all its layers, is replayed on no more counts than these.
_LARGE_MODEL, _MOST_COUNTS = 4096, 2**17


@dataclass(frozen=True)
class Scenario:
    """All that a replay, a plan or an answer is worked out from.

    Attributes:
        loads: [steps, layers, experts], of layers that have any load.
        routing: tokens' ids [tokens, layers, top_k] in the order in which they came, if known.
        sizes: the tokens of successive passes. If None, each step is taken for one large pass.
        start: what the ranks hold, or else the experts in order.
        is_held: whether they really hold `start`, so that a plan should stay close to it.
        cost_for: the prices for a number of slots on a rank.
        weighs_copies: whether a plan's copies must be repaid within the trace.
    """

    loads: np.ndarray
    routing: np.ndarray | None
    sizes: list[int] | None
    start: Placement
    is_held: bool
    topology: Topology
    router: Router
    cost_for: Callable[[int], CostModel]
    weighs_copies: bool = False
    seed: int = 0

    @property
    def cost(self) -> CostModel:
        return self.cost_for(self.start.slots_per_rank)

    @property
    def ranks_per_node(self) -> int:
        return self.start.num_ranks // self.topology.nodes

    @property
    def tokens(self) -> float:
        """That the trace has."""
        return float(self.loads.sum()) / self.loads.shape[1] / self.router.top_k

    @property
    def batches(self) -> Batches | None:
        if self.sizes is None:
            return None
        routing = self.routing
        is_sample = routing is not None and len(routing) < 0.99 * self.tokens
        if routing is not None and is_sample and len(routing) < 8 * max(self.sizes):
            routing = None  # every batch would be much the same tokens
        return Batches(self.sizes, self.loads, routing, self.router.top_k, self.seed)

    @property
    def traffic(self) -> Batches | np.ndarray:
        return self.batches or self.loads

    def windows(self, rule: SplitRule) -> Iterator[Passes]:
        return windows_of(self.traffic, rule)

    def controller(self, start: Placement, policy: str | Policy, **options: Any) -> Controller:
        """On these nodes, and for this router."""
        cost = self.cost_for(start.slots_per_rank)
        controller = Controller(
            start, cost, policy, self.seed, ranks_per_node=self.ranks_per_node, **options
        )
        controller.router = self.router
        return controller

    def with_spare_slots(self, spare: int) -> Scenario:
        layers, ranks, _ = self.start.slots.shape
        start = Placement.contiguous(layers, self.start.num_experts, ranks, spare)
        return dataclasses.replace(self, start=self.topology.confine(start), is_held=False)

    def of_layers(self, layers: np.ndarray) -> Scenario:
        routing = None if self.routing is None else self.routing[:, layers]
        start = Placement(self.start.slots[layers])
        return dataclasses.replace(self, loads=self.loads[:, layers], routing=routing, start=start)

    @property
    def affordable_layers(self) -> int:
        """As many as a policy plays through the whole trace in a second or two."""
        layers, experts = self.loads.shape[1:]
        if layers * experts <= _LARGE_MODEL:
            return layers
        return max(4, _MOST_COUNTS // (len(self.traffic) * experts))

    def typical_layers(self, most: int, on: Placement) -> np.ndarray:
        """At most this many, that stand for all: they are as unbalanced `on` that placement."""
        count = self.start.num_layers
        if count <= most:
            return np.arange(count)
        tokens = on.rank_loads(self.loads.sum(0))
        order = np.argsort(tokens.max(1) / tokens.mean(1), kind="stable")
        return np.sort(order[((np.arange(most) + 0.5) * count / most).astype(int)])

    def halves(self) -> tuple[Scenario, Scenario]:
        """The earlier and the later traffic. A single total is both, with batches drawn anew."""
        later = dataclasses.replace(self, seed=self.seed + 2)
        if len(self.loads) == 1:
            return self, later
        loads = np.array_split(self.loads, 2)
        routing: list[Any] = [None, None]
        if self.routing is not None and len(self.routing) > 1:
            cut = round(len(self.routing) * float(loads[0].sum() / max(self.loads.sum(), 1)))
            routing = np.split(self.routing, [min(max(cut, 1), len(self.routing) - 1)])
        return (
            dataclasses.replace(self, loads=loads[0], routing=routing[0]),
            dataclasses.replace(later, loads=loads[1], routing=routing[1]),
        )
