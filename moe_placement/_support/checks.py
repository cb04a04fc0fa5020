"""Validation shared by every entry point, with errors that name the offending value."""

from __future__ import annotations

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int, if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def seconds(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Return `value` as a float, if it is a finite, positive duration."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return number
    kind = "non-negative" if allow_zero else "positive"
    raise ValueError(f"{name} must be a finite, {kind} number of seconds, got {value!r}")


def checked_loads(loads: ArrayLike, shape: tuple[int, ...], name: str = "loads") -> np.ndarray:
    """Return a float64 copy of `loads`, if it has this shape and is finite and non-negative."""
    try:
        array = np.asarray(loads)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of shape {shape}: {error}") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be real numbers, got dtype {array.dtype}")
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    array = np.array(array, dtype=np.float64, order="C")
    if array.size and not (array.min() >= 0 and array.max() < np.inf):
        index = tuple(np.argwhere(~np.isfinite(array) | (array < 0))[0].tolist())
        value = array[index]
        problem = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "negative"
        raise ValueError(f"{name}{list(index)} is {problem}; counts are finite and at least 0")
    return array
