"""Lazy threshold rounding: from fractional x_t to whole GPUs."""

from __future__ import annotations

import numpy as np

from moe_placement.allocation.greedy import latency


def threshold_floors(x: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The paper's lower bounds, max(0, floor(x - theta)), as int64 of the shape of `x`."""
    return np.maximum(0, np.floor(x - thresholds)).astype(np.int64)


def lazy_round(floors: np.ndarray, previous: np.ndarray, workload: np.ndarray) -> np.ndarray:
    """The next whole x [experts]: at least `floors`, and above them only where `previous` was.

    The paper leaves open who gives up a GPU. Here it is whoever `workload` then burdens least.
    """
    x = np.maximum(floors, previous)
    for _ in range(int(x.sum() - previous.sum())):
        burden = np.where(x > floors, workload / np.maximum(x, 1), np.inf)
        x[burden.argmin()] -= 1
    return x


def round_schedule(
    workloads: np.ndarray, fractional: np.ndarray, start: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """Round `fractional` [steps, experts] step by step, from the whole `start` [experts]."""
    schedule = np.empty(fractional.shape, dtype=np.int64)
    x = start
    for step, floors in enumerate(threshold_floors(fractional, thresholds)):
        schedule[step] = x = lazy_round(floors, x, workloads[step])
    return schedule


def schedule_cost(workloads: np.ndarray, schedule: np.ndarray, start: np.ndarray) -> float:
    """The paper's objective for `schedule` [steps, experts]: latency plus the full L1 movement."""
    movement = np.abs(np.diff(schedule, axis=0, prepend=start[None])).sum()
    return float(latency(workloads, schedule).sum() + movement)
