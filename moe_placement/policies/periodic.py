"""The baseline: replan from scratch on each window's loads, as EPLB does."""

from __future__ import annotations

import numpy as np

from moe_placement.placement import Placement
from moe_placement.policies.base import Window
from moe_placement.policies.greedy_packing import compile_greedy_packing, pack_as_eplb
from moe_placement.policies.packing import compile_packing


class Periodic:
    """Replicates the hottest experts and packs the largest first, whatever the copies cost."""

    _interval, _windows, _loads, _repeats = 1, 0, np.zeros(()), True  # also for older pickles

    def __init__(self, interval: int = 1, *, repeats: bool = True) -> None:
        """It plans after `interval` windows, on all their loads; and again if it `repeats`."""
        self._interval, self._repeats = interval, repeats
        compile_packing()
        compile_greedy_packing()

    def plan(self, window: Window) -> Placement:
        self._loads, self._windows = self._loads + window.loads, self._windows + 1
        if self._windows % self._interval or (self._windows > self._interval and not self._repeats):
            return window.placement
        loads, self._loads = self._loads, np.zeros(())
        return pack_as_eplb(loads, window.placement)
