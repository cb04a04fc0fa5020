"""The static problem: one configuration for all steps."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import seconds, whole_number
from moe_placement.allocation.problem import Solution, checked_workloads
from moe_placement.allocation.program import Program


def solve_static(
    workloads: ArrayLike, k: int, *, tolerance: float = 1e-3, time_limit: float = 50.0
) -> Solution:
    """Solve the relaxation for `workloads` [steps, experts] and `k` spare GPUs, and round it down.

    The cost is at most twice the relaxed solution's. The relaxation stops at a relative gap of
    `tolerance` or after `time_limit` seconds; the bound holds either way.
    """
    r = checked_workloads(workloads)
    program = Program(r, whole_number("k", k, 0), None)
    relaxed = program.relax(tolerance, seconds("time_limit", time_limit))
    x = spend_leftover(r, np.floor(relaxed.x[0] + 1e-9).astype(np.int64), k)
    return Solution(x, program.cost(x), relaxed.lower_bound, relaxed.x[0], relaxed.cost)


def spend_leftover(workloads: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
    """Raise `x` [experts] to the budget, one GPU at a time, wherever latency falls most."""
    x, step = x.copy(), np.arange(len(workloads))
    for _ in range(k - int(x.sum())):
        each = workloads / (1 + x)
        slowest = each.argmax(1)
        before = each[step, slowest]
        each[step, slowest] = workloads[step, slowest] / (2 + x[slowest])
        saving = np.bincount(slowest, before - each.max(1), len(x))
        # Where experts tie for slowest, no single GPU saves anything yet.
        x[np.lexsort((np.bincount(slowest, before, len(x)), saving))[-1]] += 1
    return x
