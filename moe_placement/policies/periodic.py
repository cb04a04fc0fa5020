"""The baseline: replan from scratch on each window's loads, as EPLB does."""

from __future__ import annotations

import numpy as np

from moe_placement.placement import Placement
from moe_placement.policies.base import Window
from moe_placement.policies.greedy_packing import compile_greedy_packing, pack_greedily
from moe_placement.policies.packing import compile_packing


class Periodic:
    """Replicates the hottest experts and packs the largest first, whatever the copies cost."""

    _interval, _windows, _loads = 1, 0, np.zeros(())  # also for pickles that lack them

    def __init__(self, interval: int = 1) -> None:
        """It plans once in `interval` windows, on the loads of all of them."""
        self._interval = interval
        compile_packing()
        compile_greedy_packing()

    def plan(self, window: Window) -> Placement:
        current = window.placement
        loads = self._loads + window.loads
        self._windows += 1
        self._loads = loads if self._windows % self._interval else np.zeros(())
        slots, least = current.slots.copy(), np.ones(current.num_experts, np.int64)
        for layer in np.flatnonzero(loads.any(1) & (self._windows % self._interval == 0)):
            slots[layer] = pack_greedily(loads[layer], least, *slots.shape[1:])
        return Placement(slots)
