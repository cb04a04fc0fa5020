"""The baseline: replan from scratch on each window's loads, as EPLB does."""

from __future__ import annotations

import numpy as np

from moe_placement.placement import Placement
from moe_placement.policies.base import Window
from moe_placement.policies.greedy_packing import compile_greedy_packing, pack_greedily
from moe_placement.policies.packing import compile_packing


class Periodic:
    """Replicates the hottest experts and packs the largest first, whatever the copies cost."""

    def __init__(self) -> None:
        compile_packing()
        compile_greedy_packing()

    def plan(self, window: Window) -> Placement:
        current = window.placement
        slots, least = current.slots.copy(), np.ones(current.num_experts, np.int64)
        for layer in np.flatnonzero(window.loads.any(1)):
            slots[layer] = pack_greedily(window.loads[layer], least, *slots.shape[1:])
        return Placement(slots)
