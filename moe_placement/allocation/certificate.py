"""The online dual: a lower bound on the optimum that grows beside regularized greedy.

As in the paper's convex programs, movement here counts increments only, which is half of L1. A
lower bound on that cost is also one on the full cost.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import checked_loads
from moe_placement.allocation.greedy import advance_layers, latency
from moe_placement.allocation.problem import checked_start


class DualStep(NamedTuple):
    """One step's dual variables. Feasible means gamma + beta - (the previous beta) <= alpha."""

    alpha: float
    beta: np.ndarray  # [experts]: the paper's beta_{t+1}, in [0, 1]
    gamma: np.ndarray  # [experts]


def signed_conjugate(workload: np.ndarray, gamma: np.ndarray) -> float:
    """The paper's f-hat: the least f(x) + <x, gamma> over x >= 0, for vectors [experts]."""
    priced = (gamma > 0) & (workload > 0)
    if not priced.any():
        return 0.0
    order = np.argsort(-workload[priced])
    r, price = workload[priced][order], gamma[priced][order]
    # Between two neighbouring r, the value at latency tau is tau + a / tau - b.
    a, b = np.cumsum(price * r), np.cumsum(price)
    tau = np.clip(np.sqrt(a), np.append(r[1:], 0), r)
    return float((tau + np.maximum(a / tau - b, 0)).min())


def dual_value(workload: np.ndarray, step: DualStep, k: int) -> float:
    """One step's term of the dual objective."""
    return signed_conjugate(workload, step.gamma) - k * step.alpha


class Certificate:
    """Runs regularized greedy from x_0 = `start` [experts], and the dual that its proof builds.

    Attributes:
        x: the current fractional configuration.
        primal: its latency plus increments so far.
        dual: the paper's dual objective so far, which leaves out the x_0 term.
    """

    def __init__(self, start: ArrayLike) -> None:
        self.x = checked_start(start, np.size(start)).astype(np.float64)
        self.k = int(self.x.sum())
        self.eta = max(1.0, math.log(self.k + 1))
        self.primal = self.dual = 0.0
        self._start_term = float(self.x @ self.beta)

    @property
    def beta(self) -> np.ndarray:
        return np.clip(np.log((self.k + 1) / (self.x + 1)) / self.eta, 0, 1)

    @property
    def lower_bound(self) -> float:
        """No schedule, even a fractional one chosen in hindsight, has cost less so far."""
        return max(0.0, self.dual - self._start_term)

    def step(self, workload: ArrayLike) -> DualStep:
        """Serve r_t [experts]."""
        r = checked_loads(workload, self.x.shape, "workload")
        previous, self.x = self.x, self.x.copy()
        scale = advance_layers(r[None], self.x[None], float(self.k))[0]
        alpha, gamma = _multipliers(r, self.x + 1, previous + 1, scale)
        step = DualStep(alpha / self.eta, self.beta, gamma / self.eta)
        self.primal += float(latency(r, self.x) + np.maximum(self.x - previous, 0).sum())
        self.dual += dual_value(r, step, self.k)
        return step


def _multipliers(
    r: np.ndarray, u: np.ndarray, v: np.ndarray, scale: float
) -> tuple[float, np.ndarray]:
    """The alpha' and gamma' of the greedy step's optimality conditions.

    gamma' lives on the slowest experts and has <gamma', u> = f. It equals ln(u / v) + alpha' where
    an expert has a spare GPU, and may be less where it has none.
    """
    tau, alpha = float((r / u).max()), -math.log(scale)
    if tau == 0:
        return 0.0, np.zeros_like(r)
    slowest = r / u >= tau * (1 - 1e-12)
    most = np.where(slowest, np.maximum(np.log(u / v) + alpha, 0), 0)
    shortfall = tau - most @ u
    if shortfall > 0:
        # Every spare GPU is on a slowest expert, so the budget's price is free to rise.
        rise = shortfall / u[slowest].sum()
        return alpha + rise, most + rise * slowest
    bare = u <= 1 + 1e-12
    if most[bare].any():
        most[bare] *= max(0.0, 1 + shortfall / most[bare].sum())
    return alpha, most
