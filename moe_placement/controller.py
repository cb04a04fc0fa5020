"""The one decision loop behind live serving, replay and the engine plugins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._checks import checked_loads, whole_number
from moe_placement.cost import CostModel
from moe_placement.placement import Placement, keep_slots, require_same_layout
from moe_placement.policies import Policy, Window
from moe_placement.policies.fixed import Fixed

POLICY_NAMES = ("guarded", "paper", "periodic", "fixed")


class Controller:
    """Turns each window's token counts into the next placement."""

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
    ) -> None:
        self._placement = placement
        self.cost = cost
        self._policy: Policy = Fixed() if isinstance(policy, str) else policy

    @property
    def placement(self) -> Placement:
        """The current placement. Assign to it when something else has moved the experts."""
        return self._placement

    @placement.setter
    def placement(self, placement: Placement) -> None:
        require_same_layout(placement, self._placement)
        self._placement = placement

    def step(self, loads: ArrayLike, *, passes: int = 1) -> Placement:
        """Take one window's counts [layers, experts], from `passes` forward passes."""
        current = self._placement
        counts = checked_loads(loads, (current.num_layers, current.num_experts))
        window = Window(counts, whole_number("passes", passes, 1), current, self.cost)
        proposal = self._policy.plan(window)
        require_same_layout(proposal, current)
        self._placement = keep_slots(proposal, current)
        return self._placement

    def state_dict(self) -> dict[str, np.ndarray]:
        """Everything that later decisions depend on, other than the constructor's arguments."""
        return {"slots": self._placement.slots}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """Resume from the `state_dict()` of a controller built with the same arguments."""
        self.placement = Placement(state["slots"])
