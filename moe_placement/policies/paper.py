"""The paper's online algorithm, taken literally."""

from __future__ import annotations

import numpy as np

from moe_placement.cost import CostModel, paper_workload
from moe_placement.placement import Placement
from moe_placement.policies.base import Batch, Window
from moe_placement.policies.floors import Floors
from moe_placement.policies.packing import compile_packing, refit
from moe_placement.policies.state import ArrayState


class Paper(ArrayState):
    """Regularized greedy, lazy threshold rounding, and as few slot changes as those allow.

    Lazy rounding raises an expert to its floor at the expense of any that are above theirs, which
    is exactly what `refit` does to the slots.
    """

    def __init__(self, start: Placement, seed: int) -> None:
        self.floors = Floors(start, seed)
        compile_packing()

    def resized(self, start: Placement) -> Paper:
        """For other ranks, with the same rounding thresholds."""
        policy = Paper(start, 0)
        policy.floors.thresholds = self.floors.thresholds.copy()
        return policy

    def plan(self, window: Window) -> Placement:
        current = window.placement
        floors = self.floors.advance(paper_workload(window.loads, window.cost))
        short = (current.replica_counts() < floors).any(1) & window.loads.any(1)
        slots = current.slots.copy()
        for layer in np.flatnonzero(short):
            slots[layer] = refit(slots[layer], floors[layer], window.loads[layer])
        return Placement(slots)

    def place(self, batch: Batch) -> np.ndarray:
        floors = self.floors.advance(
            paper_workload(batch.loads[None], batch.model.cost), batch.layer
        )[0]
        is_short = (np.bincount(batch.slots.ravel()) < floors).any()
        return refit(batch.slots, floors, batch.loads) if is_short else batch.slots

    def learn(self, loads: np.ndarray, cost: CostModel) -> None:
        """The floors are all that it remembers, and placing has moved them."""
