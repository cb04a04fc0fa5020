"""What serving a token and copying an expert cost, in seconds."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._checks import seconds
from moe_placement.placement import Placement, slot_loads


@dataclass(frozen=True)
class CostModel:
    """Prices for one layer.

    Attributes:
        seconds_per_token: one token through one expert.
        seconds_per_copy: the stall for one expert arriving on a rank.
        seconds_per_replica: paid in each forward pass by each replica that gets any token. In
            decode this is the time to read the expert's weights.
        seconds_per_call: paid in each forward pass by each rank that gets any token. No placement
            avoids it, but modelled times need it to match measured ones.
        seconds_per_cross_node_copy: a copy whose only sources are on other nodes; None means the
            same as `seconds_per_copy`.
    """

    seconds_per_token: float
    seconds_per_copy: float
    _: KW_ONLY
    seconds_per_replica: float = 0.0
    seconds_per_call: float = 0.0
    seconds_per_cross_node_copy: float | None = None

    def __post_init__(self) -> None:
        for name in ("seconds_per_token", "seconds_per_copy"):
            object.__setattr__(self, name, seconds(name, getattr(self, name)))
        for name in ("seconds_per_replica", "seconds_per_call"):
            object.__setattr__(self, name, seconds(name, getattr(self, name), allow_zero=True))
        if self.seconds_per_cross_node_copy is not None:
            value = seconds("seconds_per_cross_node_copy", self.seconds_per_cross_node_copy)
            if value < self.seconds_per_copy:
                raise ValueError("seconds_per_cross_node_copy must be at least seconds_per_copy")
            object.__setattr__(self, "seconds_per_cross_node_copy", value)

    def rank_seconds(self, placement: Placement, loads: ArrayLike, passes: int = 1) -> np.ndarray:
        """Modelled time per rank [..., layers, ranks] for `loads` [..., layers, experts].

        Replicas share tokens evenly, and the tokens arrive at random over `passes` forward passes.
        """
        return seconds_of_slots(self, slot_loads(placement, loads), passes)


def seconds_of_slots(cost: CostModel, tokens: np.ndarray, passes: int) -> np.ndarray:
    """Modelled time per rank [..., ranks] for each slot's `tokens` [..., ranks, slots]."""
    time = cost.seconds_per_token * tokens.sum(-1)
    if cost.seconds_per_replica:
        time += cost.seconds_per_replica * _active_passes(tokens, passes).sum(-1)
    if cost.seconds_per_call:
        time += cost.seconds_per_call * _active_passes(tokens.sum(-1), passes)
    return time


def _active_passes(tokens: np.ndarray, passes: int) -> np.ndarray:
    """Expected number of passes that bring at least one of this many tokens."""
    return -passes * np.expm1(-tokens / passes)


def paper_workload(loads: np.ndarray, cost: CostModel) -> np.ndarray:
    """Token counts as the paper's r, whose unit is half a copy: a copy moves x by 2 in L1."""
    return loads * (cost.seconds_per_token / (cost.seconds_per_copy / 2))
