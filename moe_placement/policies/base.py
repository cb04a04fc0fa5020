"""What a policy is given and what it must offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.routing.batch_mix import BatchMix
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.model import TimeModel


@dataclass(frozen=True)
class Window:
    """One controller step's evidence.

    Attributes:
        loads: token counts, float64 [layers, experts], finite and non-negative.
        passes: the forward passes that they were counted over.
        placement: what the ranks hold now, which may not be the policy's last answer.
        cost: the current prices.
        mix, rule: how the tokens came in batches, and are split. These two are not public.
    """

    loads: np.ndarray
    passes: int
    placement: Placement
    cost: CostModel
    mix: BatchMix = None  # type: ignore[assignment]
    rule: SplitRule = None  # type: ignore[assignment]


class Policy(Protocol):
    """Chooses the next placement.

    A policy with memory may also offer `state_dict() -> dict[str, np.ndarray]` and
    `load_state_dict(state)`, which makes it part of saved state.
    """

    def plan(self, window: Window) -> Placement: ...


class Batch(NamedTuple):
    """One layer's tokens, which are about to be served."""

    layer: int
    loads: np.ndarray  # float64 [experts], not all zero
    slots: np.ndarray  # [ranks, slots]: what the ranks hold now
    model: TimeModel
    max_copies: int
    is_levelled: bool  # whether replicas will share the tokens so as to level the ranks


@runtime_checkable
class LayerPolicy(Protocol):
    """Chooses each layer's placement as its batch becomes known. It is not a public interface."""

    def place(self, batch: Batch) -> np.ndarray:
        """The slots [ranks, slots] to serve `batch` on: `batch.slots` itself, if they stay."""

    def learn(self, loads: np.ndarray, cost: CostModel) -> None:
        """Take the counts [layers, experts] of all that was placed since the last call."""
