"""How long the ranks' speeds have been as they are, which is how long they are trusted to stay."""

from __future__ import annotations

import numpy as np

from moe_placement.policies.state import ArrayState

_FOR_EVER = 1e9  # windows
_NOTABLE = 1.15  # the factor by which some rank's speed must change to count as a new one


class SpeedChange(ArrayState):
    """A move for a slow rank then waits until the slowness has cost at least what its copies will.

    Speeds that hold from the first window on are taken to be lasting.
    """

    def __init__(self, ranks: int) -> None:
        self.speeds = np.zeros(ranks)  # 0 before the first window
        self.windows = np.full(1, _FOR_EVER)

    def age(self, speeds: np.ndarray) -> float:
        """In windows, if the next one has these `speeds` [ranks]."""
        return 1.0 if self._are_new(speeds) else min(float(self.windows[0]) + 1, _FOR_EVER)

    def observe(self, speeds: np.ndarray) -> None:
        self.windows[0] = self.age(speeds)
        if self._are_new(speeds) or not self.speeds.any():
            self.speeds = speeds.copy()

    def _are_new(self, speeds: np.ndarray) -> bool:
        change = self.speeds / speeds
        return bool(change.max() > _NOTABLE * change.min())
