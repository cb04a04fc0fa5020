"""The one decision loop behind live serving, replay and the engine plugins."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import checked_loads, whole_number
from moe_placement.cost import CostModel
from moe_placement.formats.migrations import upgraded_policy
from moe_placement.placement import Placement, held_in, keep_slots, require_same_layout
from moe_placement.policies import Policy, Window, resizing
from moe_placement.policies.base import Batch, LayerPolicy
from moe_placement.policies.fixed import Fixed
from moe_placement.policies.guarded import Guarded, fair_share
from moe_placement.policies.load_first import GuardedLoadFirst
from moe_placement.policies.moves import limit_copies
from moe_placement.policies.paper import Paper
from moe_placement.policies.periodic import Periodic
from moe_placement.policies.topology import Topology
from moe_placement.routing.batch_mix import BatchMix, Traffic
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.exchange import Router
from moe_placement.timing.model import TimeModel

POLICY_NAMES = ("guarded", "paper", "periodic", "fixed")


class Controller:
    """Turns each window's token counts into the next placement.

    Decisions depend only on the arguments and the loads, and a controller can be pickled.

    Args:
        placement: what the ranks hold at the start.
        cost: the prices that moves are weighed with.
        policy: "guarded", "paper", "periodic", "fixed", or an object with a `plan(window)` method.
        seed: draws the rounding thresholds.
        ranks_per_node: consecutive ranks that share a node, for the prices of what crosses nodes.
        expert_groups: equal runs of consecutive experts, each to be kept inside one node.
        max_copies_per_step: a cap on one step's copies, over all layers.
        load_first: whether the loads given to `step` are yet to be served, as in the paper.
    """

    router = Router()  # not public: the runtime, the plugins and the commands say what they know

    def __init__(
        self,
        placement: Placement,
        cost: CostModel,
        policy: str | Policy = "guarded",
        seed: int = 0,
        *,
        ranks_per_node: int | None = None,
        expert_groups: int | None = None,
        max_copies_per_step: int | None = None,
        load_first: bool = False,
    ) -> None:
        require_same_layout(placement, placement)
        if max_copies_per_step is not None:
            whole_number("max_copies_per_step", max_copies_per_step, 0)
        topology = Topology.of(placement, ranks_per_node, expert_groups)
        self._placement, self._nodes = placement, topology.nodes
        # As they were asked for. A resize may suspend them, and a later one bring them back.
        self._ranks_per_node, self._expert_groups = ranks_per_node, expert_groups
        self._lost_experts: list[list[int]] = [[] for _ in placement.slots]
        self.cost = cost
        self._max_copies, self._load_first = max_copies_per_step, bool(load_first)
        seed = whole_number("seed", seed, 0)
        self._policy = _build_policy(
            policy, placement, seed, topology, max_copies_per_step, self._load_first
        )

    @property
    def placement(self) -> Placement:
        """The current placement. Assign to it when something else has moved the experts."""
        return self._placement

    @placement.setter
    def placement(self, placement: Placement) -> None:
        require_same_layout(placement, self._placement)
        self._placement = placement

    @property
    def cost(self) -> CostModel:
        """The current prices. Assign to it when they change."""
        return self._cost

    @cost.setter
    def cost(self, cost: CostModel) -> None:
        if not isinstance(cost, CostModel):
            raise TypeError(f"cost must be a CostModel, got {type(cost).__name__}")
        cost.speeds(self._placement.num_ranks)  # raises unless there is one for each rank
        self._cost = cost

    @property
    def lost_experts(self) -> list[list[int]]:
        """Each layer's experts that no survivor of the last resize held. Load them from storage."""
        return [list(layer) for layer in self._lost_experts]

    def step(self, loads: ArrayLike, *, passes: int = 1) -> Placement:
        """Take one window's counts [layers, experts] and return the placement for the next.

        With `load_first`, it is the placement on which to serve these same counts.
        `passes` is the number of forward passes in the window; only `seconds_per_replica` needs it.
        Experts that stay on a rank keep their slot. Bad loads raise and change nothing.
        """
        current = self._placement
        counts = checked_loads(loads, (current.num_layers, current.num_experts))
        passes = whole_number("passes", passes, 1)
        if not (self._load_first and isinstance(self._policy, LayerPolicy)):
            mix = BatchMix.of_total(counts, passes, self._cost)
            return self.close_window(Traffic(counts, passes, mix))
        slots, copies = current.slots.copy(), 0
        for layer, row in enumerate(counts):
            placed = self.place_layer(layer, row, slots[layer], copies)
            if placed is not None:
                copies += int((~held_in(placed, slots[layer])).sum())
                slots[layer] = placed
        self.learn(counts)
        if copies:
            self._placement = keep_slots(Placement(slots), current)
        return self._placement

    def resized(
        self,
        ranks: int,
        *,
        slots_per_rank: int | None = None,
        survivors: Iterable[int] | None = None,
    ) -> Controller:
        """A controller for another number of ranks or slots, which knows all that this one does.

        Its placement has the least time that few copies can reach. This one stays as it is.

        Args:
            slots_per_rank: by default as many as now.
            survivors: the present ranks that remain, by default the first ones. They become the
                ranks 0, 1 and so on, and any further ranks start empty.
        """
        old, ranks = self._placement, whole_number("ranks", ranks, 1)
        width = old.slots_per_rank if slots_per_rank is None else slots_per_rank
        kept = _checked_survivors(survivors, old.num_ranks, ranks)
        speeds = np.append(self._cost.speeds(old.num_ranks)[kept], np.ones(ranks - len(kept)))
        nodes = Topology(old.num_ranks, old.num_experts, self._nodes, 0)
        new = self.resized_to(
            resizing.held_by(old, kept, ranks),
            whole_number("slots_per_rank", width, 1),
            dataclasses.replace(self._cost, rank_speeds=speeds.tolist()),
            (len(kept) == ranks and nodes.ranks_per_node_among(kept)) or self._ranks_per_node,
            self._expert_groups,
        )
        new._ranks_per_node = self._ranks_per_node
        return new

    # The next six serve the runtime, the engine plugins and replay. They are not public.

    def resized_to(
        self,
        held: np.ndarray,
        width: int,
        cost: CostModel,
        ranks_per_node: int | None,
        expert_groups: int | None,
    ) -> Controller:
        """`resized`, for one who knows the new nodes, and what each rank has `held` until now.

        That is [layers, ranks, slots], with -1 in an empty slot.
        """
        (layers, ranks, _), experts = held.shape, self._placement.num_experts
        resizing.require_room(experts, ranks, width)
        new = copy.copy(self)
        new._placement = Placement.contiguous(layers, experts, ranks, ranks * width - experts)
        topology = Topology.nearest(new._placement, ranks_per_node, expert_groups)
        new._nodes, new._expert_groups, new.cost = topology.nodes, expert_groups, cost
        new._ranks_per_node = ranks_per_node
        new._lost_experts = resizing.lost_experts(held, experts)

        policy, rule = self._policy, new.split_rule()
        expected = policy.expected(rule) if isinstance(policy, Guarded) else None
        new._placement = resizing.replanned(held, width, expected, topology, rule.model)
        if isinstance(policy, Guarded):
            new._policy = policy.resized(new._placement, topology, self._max_copies)
        elif isinstance(policy, Paper):
            new._policy = policy.resized(new._placement)
        elif isinstance(policy, Periodic):
            new._policy = copy.copy(policy)
        return new

    def take_in(self, traffic: Traffic) -> None:
        """Learn from `traffic` without planning, if the policy keeps a forecast."""
        if isinstance(self._policy, Guarded):
            self._policy.take_in(np.asarray(traffic.loads, np.float64), traffic.mix)

    def place_layer(
        self,
        layer: int,
        loads: np.ndarray,
        slots: np.ndarray,
        copies: int,
        *,
        is_levelled: bool = False,
    ) -> np.ndarray | None:
        """The slots [ranks, slots] to serve `loads` [experts] on, or None to keep `slots`.

        Earlier layers of this step have made `copies`. The order within a rank means nothing.
        """
        if not loads.any():
            return None
        held, share = np.sort(slots), slots.size
        budget = share if self._max_copies is None else max(0, self._max_copies - copies)
        if self._max_copies is not None:
            share = fair_share(budget, self._placement.num_layers - layer)
        batch = Batch(layer, loads, held, self.split_rule().model, share, is_levelled)
        placed = cast(LayerPolicy, self._policy).place(batch)
        if placed is held or np.array_equal(np.sort(placed), held):
            return None
        if self._max_copies is not None:  # the floors may have forced more
            placed = limit_copies(Placement([held]), Placement([placed]), budget).slots[0]
        return placed

    def learn(self, counts: np.ndarray) -> None:
        """Take the counts [layers, experts] of all that `place_layer` was given in a pass."""
        cast(LayerPolicy, self._policy).learn(counts, self._cost)

    def close_window(self, traffic: Traffic) -> Placement:
        """The placement for the next window, after one that has been served."""
        current, loads = self._placement, np.asarray(traffic.loads, dtype=np.float64)
        proposal = self._policy.plan(
            Window(
                loads, max(traffic.passes, 1), current, self._cost, traffic.mix, self.split_rule()
            )
        )
        if not isinstance(proposal, Placement):
            raise TypeError(f"a policy must return a Placement, got {type(proposal).__name__}")
        if proposal is not current:
            require_same_layout(proposal, current)
            if self._max_copies is not None:
                proposal = limit_copies(current, proposal, self._max_copies)
            self._placement = keep_slots(proposal, current)
        return self._placement

    def split_rule(self, setting: str = "auto") -> SplitRule:
        placement = self._placement
        model = TimeModel(self._cost, placement.num_ranks, self._nodes, self.router)
        return SplitRule(setting, model, placement.slots_per_rank, placement.num_experts)

    def state_dict(self) -> dict[str, np.ndarray]:
        """Everything that later decisions depend on, other than the constructor's arguments."""
        memory = self._policy.state_dict() if hasattr(self._policy, "state_dict") else {}
        return {"slots": self._placement.slots} | {f"policy.{k}": v for k, v in memory.items()}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """Resume from the `state_dict()` of a controller built with the same arguments."""
        if "slots" not in state:
            raise ValueError("the controller's state needs an array 'slots'")
        placement = Placement(state["slots"])
        require_same_layout(placement, self._placement)
        self._load_policy(
            {key.removeprefix("policy."): state[key] for key in state if key != "slots"}
        )
        self._placement = placement

    def _load_policy(self, memory: dict[str, np.ndarray]) -> None:
        if isinstance(self._policy, Guarded):
            memory = upgraded_policy(memory, self._policy.afresh(self._placement).state_dict())
        if hasattr(self._policy, "load_state_dict"):
            self._policy.load_state_dict(memory)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """An earlier release's policy comes back with that release's parts, so it is rebuilt."""
        vars(self).update({"_load_first": False, "_nodes": 1} | attributes)
        placement, groups = self._placement, 0
        if isinstance(pickled := self._policy, Guarded):
            self._nodes, groups = pickled._topology.nodes, pickled._topology.groups
            if "_nodes" not in attributes:
                self._policy = pickled.afresh(placement)
                self._load_policy(pickled.state_dict())
        if "_lost_experts" not in attributes:
            self._lost_experts = [[] for _ in placement.slots]
            self._ranks_per_node = placement.num_ranks // self._nodes if self._nodes > 1 else None
            self._expert_groups = groups or None


