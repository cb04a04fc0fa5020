"""The offline dynamic problem: every workload is known in advance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import seconds
from moe_placement.allocation.problem import Solution, checked_start, checked_workloads
from moe_placement.allocation.program import Program
from moe_placement.allocation.rounding import round_schedule

_THRESHOLD_DRAWS = 8


def solve_dynamic(
    workloads: ArrayLike,
    start: ArrayLike,
    *,
    seed: int = 0,
    tolerance: float = 1e-3,
    time_limit: float = 50.0,
) -> Solution:
    """Solve the relaxation for `workloads` [steps, experts] from x_0 = `start`, and round it.

    The relaxation stops at a relative gap of `tolerance` or after `time_limit` seconds; the bound
    holds either way. Of a few draws of the rounding thresholds, the cheapest is returned.
    """
    r = checked_workloads(workloads)
    x0 = checked_start(start, r.shape[1])
    program = Program(r, int(x0.sum()), x0)
    relaxed = program.relax(tolerance, seconds("time_limit", time_limit))
    draws = np.random.default_rng(seed).random((_THRESHOLD_DRAWS, len(x0)))
    x = min((round_schedule(r, relaxed.x, x0, theta) for theta in draws), key=program.cost)
    return Solution(x, program.cost(x), relaxed.lower_bound, relaxed.x, relaxed.cost)
