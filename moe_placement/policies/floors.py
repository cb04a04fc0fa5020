"""The paper's online algorithm, as lower bounds on replica counts."""

from __future__ import annotations

import numpy as np

from moe_placement.allocation.greedy import advance_layers, latency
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

    def advance(self, workload: np.ndarray, first: int = 0) -> np.ndarray:
        """Step on r [layers, experts], from the layer `first` on. Returns least replica counts."""
        layers = slice(first, first + len(workload))
        advance_layers(workload, self.x[layers], self._spare_slots)
        floors = threshold_floors(self.x[layers], self.thresholds[layers])
        return np.minimum(1 + floors, self._ranks)

    def advance_lazily(
        self, workload: np.ndarray, counts: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """`advance`, for layers whose replica `counts` may lie below the floors while that is safe.

        The floors promise a limit on any replica's load. They bind only in a layer where a replica
        exceeds that limit, and overloads a rank by itself. Other layers must only stay within it.
        """
        floors = self.advance(workload, first)
        promise = latency(workload, floors - 1)
        harmless = np.maximum(promise, workload.sum(1) / self._ranks)[:, None]
        needed = np.divide(workload, harmless, out=np.ones_like(workload), where=workload > 0)
        least = np.clip(np.ceil(needed), 1, floors).astype(np.int64)
        return np.where((counts < least).any(1, keepdims=True), floors, least)
