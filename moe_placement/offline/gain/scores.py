"""The MoE layers' times under each way to place experts, pass by pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Played(NamedTuple):
    """One row. What is not known is None."""

    seconds: np.ndarray  # [passes, some layers, phases]
    level_seconds: np.ndarray | None = None  # the same, had every rank an equal part of the work
    far_rows: np.ndarray | None = None  # tokens that cross between nodes in a layer, [passes]
    imbalance: np.ndarray | None = None  # the busiest rank's tokens over the mean, [passes]
    copy_seconds: float = 0.0  # that serving stalled for, in all these passes and all layers
    copies: int | None = None  # with those at start-up

    def scaled(self, factor: float) -> Played:
        """Were all prices so many times as high."""
        level = None if self.level_seconds is None else factor * self.level_seconds
        return self._replace(
            seconds=factor * self.seconds,
            level_seconds=level,
            copy_seconds=factor * self.copy_seconds,
        )


class Scores(NamedTuple):
    tokens: np.ndarray  # of all ranks, in each pass that was priced: [passes]
    weights: np.ndarray  # how many passes each stands for
    windows: np.ndarray  # the number of each one's window, from 0
    layers: int  # that the priced ones stand for
    rows: dict[str, Played]
    are_sizes_unknown: bool = False  # so a "pass" is just a step of the trace

    def moe_seconds(self, row: Played) -> float:
        """In all passes and layers, copies included."""
        return float(self.layers * self.weights @ row.seconds.sum(2).mean(1)) + row.copy_seconds
