"""Single steps of an engine's window, which show what its total hides: the sizes of batches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MOST_STEPS = 64


class Steps(NamedTuple):
    counts: np.ndarray  # of a sample of them, summed over the ranks: [steps, layers, experts]
    weight: float  # how many steps each stands for
    senders: int = 1  # ranks that each route their own part of a batch. 1 if all see all of it
    are_chosen: bool = False  # whether the plugin chose their replicas
    elapsed: int = 0  # steps since the last rebalance, counted or not, if that varies


def sampled(steps: int) -> np.ndarray:
    """Which of a window's `steps` to look at: the same on all ranks, and in no rhythm."""
    return np.sort(np.random.RandomState(0).permutation(steps)[:_MOST_STEPS])
