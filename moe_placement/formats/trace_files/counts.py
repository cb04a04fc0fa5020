"""Putting counts together from their parts: single cells, and the records of several ranks."""

from __future__ import annotations

import functools
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from moe_placement.formats.input_checks import Guess, Refusal, check_trace_shape
from moe_placement.formats.trace import Trace, check_layer_ids, checked_trace
from moe_placement.formats.trace_files import checks

SAME_TOKENS = "ranks that counted the same tokens are counted once"
_MOST_RANKS = 512  # more are parts of another kind, and are only added
_AT_ONCE = 2**20  # cells


def gathered(
    keys: dict[str, np.ndarray],
    values: np.ndarray,
    may_repeat: bool = False,
    guesses: Sequence[Guess] = (),
    are_totals: bool = False,
) -> Trace:
    """`keys` has each value's "expert", and any of its "step", "layer" and rank ("sum").

    They broadcast to the shape of `values`. `guesses` might tell cells that repeat apart.
    """
    ranks, *axes = (keys.get(role, np.zeros(1, int)) for role in ("sum", "step", "layer", "expert"))
    labels = [np.unique(axes[0]), np.unique(axes[1]), np.arange(int(axes[2].max()) + 1)]
    check_trace_shape(shape := [len(each) for each in labels])
    ranks, values, *axes = (each.reshape(-1) for each in np.broadcast_arrays(ranks, values, *axes))

    def of_rank(rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loads, times = np.zeros(math.prod(shape), np.int64), np.zeros(math.prod(shape), np.int16)
        own = [each[rows] for each in (values, *axes)]
        for start in range(0, len(own[0]), _AT_ONCE):
            counts, *at = (each[start : start + _AT_ONCE] for each in own)
            places = np.ravel_multi_index(tuple(map(np.searchsorted, labels, at)), shape)
            np.add.at(loads, places, counts.astype(np.int64))
            np.add.at(times, places, np.int16(1))
        if times.max() > 1 and not may_repeat:
            _, layer, expert = map(np.take, labels, np.unravel_index(times.argmax(), shape))
            raise Refusal(
                f"layer {layer} has several counts for expert {expert} in a step", guesses
            )
        return np.arange(shape[0]), loads.reshape(shape)

    check_layer_ids(layer_ids := labels[1].tolist(), shape[1])
    if "sum" not in keys or len(numbers := np.unique(keys["sum"])) > _MOST_RANKS:
        may_repeat |= "sum" in keys
        return checked_trace(of_rank(slice(None))[1], layer_ids)
    trace = summed((of_rank(ranks == rank) for rank in numbers), are_totals)
    return trace._replace(layer_ids=layer_ids)


def summed(ranks: Iterable[tuple[np.ndarray, np.ndarray]], are_totals: bool = False) -> Trace:
    """Each of `ranks` is its steps' numbers, and its counts [steps, layers, experts].

    A rank's counter may restart alone, so running totals are undone before they are added.
    """
    steps, alike, mends = dict[int, np.ndarray](), Counter[int](), dict[str, None]()
    for numbers, counts in ranks:
        if not (is_filled := counts.any((1, 2))).any():
            continue
        own = checked_trace(counts if is_filled.all() else counts[is_filled])
        own = checks.judged(own, functools.partial(checks.running_totals, is_stated=are_totals))
        alike[zlib.crc32(np.ascontiguousarray(own.loads).data)] += 1
        mends |= dict.fromkeys(own.mends)
        for number, step in zip(numbers[is_filled].tolist(), own.loads, strict=True):
            steps[number] = steps[number] + step if number in steps else step
        steps = dict.fromkeys(numbers.tolist(), 0 * own.loads[0]) | steps
        check_trace_shape((len(steps), *counts.shape[1:]))
    trace = checked_trace([steps[number] for number in sorted(steps)] or np.zeros((1, 1)))
    trace, times = trace._replace(mends=tuple(mends)), math.gcd(*alike.values())
    if times > 1 and checks.is_telling(trace.loads):
        return trace.mended(SAME_TOKENS, checked_trace(trace.loads / times).loads)
    return (
        trace.doubted("some ranks' counts are identical") if alike.total() > len(alike) else trace
    )


def of_unlike_ranks(ranks: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """Which of `rows` to keep: the first rank's alone, if all of their `ranks` have the same."""
    if ranks is None or not checks.is_telling(first := rows[ranks == ranks[0]]):
        return np.ones(len(rows), bool)
    are_alike = all(np.array_equal(rows[ranks == rank], first) for rank in np.unique(ranks))
    return (ranks == ranks[0]) | (not are_alike)
