"""The paper's online algorithm, as lower bounds on replica counts."""

from __future__ import annotations

import numpy as np

from moe_placement.allocation.greedy import advance_layers
from moe_placement.allocation.rounding import threshold_floors
from moe_placement.placement import Placement
from moe_placement.policies.state import ArrayState


class Floors(ArrayState):
    """Regularized greedy and the rounding thresholds, for every layer."""

    def __init__(self, start: Placement, seed: int) -> None:
        self.x = start.replica_counts() - 1.0
        self.thresholds = np.random.default_rng(seed).random(self.x.shape)
        self._ranks = start.num_ranks
        self._spare_slots = float(self.x[0].sum())
        advance_layers(np.zeros_like(self.x), self.x, self._spare_slots)  # compile before serving

    def advance(self, workload: np.ndarray) -> np.ndarray:
        """Step on r [layers, experts]; returns the least replica counts, int64 of that shape."""
        advance_layers(workload, self.x, self._spare_slots)
        return np.minimum(1 + threshold_floors(self.x, self.thresholds), self._ranks)
