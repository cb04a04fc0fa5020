"""Nodes, and expert groups that stay inside one."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from moe_placement._support.checks import whole_number
from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, refit
from moe_placement.policies.search.peak import Real

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Topology:
    """Consecutive ranks form nodes, and consecutive experts groups. A layer is [ranks, slots]."""

    ranks: int
    experts: int
    nodes: int
    groups: int  # 0 when experts may go anywhere

    @classmethod
    def of(cls, placement: Placement, ranks_per_node: int | None, groups: int | None) -> Topology:
        ranks, experts = placement.num_ranks, placement.num_experts
        nodes = 1
        if ranks_per_node is not None:
            nodes, left_over = divmod(ranks, whole_number("ranks_per_node", ranks_per_node, 1))
            if left_over:
                raise ValueError(f"ranks_per_node={ranks_per_node} does not divide {ranks} ranks")
        if groups is None:
            return cls(ranks, experts, nodes, 0)
        if ranks_per_node is None:
            raise ValueError("expert_groups keeps groups inside nodes, so it needs ranks_per_node")
        if experts % whole_number("expert_groups", groups, 1):
            raise ValueError(f"expert_groups={groups} does not divide {experts} experts")
        if groups % nodes:
            raise ValueError(f"expert_groups={groups} cannot be shared equally by {nodes} nodes")
        if placement.slots_per_rank > experts // nodes:
            raise ValueError(
                f"a node's {experts // nodes} experts cannot fill a rank's "
                f"{placement.slots_per_rank} slots: use fewer spare slots, or no expert_groups"
            )
        return cls(ranks, experts, nodes, groups if nodes > 1 else 0)

    @classmethod
    def nearest(cls, like: Placement, ranks_per_node: int | None, groups: int | None) -> Topology:
        """`of`, for a layout that nobody chose, such as what a failure has left.

        Groups that do not suit it are dropped. The model of time needs equal nodes, so where they
        are unequal each rank stands for a node: most of its traffic does cross nodes.
        """
        ranks = like.num_ranks
        per_node = min(ranks_per_node or ranks, ranks)
        per_node = 1 if ranks % per_node else per_node
        try:
            return cls.of(like, per_node, groups)
        except ValueError as error:
            logger.warning("expert groups may go anywhere until a resize suits them: %s", error)
            return cls.of(like, per_node, None)

    def ranks_per_node_among(self, survivors: list[int]) -> int | None:
        """If these of its ranks still form several equal nodes."""
        per_node = self.ranks // self.nodes
        names = [rank // per_node for rank in survivors]
        sizes = {len(list(run)) for _, run in itertools.groupby(names)}
        is_regular = sizes == {len(names) / len(set(names))} and len(set(names)) > 1
        return sizes.pop() if is_regular and per_node > 1 else None

    def with_groups(self, groups: int) -> Topology:
        """With these, if it has none of its own and they can be shared equally by the nodes."""
        fit = self.nodes > 1 and groups % self.nodes == self.experts % groups == 0
        return dataclasses.replace(self, groups=groups) if fit and not self.groups else self

    def copy_prices(self, layer: np.ndarray, near: float, far: float) -> np.ndarray:
        """The price for each rank to hold each expert next, [ranks, experts].

        It is 0 if the rank does now, `near` if another on its node does, and otherwise `far`.
        `layer` may have EMPTY slots.
        """
        rank, expert = np.nonzero(layer != EMPTY)[0], layer[layer != EMPTY]
        prices = np.full((self.ranks, self.experts), near, Real)
        if self.nodes > 1 and far != near:
            per_node = self.ranks // self.nodes
            on_node = np.zeros((self.nodes, self.experts), dtype=np.bool_)
            on_node[rank // per_node, expert] = True
            prices[~on_node.repeat(per_node, 0)] = far
        prices[rank, expert] = 0
        return prices

    def search_prices(
        self, held: np.ndarray, start: np.ndarray, near: float, far: float
    ) -> np.ndarray:
        """`copy_prices`, but inf outside the node that each group has in `start`."""
        prices = self.copy_prices(held, near, far)
        if self.groups:
            prices[~self.allowed(self.homes(start))] = np.inf
        return prices

    def homes(self, layer: np.ndarray) -> np.ndarray:
        """Each group's node [groups]: the equal sharing that leaves most slots as they are."""
        group = layer.reshape(self.nodes, -1) // (self.experts // self.groups)
        presence = np.stack([np.bincount(row, minlength=self.groups) for row in group], axis=1)
        places = self.groups // self.nodes
        return linear_sum_assignment(presence.repeat(places, axis=1), maximize=True)[1] // places

    def allowed(self, homes: np.ndarray) -> np.ndarray:
        """Where each expert may be, [ranks, experts], given each group's node."""
        node = np.arange(self.ranks) // (self.ranks // self.nodes)
        return node[:, None] == homes.repeat(self.experts // self.groups)

    def confine(self, placement: Placement) -> Placement:
        """The nearest placement that keeps every group inside a node."""
        if not self.groups:
            return placement
        ones = np.ones(self.experts, dtype=np.int64)
        return Placement(
            [refit(layer, ones, ones, self.allowed(self.homes(layer))) for layer in placement.slots]
        )

    def with_groups_at_home(self, layer: np.ndarray, loads: np.ndarray, price: float) -> np.ndarray:
        """`layer` with each group inside a node, and the nodes as level as exchanges repay.

        `loads` [experts] and the `price` of a copy are in units of a rank's mean load.
        """
        slots = self.confine(Placement([layer])).slots[0].copy()
        while True:
            exchanged, fall = self.best_exchange(slots, loads)
            if fall <= 1e-9 + price * 2 * slots.size / self.groups:
                return slots
            slots = exchanged

    def affordable(self, least: np.ndarray, homes: np.ndarray, width: int) -> np.ndarray:
        """`least` [experts], its largest entries lowered until each node has room for its own."""
        ranks_per_node = self.ranks // self.nodes
        least = np.minimum(least, ranks_per_node)
        home = homes.repeat(self.experts // self.groups)
        for node in range(self.nodes):
            for _ in range(least[home == node].sum() - ranks_per_node * width):
                least[np.where(home == node, least, 0).argmax()] -= 1
        return least

    def best_exchange(self, layer: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, float]:
        """`layer` after the exchange of two groups that most lowers the busiest node's load.

        Returns the fall for each rank too, in the units of `loads` [experts].
        """
        homes, group_loads = self.homes(layer), loads.reshape(self.groups, -1).sum(1)
        node_loads = np.bincount(homes, group_loads)
        busiest, best = node_loads.argmax(), (0, 0, 0.0)
        pairs = itertools.product(
            np.flatnonzero(homes == busiest), np.flatnonzero(homes != busiest)
        )
        for leaving, arriving in pairs:
            after, moved = node_loads.copy(), group_loads[leaving] - group_loads[arriving]
            after[busiest] -= moved
            after[homes[arriving]] += moved
            fall = (node_loads[busiest] - after.max()) * self.nodes / self.ranks
            if fall > best[2]:
                best = int(leaving), int(arriving), float(fall)
        return self._exchange(layer, *best[:2], loads), best[2]

    def _exchange(
        self, layer: np.ndarray, first: int, second: int, loads: np.ndarray
    ) -> np.ndarray:
        """`layer` with two groups in each other's slots, hottest expert for hottest."""
        size = self.experts // self.groups
        ours, theirs = (
            group * size + np.argsort(loads[group * size : (group + 1) * size], kind="stable")
            for group in (first, second)
        )
        renamed = np.arange(self.experts)
        renamed[ours], renamed[theirs] = theirs, ours
        return renamed[layer]
