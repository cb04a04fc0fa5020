"""Some passes, as a policy wants to hear of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from moe_placement.batch_mix import BatchMix


@dataclass(frozen=True)
class Traffic:
    loads: np.ndarray  # [layers, experts]
    passes: int
    mix: BatchMix

    @classmethod
    def empty(cls, layers: int, experts: int) -> Traffic:
        return cls(np.zeros((layers, experts)), 0, BatchMix.empty(layers, experts))

    def __add__(self, other: Traffic) -> Traffic:
        return Traffic(self.loads + other.loads, self.passes + other.passes, self.mix + other.mix)
