"""Regularized greedy: x_t = argmin f_t(x) + KL(x + 1 || x_{t-1} + 1), over x >= 0 with sum k.

With u = x + 1, v the previous u and a trial latency tau, the best u is
max(1, r / tau, s * v), where s spends the budget. The objective is convex in tau, and its slope has
the opposite sign to `pull - tau`, where pull = sum u ln(u / (s v)) over the experts that r / tau
holds up. So a step is a search for one number.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import checked_loads
from moe_placement._support.jit import inner_kernel, kernel

_TOLERANCE = 1e-14
_MAX_ITERATIONS = 200


def regularized_greedy_step(workload: ArrayLike, previous: ArrayLike) -> np.ndarray:
    """The paper's x_t [experts], from r_t and x_{t-1}. The budget k is the sum of `previous`."""
    if np.ndim(previous) != 1 or np.size(previous) == 0:
        raise ValueError(f"previous must have shape [experts], got {np.shape(previous)}")
    x = checked_loads(previous, np.shape(previous), "previous")
    r = checked_loads(workload, x.shape, "workload")
    advance_layers(r[None], x[None], float(x.sum()))
    return x


def latency(workload: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The paper's f(x) = max r / (1 + x), over the last axis."""
    return (workload / (1 + x)).max(-1)


@kernel
def advance_layers(workloads: np.ndarray, x: np.ndarray, k: float) -> np.ndarray:
    """Take one step in each row of `x` [layers, experts], in place. Returns s [layers]."""
    layers, experts = x.shape
    scales = np.ones(layers)
    r, v = np.empty(experts), np.empty(experts)
    for layer in range(layers):
        tau_high = 0.0
        for i in range(experts):
            tau_high = max(tau_high, workloads[layer, i] / (1 + x[layer, i]))
        if k == 0 or tau_high == 0:
            continue
        tau_low = least_latency(workloads[layer], k)
        # An expert with no spare GPU that no feasible tau holds up stays at u = 1.
        live = 0
        for i in range(experts):
            if x[layer, i] > 0 or workloads[layer, i] >= tau_low:
                r[live], v[live] = workloads[layer, i], 1 + x[layer, i]
                live += 1
        tau = _best_latency(r[:live], v[:live], k + live, tau_low, tau_high)
        s = _budget_scale(r[:live], v[:live], k + live, tau)
        for i in range(experts):
            x[layer, i] = max(1.0, workloads[layer, i] / tau, s * (1 + x[layer, i])) - 1
        scales[layer] = s
    return scales


@kernel
def least_latency(r: np.ndarray, k: float) -> float:
    """The tau at which sum max(1, r / tau) uses the whole budget."""
    tau = 0.0
    for _ in range(len(r) + 1):
        load, count = 0.0, 0
        for value in r:
            if value >= tau:
                load += value
                count += 1
        if count == 0 or load / (k + count) <= tau:
            break
        tau = load / (k + count)
    return tau


@inner_kernel
def _budget_scale(r: np.ndarray, v: np.ndarray, total: float, tau: float) -> float:
    """The largest s <= 1 with sum max(1, r / tau, s v) = total.

    The sum is convex and piecewise linear in s, so Newton's method from above ends exactly.
    """
    s = 1.0
    for _ in range(len(r) + 1):
        pinned, scaled = 0.0, 0.0
        for i in range(len(r)):
            bound = max(1.0, r[i] / tau)
            if s * v[i] > bound:
                scaled += v[i]
            else:
                pinned += bound
        if scaled == 0 or (total - pinned) / scaled >= s:
            break
        s = (total - pinned) / scaled
    return s


@inner_kernel
def _pull(r: np.ndarray, v: np.ndarray, total: float, tau: float) -> tuple[float, float, float]:
    """The pull just above tau, its jump at tau, and how fast it falls with ln(tau)."""
    s = _budget_scale(r, v, total, tau)
    pull, jump, held, scaled = 0.0, 0.0, 0.0, 0.0
    for i in range(len(r)):
        u = r[i] / tau
        if s * v[i] >= max(1.0, u):
            scaled += s * v[i]
        elif r[i] > tau:
            pull += u * math.log(u / (s * v[i]))
            held += u
        elif r[i] == tau:
            jump -= math.log(s * v[i])
    return pull, jump, pull + held + held * held / max(scaled, 1.0)


@inner_kernel
def _best_latency(r: np.ndarray, v: np.ndarray, total: float, low: float, high: float) -> float:
    """The tau in [low, high] where the pull crosses tau, or `low` if it is below throughout."""
    if low >= high or _pull(r, v, total, low)[0] <= low:
        return low
    tau = high
    for _ in range(_MAX_ITERATIONS + len(r)):
        pull, jump, rate = _pull(r, v, total, tau)
        if pull > tau:
            low = tau
        elif pull + jump < tau:
            high = tau
        else:
            break
        step = (pull - tau) / (rate + tau)
        if abs(step) < _TOLERANCE or high - low < _TOLERANCE * high:
            break
        tau *= math.exp(step)
        if not low < tau < high:
            tau = low * math.sqrt(high / low)
        # The pull jumps at each r, where Newton's method would never settle: try those first.
        guess, distance = tau, np.inf
        for value in r:
            if low < value < high and abs(value - guess) < distance:
                tau, distance = value, abs(value - guess)
    return tau
