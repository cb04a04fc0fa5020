"""Checked inputs and results of the offline problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import checked_loads


@dataclass(frozen=True)
class Solution:
    """Whole GPU counts, and how far from the best possible they can be.

    Costs follow the problem statement: latency plus the full L1 movement.

    Attributes:
        x: spare GPUs, int64 [steps, experts] for the dynamic problem and [experts] for the static.
        cost: the cost of `x`.
        lower_bound: no solution costs less.
        fractional: the relaxed solution that was rounded; None from the exact solvers.
        fractional_cost: its cost, which meets `lower_bound` once the relaxation is solved.
    """

    x: np.ndarray
    cost: float
    lower_bound: float
    fractional: np.ndarray | None = None
    fractional_cost: float | None = None

    @property
    def gap(self) -> float:
        """The share of `cost` that a better solution might save; 0 if `x` is proven optimal."""
        return max(0.0, 1 - self.lower_bound / self.cost) if self.cost > 0 else 0.0


def checked_workloads(workloads: ArrayLike) -> np.ndarray:
    """`workloads` as float64 [steps, experts]."""
    shape = np.shape(workloads)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"workloads must have a non-empty shape [steps, experts], got {shape}")
    return checked_loads(workloads, shape, "workloads")


def checked_start(start: ArrayLike, experts: int) -> np.ndarray:
    """The paper's x_0 as int64 [experts]."""
    x = checked_loads(start, (experts,), "start")
    if (x != np.rint(x)).any():
        raise ValueError("start must hold whole numbers of spare GPUs")
    return x.astype(np.int64)
