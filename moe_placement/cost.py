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
        seconds_per_cross_node_copy: a copy whose only sources are on other nodes; None means the
            same as `seconds_per_copy`.
    """

    seconds_per_token: float
    seconds_per_copy: float
    _: KW_ONLY
    seconds_per_replica: float = 0.0
    seconds_per_cross_node_copy: float | None = None

    def __post_init__(self) -> None:
        for name in ("seconds_per_token", "seconds_per_copy", "seconds_per_replica"):
            value = seconds(name, getattr(self, name), allow_zero=name == "seconds_per_replica")
            object.__setattr__(self, name, value)
        if self.seconds_per_cross_node_copy is not None:
            value = seconds("seconds_per_cross_node_copy", self.seconds_per_cross_node_copy)
            if value < self.seconds_per_copy:
                raise ValueError("seconds_per_cross_node_copy must be at least seconds_per_copy")
            object.__setattr__(self, "seconds_per_cross_node_copy", value)

    def rank_seconds(self, placement: Placement, loads: ArrayLike, passes: int = 1) -> np.ndarray:
        """Modelled time per rank [..., layers, ranks] for `loads` [..., layers, experts].

        Replicas share tokens evenly, and the tokens arrive at random over `passes` forward passes.
        """
        tokens = slot_loads(placement, loads)
        time = self.seconds_per_token * tokens
        if self.seconds_per_replica:
            time += self.seconds_per_replica * active_passes(tokens, passes)
        return time.sum(-1)


def active_passes(tokens: np.ndarray, passes: int) -> np.ndarray:
    """Expected number of passes in which a replica with this many tokens gets at least one."""
    return -passes * np.expm1(-tokens / passes)


def paper_workload(loads: np.ndarray, cost: CostModel) -> np.ndarray:
    """Token counts as the paper's r, whose unit is half a copy: a copy moves x by 2 in L1."""
    return loads * (cost.seconds_per_token / (cost.seconds_per_copy / 2))
