"""Fitting the prices to measured times: first those of `attach`, then those of serving."""

from __future__ import annotations

import dataclasses
from collections import deque

import numpy as np
from scipy.optimize import nnls

from moe_placement.cost import EXCHANGE_PRICES, CostModel
from moe_placement.timing.model import COLUMNS, EXCHANGE, EXPERTS, TimeModel, with_rows, work_of
from moe_placement.timing.speeds import RankSpeeds

# How much of the fit so far is kept at each window, and at each move.
_TIME_MEMORY, _COPY_MEMORY, _WINDOWS = 0.7, 0.8, 8
# Live batches are often too alike to tell the prices apart. The varied ones from attach then
# decide, and at this weight they yield wherever live batches do have something to say.
_CALIBRATION_WEIGHT = 0.02
# A move that takes more than this many times its price was interrupted, or had to connect first.
_LONGEST_MOVE = 4.0
_OVERLAPS, _ROUNDS = (0.0, 0.5, 1.0), 3
_MOST_EXCHANGES = 256  # samples of a window
_EXPERT_PRICES = "seconds_per_token", "seconds_per_replica", "seconds_per_call"


class PhaseFit:
    """Some prices of one phase, from samples of its work and its time, by relative error."""

    def __init__(
        self, phase: int, names: tuple[str, ...], work: np.ndarray, seconds: np.ndarray
    ) -> None:
        """`work` is [samples, columns], and `seconds` [samples]."""
        self._phase, self._names = phase, names
        self._calibration = _weighted(work, seconds, seconds) * _CALIBRATION_WEIGHT**0.5
        self._live: deque[np.ndarray] = deque(maxlen=_WINDOWS)

    def add(self, work: np.ndarray, seconds: np.ndarray, expected: np.ndarray) -> None:
        expected = expected * max(float(np.median(seconds / expected)), 1e-9)
        # A call that was interrupted says nothing about prices.
        self._live.appendleft(_weighted(work, np.minimum(seconds, 2 * expected), expected))

    def fitted(self, cost: CostModel) -> tuple[float, CostModel]:
        """The error that is left, and `cost` with these prices.

        Which price list counts in a sample depends on the prices, so the two are found in turn.
        """
        live = (each * _TIME_MEMORY ** (age / 2) for age, each in enumerate(self._live))
        rows = np.concatenate([self._calibration, *live])
        ones = dataclasses.replace(cost, **dict.fromkeys(self._names, 1.0))  # type: ignore[arg-type]
        doubled = (dataclasses.replace(ones, **{name: 2.0}) for name in self._names)  # type: ignore[arg-type]
        units = np.stack([TimeModel(x, 1).prices - TimeModel(ones, 1).prices for x in doubled], -1)
        amounts, seconds = (
            rows[:, :-1] @ units[self._phase],
            rows[:, -1],
        )  # [lists, samples, prices]
        counted = amounts.max(0)
        scale = np.linalg.norm(seconds) / np.maximum(np.linalg.norm(counted, axis=0), 1e-300)
        for _ in range(_ROUNDS):
            # No price is ever quite 0.
            prices = (
                np.maximum(nnls(counted * scale, seconds)[0], 1e-3) * scale * amounts.any((0, 1))
            )
            counted = amounts[(amounts @ prices).argmax(0), np.arange(len(rows))]
        error = float(np.linalg.norm(counted @ prices - seconds))
        return error, dataclasses.replace(
            cost, **dict(zip(self._names, prices.tolist(), strict=True))
        )


def _weighted(work: np.ndarray, seconds: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Rows of work and seconds, whose squared errors sum to their mean squared relative error."""
    return np.column_stack([work, seconds]) / expected[:, None] / len(work) ** 0.5


class CostFit:
    """Fits CostModel's prices, overlap and speeds.

    A sample is a row of tokens, active replicas and seconds. Those of serving add the rank.
    """

    def __init__(
        self,
        ranks: int,
        calibration: np.ndarray,
        cost: CostModel,
        exchanges: np.ndarray | None = None,
    ) -> None:
        """`cost` has the prices that are not fitted. `exchanges` are rows, far rows and seconds."""
        self._exchange = None
        if exchanges is not None:
            work = with_rows(np.zeros((len(exchanges), COLUMNS)), exchanges[:, 0], exchanges[:, 1])
            self._exchange = PhaseFit(EXCHANGE, EXCHANGE_PRICES, work, exchanges[:, 2])
            cost = self._exchange.fitted(cost)[1]
        self._experts = PhaseFit(
            EXPERTS, _EXPERT_PRICES, work_of(*calibration.T[:2]), calibration[:, 2]
        )
        self._ranks, self._cost = RankSpeeds(ranks), cost
        self._copies = self._copy_factor = 1.0  # lately; and their time over the first price
        self._refit()

    def add_times(self, samples: np.ndarray) -> None:
        if len(samples) == 0:
            return
        work, ranks = work_of(*samples.T[:2]), samples[:, 3].astype(int)
        expected = TimeModel(self._cost, 1).usual_seconds(work)[:, EXPERTS]
        self._ranks.add(ranks, samples[:, 2] / expected)
        self._experts.add(work, samples[:, 2] * self._ranks.speeds[ranks], expected)
        self._refit()

    def add_exchanges(self, work: np.ndarray, seconds: np.ndarray) -> None:
        """`work` [calls, columns] has the most of each column on any rank."""
        if self._exchange and len(work):
            sample = slice(None, None, -(-len(work) // _MOST_EXCHANGES))
            expected = TimeModel(self._cost, 1).usual_seconds(work[sample])[:, EXCHANGE]
            self._exchange.add(work[sample], seconds[sample], expected)
            self._cost = self._exchange.fitted(self._cost)[1]

    def add_copies(self, copies: float, seconds: float) -> None:
        """A move took `seconds`, and was priced as `copies` copies."""
        self._copies = _COPY_MEMORY * self._copies + copies
        ratio = min(
            seconds / copies / (self._copy_factor * self._cost.seconds_per_copy), _LONGEST_MOVE
        )
        self._copy_factor *= 1 + copies / self._copies * (ratio - 1)

    def cost(self) -> CostModel:
        cost, far = self._cost, self._cost.seconds_per_cross_node_copy
        return dataclasses.replace(
            cost,
            seconds_per_copy=self._copy_factor * cost.seconds_per_copy,
            seconds_per_cross_node_copy=far and self._copy_factor * far,
            rank_speeds=self._ranks.speeds.tolist(),
        )

    def _refit(self) -> None:
        fits = (self._experts.fitted(dataclasses.replace(self._cost, overlap=x)) for x in _OVERLAPS)
        self._cost = min(fits, key=lambda fit: fit[0])[1]
