"""The expected load of the busiest rank, in a form that is cheap to update.

For any level t, E max X_r <= t + sum_r E (X_r - t)+, and the bound is tightest at the level that
one rank exceeds on average. With t held still it is a sum over ranks, so a move is priced by
looking only at the ranks that it touches.

A load is described by a column of *moments*: its mean, the variance that is its own, and its
exposure to each shared factor. Columns add, so a rank's is the sum of its slots'. Loads are in
units of a rank's mean load.
"""

from __future__ import annotations

import math

import numpy as np

from moe_placement._support.jit import inner_kernel

MEAN, VARIANCE, FIRST_FACTOR = 0, 1, 2

# Single precision doubles the width of the vectorized loops, and forecasts are far coarser still.
Real = np.float32

# E (X - t)+ is modelled as (mean - t)+ + w/16 (1 - |mean - t| / w)^8, with w this many standard
# deviations. That equals the Gaussian value at mean = t, has the somewhat heavier tails that bursty
# routing shows, and needs no exp(), so loops over it vectorize.
_REACH = 16 / math.sqrt(2 * math.pi)

# No load is taken as exactly known, which keeps the excess smooth.
_LEAST_VARIANCE = 0.002**2


@inner_kernel
def add_excess(
    columns: np.ndarray, extra: np.ndarray, level: float, variance: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` [n] the expected excess over `level` of `columns` [moments, n] plus `extra`.

    Leaves each sum's total variance in `variance` [n].
    """
    count = len(out)
    own, mean = Real(extra[VARIANCE] + _LEAST_VARIANCE), Real(extra[MEAN] - level)
    for j in range(count):
        variance[j] = columns[VARIANCE, j] + own
    for row in range(FIRST_FACTOR, len(extra)):
        shift = extra[row]
        for j in range(count):
            exposure = columns[row, j] + shift
            variance[j] += exposure * exposure
    for j in range(count):
        gap, reach = columns[MEAN, j] + mean, Real(_REACH) * np.sqrt(variance[j])
        near = max(Real(0), Real(1) - abs(gap) / reach)
        near *= near
        near *= near
        out[j] += max(gap, Real(0)) + reach * Real(1 / 16) * near * near


@inner_kernel
def tightest_level(means: np.ndarray, variances: np.ndarray, guess: float) -> float:
    """The level that one rank exceeds on average, from the ranks' means and variances [ranks]."""
    low, high, level = -np.inf, np.inf, guess
    for _ in range(60):
        surplus, density = -1.0, 1e-9
        for rank in range(len(means)):
            gap, reach = means[rank] - level, _REACH * math.sqrt(variances[rank])
            near = max(0.0, 1 - abs(gap) / reach)
            cube = near * near * near
            tail = cube * cube * near / 2
            surplus += 1 - tail if gap > 0 else tail
            density += 3.5 * cube * cube / reach
        if abs(surplus) < 1e-3:
            break
        if surplus > 0:
            low = level
        else:
            high = level
        stride = max(1.0, abs(level))
        level += min(max(surplus / density, -stride), stride)
        if not low < level < high:
            level = (low + high) / 2
    return level
