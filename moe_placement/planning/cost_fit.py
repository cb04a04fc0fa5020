"""Fitting the cost model to measured times: first those of `attach`, then those of serving."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from moe_placement.cost import CostModel
from moe_placement.planning.speeds import RankSpeeds

# How much of the fit so far is kept at each window, and at each move.
_TIME_MEMORY, _COPY_MEMORY = 0.7, 0.8
# Live batches are often too alike to tell the prices apart. The varied ones from attach then
# decide, and at this weight they yield wherever live batches do have something to say.
_CALIBRATION_WEIGHT = 0.02
# A move that takes more than this many times its price was interrupted, or had to connect first.
_LONGEST_MOVE = 4.0
# Calls are kept in classes by their tokens for each replica, which doubles from one to the next.
# All of a class are taken to be bound alike, by reading or by computing.
_CLASSES = 16
_OVERLAPS, _ROUNDS = (0.0, 0.5, 1.0), 3


class CostFit:
    """Fits CostModel's prices, overlap and speeds, by relative error.

    A sample is a row of tokens, active replicas and seconds. Those of serving add the rank.
    """

    def __init__(
        self,
        ranks: int,
        calibration: np.ndarray,
        swap_seconds: float,
        cross_node_ratio: float | None,
        parallel_copies: bool = False,
    ) -> None:
        self._prior = _CALIBRATION_WEIGHT * _moments(calibration, calibration[:, 2])
        self._live, self._ranks = np.zeros_like(self._prior), RankSpeeds(ranks)
        self._prices, self._overlap = fit_prices(self._prior)
        self._copy_seconds, self._copies = swap_seconds / (1 if parallel_copies else 2), 1.0
        self._cross_node_ratio, self._parallel_copies = cross_node_ratio, parallel_copies

    def add_times(self, samples: np.ndarray) -> None:
        if len(samples) == 0:
            return
        expected, ranks = self.expected_seconds(samples), samples[:, 3].astype(int)
        self._ranks.add(ranks, samples[:, 2] / expected)
        seconds = samples[:, 2] * self._ranks.speeds[ranks]  # as a usual rank would have taken
        expected *= max(float(np.median(seconds / expected)), 1e-9)
        # A call that was interrupted says nothing about prices.
        clipped = np.column_stack([samples[:, :2], np.minimum(seconds, 2 * expected)])
        self._live = _TIME_MEMORY * self._live + _moments(clipped, expected)
        self._prices, self._overlap = fit_prices(self._prior + self._live)

    def expected_seconds(self, samples: np.ndarray) -> np.ndarray:
        parts = samples[:, :2] * self._prices[:2]
        return parts.sum(1) - self._overlap * parts.min(1) + self._prices[2]

    def add_copies(self, copies: float, seconds: float) -> None:
        """A move took `seconds`, and was priced as `copies` copies."""
        seconds = min(seconds, _LONGEST_MOVE * copies * self._copy_seconds / self._copies)
        self._copies = _COPY_MEMORY * self._copies + copies
        self._copy_seconds = _COPY_MEMORY * self._copy_seconds + seconds

    def cost(self) -> CostModel:
        per_token, per_replica, per_call = self._prices.tolist()
        per_copy = max(self._copy_seconds / self._copies, 1e-9)
        far = self._cross_node_ratio and self._cross_node_ratio * per_copy
        return CostModel(
            per_token,
            per_copy,
            seconds_per_replica=per_replica,
            seconds_per_call=per_call,
            seconds_per_cross_node_copy=far,
            overlap=self._overlap,
            parallel_copies=self._parallel_copies,
            rank_speeds=self._ranks.speeds.tolist(),
        )


def fit_prices(moments: np.ndarray) -> tuple[np.ndarray, float]:
    """The seconds for a token, a replica and a call; and the overlap.

    With an overlap, which calls are bound by reading depends on the prices, so the two are found
    in turn.
    """
    each = 2.0 ** (np.arange(_CLASSES) + 0.5)
    prices, best = _solve(moments.sum(0)), (np.inf, np.zeros(3), 0.0)
    for overlap in _OVERLAPS:
        for is_last in np.arange(_ROUNDS)[::-1] == 0 if overlap else [True]:
            computes = each * prices[0] > prices[1]
            counted = np.ones((_CLASSES, 4))
            counted[~computes, 0] = counted[computes, 1] = 1 - overlap
            scaled = np.einsum("ci,cij,cj->ij", counted, moments, counted)
            if is_last:
                signed = np.append(prices, -1)
                if (error := signed @ scaled @ signed) < best[0]:
                    best = error, prices, overlap
            elif scaled.diagonal().all():
                prices = _solve(scaled)
    return best[1:]


def _solve(moments: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(moments))
    values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    prices = nnls(root[:, :3], root[:, 3])[0] * scale[3] / scale[:3]
    prices[:2] = np.maximum(prices[:2], 1e-3 * scale[3] / scale[:2])  # neither is ever quite free
    return prices


def _moments(samples: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Second moments [classes, 4, 4] of tokens, replicas, 1 and seconds, each over `expected`."""
    rows = np.column_stack([samples[:, :2], np.ones(len(samples)), samples[:, 2]])
    rows /= expected[:, None]
    each = samples[:, 0] / np.maximum(samples[:, 1], 1)
    classes = np.log2(np.maximum(each, 1)).astype(int).clip(max=_CLASSES - 1)
    moments = np.zeros((_CLASSES, 4, 4))
    np.add.at(moments, classes, rows[:, :, None] * rows[:, None, :] / len(rows))
    return moments
