"""Exact optima of small instances, by mixed-integer programming."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import seconds, whole_number
from moe_placement.allocation.problem import Solution, checked_start, checked_workloads
from moe_placement.allocation.program import Program
from moe_placement.allocation.static import spend_leftover


def exact_dynamic(workloads: ArrayLike, start: ArrayLike, *, time_limit: float = 60.0) -> Solution:
    """The best schedule for `workloads` [steps, experts] from x_0 = `start`.

    If `time_limit` seconds are not enough, the best found is returned with a positive `gap`.
    """
    r = checked_workloads(workloads)
    x0 = checked_start(start, r.shape[1])
    return _solve(Program(r, int(x0.sum()), x0), np.tile(x0, (len(r), 1)), time_limit)


def exact_static(workloads: ArrayLike, k: int, *, time_limit: float = 60.0) -> Solution:
    """The best configuration of `k` spare GPUs for `workloads` [steps, experts].

    If `time_limit` seconds are not enough, the best found is returned with a positive `gap`.
    """
    r = checked_workloads(workloads)
    program = Program(r, whole_number("k", k, 0), None)
    return _solve(program, spend_leftover(r, np.zeros(r.shape[1], np.int64), k), time_limit)


def _solve(program: Program, fallback: np.ndarray, time_limit: float) -> Solution:
    # The chords of r / u between neighbouring integers are exact at every integer.
    for u in range(1, program.k + 1):
        t, i = np.nonzero(program.workloads / u > program.least[:, None])
        program.add_lines(t, i, np.full(len(t), u), np.full(len(t), u + 1))
    found, bound = program.solve_whole(seconds("time_limit", time_limit))
    x = (
        fallback
        if found is None
        else min(found.reshape(fallback.shape), fallback, key=program.cost)
    )
    return Solution(x, program.cost(x), min(bound, program.cost(x)))
