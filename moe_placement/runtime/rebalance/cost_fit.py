"""Measuring the cost model at attach, and refitting it while serving."""

from __future__ import annotations

import contextlib
import time

import numpy as np
import torch
from scipy.optimize import nnls

from moe_placement.cost import CostModel
from moe_placement.moves import Copy
from moe_placement.placement import Placement
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.rebalance.transfers import Transfers
from moe_placement.runtime.weights.probe import RowFormat
from moe_placement.runtime.weights.rank_experts import RankExperts

# How much of the fit so far is kept at each window, and at each move.
_TIME_MEMORY, _COPY_MEMORY = 0.7, 0.8
# Live batches are often too alike to tell the prices apart. The varied ones from attach then
# decide, and at this weight they yield wherever live batches do have something to say.
_CALIBRATION_WEIGHT = 0.02
_REPEATS = 3
_GROWTH, _MOST_ROWS = 4, 2**15


class CostFit:
    """Fits seconds = per_token * tokens + per_replica * replicas + per_call, by relative error.

    Samples are arrays [n, 3] of tokens, active replicas and seconds.
    """

    def __init__(
        self, calibration: np.ndarray, copy_seconds: float, cross_node_ratio: float | None
    ) -> None:
        self._prior = _CALIBRATION_WEIGHT * _moments(calibration, calibration[:, 2])
        self._live = np.zeros((4, 4))
        self._prices = self._solve()
        self._copy_seconds, self._copies = copy_seconds, 1.0
        self._cross_node_ratio = cross_node_ratio

    def add_times(self, samples: np.ndarray) -> None:
        if len(samples) == 0:
            return
        expected = _features(samples) @ self._prices
        expected *= max(float(np.median(samples[:, 2] / expected)), 1e-9)
        # A call that was interrupted says nothing about prices.
        clipped = np.column_stack([samples[:, :2], np.minimum(samples[:, 2], 2 * expected)])
        self._live = _TIME_MEMORY * self._live + _moments(clipped, expected)
        self._prices = self._solve()

    def add_copies(self, copies: int, seconds: float) -> None:
        self._copies = _COPY_MEMORY * self._copies + copies
        self._copy_seconds = _COPY_MEMORY * self._copy_seconds + seconds

    def cost(self) -> CostModel:
        per_token, per_replica, per_call = self._prices.tolist()
        per_copy = max(self._copy_seconds / self._copies, 1e-9)
        return CostModel(
            per_token,
            per_copy,
            seconds_per_replica=per_replica,
            seconds_per_call=per_call,
            seconds_per_cross_node_copy=self._cross_node_ratio
            and self._cross_node_ratio * per_copy,
        )

    def _solve(self) -> np.ndarray:
        moments = self._prior + self._live
        scale = np.sqrt(np.diag(moments))
        values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        prices = nnls(root[:, :3], root[:, 3])[0] * scale[3] / scale[:3]
        prices[0] = max(prices[0], 1e-3 * scale[3] / scale[0])  # a token is never quite free
        return prices


def time_experts(shard: RankExperts, row_format: RowFormat) -> np.ndarray:
    """Samples for CostFit, from batches of several shapes.

    A GPU takes as long for a small batch as for none, since the time goes on launching kernels.
    So the batch grows until its time has doubled twice, which shows what a token costs.
    """
    samples = []
    for replicas in sorted({1, min(shard.size, 8)}):
        shapes = [(each, _time_batch(shard, row_format, replicas, each)) for each in (1, 8, 64)]
        each, seconds = shapes[-1]
        with contextlib.suppress(torch.OutOfMemoryError):
            while seconds < _GROWTH * shapes[0][1] and 2 * each * replicas <= _MOST_ROWS:
                each, seconds = 2 * each, _time_batch(shard, row_format, replicas, 2 * each)
        shapes.append((each, seconds))  # the sizes in between would flatten the slope
        samples += [(each * replicas, replicas, seconds) for each, seconds in shapes]
    return np.array(samples)


def _time_batch(shard: RankExperts, row_format: RowFormat, replicas: int, each: int) -> float:
    rows = row_format.sample(replicas * each, shard.device)
    chosen = torch.arange(len(rows), device=shard.device)[:, None] // each
    counts, times = [each] * replicas + [0] * (shard.size - replicas), []
    for _ in range(_REPEATS):
        stopwatch = Stopwatch(shard.device)
        shard.compute(rows, chosen, rows[:, :1], counts)
        times.append(stopwatch.stop().seconds())
    return max(min(times), 1e-9)


def time_copy(transfers: Transfers, placement: Placement, distance: int) -> float:
    """Seconds per copy when two ranks `distance` apart swap an expert, as far as staging."""
    first, second = placement.slots[0, [0, distance % placement.num_ranks], -1].tolist()
    copies = [Copy(0, 0, 0, second), Copy(0, distance % placement.num_ranks, 0, first)]
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        transfers.stage(copies[: placement.num_ranks])
        times.append((time.perf_counter() - start) / 2)
    return min(times)


def _features(samples: np.ndarray) -> np.ndarray:
    return np.column_stack([samples[:, :2], np.ones(len(samples))])


def _moments(samples: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Second moments [4, 4] of the features and the seconds, each sample over its `expected`."""
    rows = np.column_stack([_features(samples), samples[:, 2]]) / expected[:, None]
    return rows.T @ rows / len(rows)
