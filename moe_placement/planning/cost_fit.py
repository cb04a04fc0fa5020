"""Fitting the cost model to measured times: first those of `attach`, then those of serving."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from moe_placement.cost import CostModel

# How much of the fit so far is kept at each window, and at each move.
_TIME_MEMORY, _COPY_MEMORY = 0.7, 0.8
# Live batches are often too alike to tell the prices apart. The varied ones from attach then
# decide, and at this weight they yield wherever live batches do have something to say.
_CALIBRATION_WEIGHT = 0.02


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


def _features(samples: np.ndarray) -> np.ndarray:
    return np.column_stack([samples[:, :2], np.ones(len(samples))])


def _moments(samples: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Second moments [4, 4] of the features and the seconds, each sample over its `expected`."""
    rows = np.column_stack([_features(samples), samples[:, 2]]) / expected[:, None]
    return rows.T @ rows / len(rows)