def _checked_survivors(survivors: Iterable[int] | None, old_ranks: int, ranks: int) -> list[int]:
    if survivors is None:
        return list(range(min(old_ranks, ranks)))
    kept = [whole_number("a survivor", rank, 0) for rank in survivors]
    if len(set(kept)) < len(kept) or max(kept, default=0) >= old_ranks:
        raise ValueError(f"survivors must be different ranks from 0 to {old_ranks - 1}, got {kept}")
    if len(kept) > ranks:
        raise ValueError(f"{len(kept)} survivors are more than the {ranks} ranks")
    return kept


def _build_policy(
    policy: str | Policy,
    start: Placement,
    seed: int,
    topology: Topology,
    max_copies: int | None,
    load_first: bool,
) -> Policy:
    if topology.groups and policy not in ("guarded", "fixed"):
        raise ValueError("expert_groups needs the guarded policy; the others ignore nodes")
    if not isinstance(policy, str):
        if not callable(getattr(policy, "plan", None)):
            raise TypeError(f"policy {policy!r} is not a name and has no plan(window) method")
        return policy
    if policy not in POLICY_NAMES:
        raise ValueError(f"unknown policy {policy!r}; choose from {', '.join(POLICY_NAMES)}")
    if policy == "guarded":
        return (GuardedLoadFirst if load_first else Guarded)(start, seed, topology, max_copies)
    if policy == "paper":
        return Paper(start, seed)
    return Periodic() if policy == "periodic" else Fixed()
