"""An engine keeps the slots of dead ranks in its map. Plans are made without them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Survivors(NamedTuple):
    is_alive: np.ndarray  # [ranks]

    @property
    def ranks(self) -> list[int]:
        return np.flatnonzero(self.is_alive).tolist()

    def of(self, slots: np.ndarray) -> np.ndarray:
        """Their part of a map [layers, slots]."""
        return slots.reshape(len(slots), len(self.is_alive), -1)[:, self.is_alive].reshape(
            len(slots), -1
        )

    def among_all(self, slots: np.ndarray) -> np.ndarray:
        """The whole map that has these `slots` of theirs, and -1 in the others."""
        theirs = slots.reshape(len(slots), int(self.is_alive.sum()), -1)
        whole = np.full((len(slots), len(self.is_alive), theirs.shape[2]), -1)
        whole[:, self.is_alive] = theirs
        return whole.reshape(len(slots), -1)
