"""Quotas that level the ranks. They are worked out on the host from counts, alike on all ranks."""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel, kernel
from moe_placement.cost import CostModel

# Levelling never brings a further replica into use for fewer tokens than this.
_HANDFUL = 8
_SWEEPS = 12


class Leveller:
    """Splits batches over one layer's `slots` [ranks, slots].

    Counts are int64 [experts + 1] and quotas [slots + 1], as a LayerMap has them.
    """

    def __init__(self, slots: np.ndarray) -> None:
        self._width = slots.shape[1]
        self._replicas = np.argsort(slots.ravel(), kind="stable")  # slots, expert by expert
        self._starts = np.concatenate([[0], np.bincount(slots.ravel()).cumsum()])

    def level(self, counts: np.ndarray, cost: CostModel, rotation: int) -> tuple[np.ndarray, float]:
        """Quotas, and the seconds that they save over equal ones. `rotation` rotates ties."""
        overhead = cost.seconds_per_replica / cost.seconds_per_token
        layout = self._replicas, self._starts
        quotas = _even_quotas(counts, *layout, rotation)
        saved = _level(quotas[:-1], counts[:-1], *layout, self._width, overhead, rotation)
        return quotas, saved * cost.seconds_per_token

    def share(self, quotas: np.ndarray, own: np.ndarray, rounding: float) -> np.ndarray:
        """One rank's part of `quotas`, which splits its `own` counts in the same proportions.

        Ranks pass different values of `rounding`, from 0 up to 1, so that their errors cancel.
        """
        return _share(quotas, own, self._replicas, self._starts, rounding)


def compile_levelling() -> None:
    """Run each kernel once, so that no forward pass waits for the compiler."""
    leveller, counts = Leveller(np.zeros((1, 1), np.int64)), np.ones(2, np.int64)
    leveller.share(leveller.level(counts, CostModel(1, 1), 0)[0], counts, 0.5)


@inner_kernel
def levelled_quotas(
    slots: np.ndarray, counts: np.ndarray, width: int, overhead: float
) -> np.ndarray:
    """What a Leveller would give for flat `slots`, for use inside other kernels."""
    starts = np.zeros(len(counts) + 1, np.int64)
    for expert in slots:
        starts[expert + 2] += 1
    for expert in range(2, len(starts)):
        starts[expert] += starts[expert - 1]
    replicas = np.zeros(len(slots), np.int64)
    for slot, expert in enumerate(slots):
        replicas[starts[expert + 1]] = slot
        starts[expert + 1] += 1
    rotation = 0 * width  # a literal would make Numba compile the kernels again
    quotas = _even_quotas(counts, replicas, starts[:-1], rotation)
    _level(quotas[:-1], counts[:-1], replicas, starts[:-1], width, overhead, rotation)
    return quotas


@kernel
def _even_quotas(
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


@kernel
def _level(
    quotas: np.ndarray,
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    width: int,
    overhead: float,
    rotation: int,
) -> float:
    """Even out the ranks' loads, one replicated expert at a time; returns the fall in the peak.

    An expert's tokens are taken back and given to its lightest ranks until those are equal. That
    lowers the sum of squared rank loads, whose least value also has the lowest peak. A replica
    that gets any token adds `overhead` tokens to its rank's load.
    """
    loads = np.zeros(len(quotas) // width)
    for slot, quota in enumerate(quotas):
        loads[slot // width] += quota + overhead * (quota > 0)
    peak = loads.max()
    mine = np.zeros(len(loads), np.int64)
    for _ in range(_SWEEPS):
        before = loads.copy()
        for expert, count in enumerate(counts):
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
                if (total + base) / (used + 1) - base < max(overhead, _HANDFUL):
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
    return peak - loads.max()
