"""Learning how fast each rank computes, from the times of its own experts.

A rank's stopwatch runs only while it computes, so waiting for others never counts against it. Calls
are judged in rounds. In a round, a rank's *slowness* is its measured time over the modelled one,
relative to the usual rank's. Interruptions only ever add time, so the lower quartile of its calls
is taken, and a change is believed as far as several rounds in a row all show it.
"""

from __future__ import annotations

import numpy as np

LEAST_CALLS = 8  # of a rank, for a round to judge it
_MOST_CALLS = 256
# A rank becomes unusual, either way, by this factor in this many rounds in a row.
_UNUSUAL, _ROUNDS = 1.2, 3
_USUAL, _ROUNDS_TO_RECOVER = 1.1, 2
_REVISION = 1.05  # the least change in an unusual rank's speed that is worth following
# A rank that has been relieved of all work cannot show that it has recovered. After this many
# rounds unjudged, it is taken to be half-way back.
_ROUNDS_UNSEEN = 8
_WIDEST = 16.0  # factor between a rank and the usual one


class RankSpeeds:
    """All ranks have the speed 1 until they show otherwise."""

    def __init__(self, ranks: int) -> None:
        self._slowness = np.zeros(ranks)  # logarithms, as are the next
        self._rounds = np.zeros((ranks, _ROUNDS))  # newest first
        self._unseen = np.zeros(ranks, np.int64)
        self._calls = [np.zeros(0)] * ranks

    @property
    def speeds(self) -> np.ndarray:
        """[ranks], as CostModel takes them."""
        return np.exp(-self._slowness).round(3)

    def add(self, ranks: np.ndarray, ratios: np.ndarray) -> None:
        """Take calls, each with its rank and its measured time over that of a usual rank."""
        self._calls = [
            np.append(calls, ratios[ranks == rank])[-_MOST_CALLS:]
            for rank, calls in enumerate(self._calls)
        ]
        is_judged = np.array([len(calls) >= LEAST_CALLS for calls in self._calls])
        if is_judged.sum() >= max(2, len(is_judged) // 2 + 1):
            self._judge(np.flatnonzero(is_judged))
            self._unseen = (self._unseen + 1) * ~is_judged
            self._relent(self._unseen >= _ROUNDS_UNSEEN)

    def _judge(self, ranks: np.ndarray) -> None:
        quartiles = [np.sort(self._calls[rank])[len(self._calls[rank]) // 4] for rank in ranks]
        times = np.log(np.maximum(quartiles, 1e-9))
        times -= np.sort(times)[(len(times) - 1) // 2]  # of two ranks, the faster is the usual one
        for rank, time in zip(ranks, times.clip(-np.log(_WIDEST), np.log(_WIDEST)), strict=True):
            self._calls[rank] = np.zeros(0)
            self._rounds[rank] = time, *self._rounds[rank, :-1]
            self._slowness[rank] = _believed(self._slowness[rank], self._rounds[rank])

    def _relent(self, is_unseen: np.ndarray) -> None:
        self._slowness[is_unseen] /= 2
        self._slowness[np.abs(self._slowness) < np.log(_USUAL)] = 0
        self._unseen[is_unseen] = 0


def _believed(known: float, rounds: np.ndarray) -> float:
    """A rank's slowness, given what was `known` and its latest `rounds`. All are logarithms."""
    if (np.sign(known) * rounds[:_ROUNDS_TO_RECOVER] < np.log(_USUAL)).all():
        known = 0.0
    least = np.log(_REVISION if known else _UNUSUAL)
    has_changed = (rounds - known > least).all() or (known - rounds > least).all()
    return float(rounds[np.abs(rounds - known).argmin()]) if has_changed else known
