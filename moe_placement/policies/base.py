"""What a policy is given and what it must offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import Placement


@dataclass(frozen=True)
class Window:
    """One controller step's evidence.

    Attributes:
        loads: token counts, float64 [layers, experts], finite and non-negative.
        passes: the forward passes that they were counted over.
        placement: what the ranks hold now, which may not be the policy's last answer.
        cost: the current prices.
    """

    loads: np.ndarray
    passes: int
    placement: Placement
    cost: CostModel


class Policy(Protocol):
    """Chooses the next placement.

    A policy with memory may also offer `state_dict() -> dict[str, np.ndarray]` and
    `load_state_dict(state)`, which makes it part of saved state.
    """

    def plan(self, window: Window) -> Placement: ...
