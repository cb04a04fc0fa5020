"""Quotas that level the ranks. They are worked out on the host from counts, alike on all ranks."""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel, kernel
from moe_placement.cost import CostModel

# Levelling never brings a further replica into use for fewer tokens than this.
HANDFUL = 8
_SWEEPS, _CLEAR_WIN = 12, 0.93


class Leveller:
    """Splits batches over one layer's `slots` [ranks, slots].

    Counts are int64 [experts + 1] and quotas [slots + 1], as a LayerMap has them.
    """

    def __init__(self, slots: np.ndarray) -> None:
        self._ranks = len(slots)
        self._replicas = np.argsort(slots.ravel(), kind="stable")  # slots, expert by expert
        self._starts = np.concatenate([[0], np.bincount(slots.ravel()).cumsum()])

    def level(self, counts: np.ndarray, cost: CostModel, rotation: int) -> tuple[np.ndarray, float]:
        """Quotas, and the seconds that they save over equal ones. `rotation` rotates ties."""
        prices = cost.seconds_per_replica / cost.seconds_per_token, cost.overlap
        layout, speeds = (self._replicas, self._starts), cost.speeds(self._ranks)
        quotas, saved = levelled_quotas(counts, *layout, prices, speeds, rotation)
        return quotas, saved * cost.seconds_per_token

    def share(self, quotas: np.ndarray, own: np.ndarray, rounding: float) -> np.ndarray:
        """One rank's part of `quotas`, which splits its `own` counts in the same proportions.

        Ranks pass different values of `rounding`, from 0 up to 1, so that their errors cancel.
        """
        return _share(quotas, own, self._replicas, self._starts, rounding)


@kernel
def levelled_quotas(
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    prices: tuple[float, float],
    speeds: np.ndarray,
    rotation: int,
) -> tuple[np.ndarray, float]:
    """Quotas, and the time that they save in tokens. `prices` are a read's, and the overlap.

    It tries to level tokens alone, which is right where reading hides behind computing, and tokens
    and reads together. The first also levels the traffic between ranks, so it wins a near tie.
    """
    read, overlap = prices
    best = even_quotas(counts, replicas, starts, rotation)
    before, least = peak_time(best, prices, speeds), np.inf
    for attempt in range(1 + (read > 0)):
        quotas = even_quotas(counts, replicas, starts, rotation)
        least_share = read if attempt else read * (1 - overlap)
        level(quotas, counts, replicas, starts, (read * attempt, least_share), speeds, rotation)
        peak = peak_time(quotas, prices, speeds)
        if peak <= least * (_CLEAR_WIN if least < before else 1):
            best, least = quotas, peak
    return best, before - least


@inner_kernel
def peak_time(quotas: np.ndarray, prices: tuple[float, float], speeds: np.ndarray) -> float:
    """The slowest rank's, in tokens."""
    width, peak = (len(quotas) - 1) // len(speeds), 0.0
    for rank, speed in enumerate(speeds):
        tokens = reading = 0.0
        for quota in quotas[rank * width : (rank + 1) * width]:
            tokens += quota
            reading += prices[0] * (quota > 0)
        peak = max(peak, (tokens + reading - prices[1] * min(tokens, reading)) / speed)
    return peak


@inner_kernel
def add_handicaps(loads: np.ndarray, speeds: np.ndarray) -> None:
    """Add to `loads` [ranks] what makes them equal when they are in proportion to `speeds`."""
    total = speed = 0.0
    for rank in range(len(loads)):
        total += loads[rank]
        speed += speeds[rank]
    for rank in range(len(loads)):
        loads[rank] += total * (1 / len(loads) - speeds[rank] / speed)


@inner_kernel
def even_quotas(
    counts: np.ndarray, replicas: np.ndarray, starts: np.ndarray, rotation: int
) -> np.ndarray:
    quotas = np.zeros(len(replicas) + 1, np.int64)
    quotas[-1] = counts[-1]
    for expert in range(len(starts) - 1):
        n = starts[expert + 1] - starts[expert]
        for j in range(n):
            quotas[replicas[starts[expert] + j]] = (counts[expert] + (j + rotation) % n) // n
    return quotas


@kernel
def _share(
    quotas: np.ndarray, own: np.ndarray, replicas: np.ndarray, starts: np.ndarray, rounding: float
) -> np.ndarray:
    shares = np.zeros(len(quotas), np.int64)
    shares[-1] = own[-1]
    for expert in range(len(starts) - 1):
        slots = replicas[starts[expert] : starts[expert + 1]]
        total = filled = given = 0
        for slot in slots:
            total += quotas[slot]
        for slot in slots:
            filled += quotas[slot]
            end = (own[expert] * filled + int(rounding * total)) // max(total, 1)
            shares[slot], given = end - given, end
    return shares


@inner_kernel
def level(
    quotas: np.ndarray,
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    reading: tuple[float, float],
    speeds: np.ndarray,
    rotation: int,
) -> None:
    """Even out the ranks' times by changing `quotas`, one replicated expert at a time.

    An expert's tokens are taken back and given to its lightest ranks until those are equal. That
    lowers the sum of squared rank loads, whose least value also has the lowest peak. A replica
    that gets any token adds `reading[0]` to its rank's load, and gets at least `reading[1]`.
    """
    overhead, least_share = reading
    loads, width = np.zeros(len(speeds)), len(replicas) // len(speeds)
    for slot, quota in enumerate(quotas[:-1]):
        loads[slot // width] += quota + overhead * (quota > 0)
    add_handicaps(loads, speeds)
    mine = np.zeros(len(loads), np.int64)
    for _ in range(_SWEEPS):
        before = loads.copy()
        for expert, count in enumerate(counts[:-1]):
            n = starts[expert + 1] - starts[expert]
            if n == 1 or count == 0:
                continue
            for j in range(n):  # insertion sort, lightest rank first; `rotation` rotates ties
                slot = replicas[starts[expert] + (j + rotation) % n]
                loads[slot // width] -= quotas[slot] + overhead * (quotas[slot] > 0)
                quotas[slot], at = 0, j
                while at > 0 and loads[mine[at - 1] // width] > loads[slot // width]:
                    mine[at], at = mine[at - 1], at - 1
                mine[at] = slot
            used, total = 1, count + loads[mine[0] // width]
            while used < n:
                base = loads[mine[used] // width]
                if (total + base) / (used + 1) - base < max(least_share, HANDFUL):
                    break
                used, total = used + 1, total + base
            left = count
            for j in range(used - 1, -1, -1):
                share = (
                    left if j == 0 else min(left, int(total / used - loads[mine[j] // width] + 0.5))
                )
                quotas[mine[j]], left = share, left - share
                loads[mine[j] // width] += share + overhead * (share > 0)
        moved = 0.0
        for rank in range(len(loads)):
            moved = max(moved, abs(loads[rank] - before[rank]))
        if moved <= 1:
            break
