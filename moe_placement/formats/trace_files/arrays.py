"""A bare array: whether it has counts or expert ids, and along which axes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNTS, Refusal
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import checks, counts, evidence, names
from moe_placement.formats.trace_files.choices import cleaned, counted, holds_ids
from moe_placement.formats.trace_files.evidence import MOST_LAYERS, MOST_TOP_K
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.options import COUNT_AXES, ID_AXES, ReadOptions

_TELLING_VALUES = 256  # fewer say nothing about their axes


def read_array(
    values: object, name: str, options: ReadOptions, *, layers_are_known: bool = False
) -> Trace:
    """`name` is the array's key, or else its file's name.

    `layers_are_known` says that the last axis but one is certainly that of the layers.
    """
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("the array is ragged: rows differ in length") from None
    if array.dtype.kind not in "iuf" or not array.ndim or not array.any():
        return checked_trace(array)  # which says what is wrong
    if (options.kind or _kind(array, name)) == "ids":
        return _read_ids(array, options, layers_are_known or "routedexperts" in names.plain(name))
    trace = _read_counts(array, name, options, layers_are_known)
    return trace._replace(is_by_slot=names.says_slots(name))


def as_one(arrays: list[np.ndarray]) -> np.ndarray:
    """Arrays that were saved one after another. Those with three axes continue the first."""
    if sum(each.size for each in arrays) > MAX_COUNTS:
        raise ValueError(f"its arrays are over the limit of {MAX_COUNTS:,} values")
    if len(arrays) == 1:
        return arrays[0]
    try:
        return np.concatenate(arrays) if arrays[0].ndim == 3 else np.stack(arrays)
    except ValueError:
        raise ValueError("its arrays have shapes that do not go together") from None


def _kind(array: np.ndarray, name: str) -> str:
    is_whole = evidence.is_whole(array) and np.isfinite(array).all()
    is_listing = is_whole and array.ndim > 1 and evidence.lists_every_expert(array)
    if names.says_ids(name) or (not (is_listing or names.says_neither(name)) and holds_ids(array)):
        return "ids"
    if names.says_counts(name):
        return "counts"
    subject = f"the array {list(array.shape)}, of numbers from {array.min():g} to {array.max():g},"
    if is_listing:
        raise ValueError(f"{subject} names every expert in each layer, as a placement does")
    if not array.min() >= -1 or (not is_whole and array.sum(-1).max() <= MOST_TOP_K):
        raise ValueError(f"{subject} has fractions or negative numbers, as a router's scores do")
    if array.min() >= 0 and array.ndim in (2, 3) and _proves_counts(array, is_whole):
        return "counts"
    cause = "its layers do not count the same tokens, and its rows do not prove to be choices"
    raise Refusal(
        f"{subject} could be many things: {cause}", [{"holds": "ids"}, {"holds": "counts"}]
    )


def _proves_counts(array: np.ndarray, is_whole: bool) -> bool:
    if evidence.spread_of_sums(array) == np.inf:  # one layer, so ids are all that it could also be
        rows = array[array.any(-1)]
        is_small = rows.shape[1] <= MOST_TOP_K and rows.max() < evidence.MOST_EXPERTS
        may_be_ids = is_small and evidence.repeats(rows).mean() < 0.1
        is_steady = evidence.sums_are_equal(rows) or (evidence.lasts(rows) and not may_be_ids)
        return is_whole and (len(rows) == 1 or is_steady)
    return evidence.sums_agree(array) or bool(evidence.orders_with_equal_sums(array))


def _read_counts(array: np.ndarray, name: str, options: ReadOptions, are_placed: bool) -> Trace:
    """In the usual order of axes, unless the layers count the same tokens in just one other."""
    axes = options.axis_names or list(COUNT_AXES[-array.ndim :])
    if array.ndim not in (2, 3) and not options.axes:
        guesses = [{"axes": ",".join(x)} for x in itertools.permutations(axes) if "experts" in x]
        raise Refusal(f"counts of shape {list(array.shape)} do not show their axes", guesses)
    trace = _counts_along(array, axes)
    if are_placed or array.ndim not in (2, 3) or (options.axes and not checks.is_telling(array)):
        return trace
    others = [] if evidence.sums_agree(trace.loads) else _axes_with_equal_sums(array)
    if evidence.spread_of_sums(trace.loads) == np.inf and any(x[-1] == "experts" for x in others):
        others = []  # one layer's steps are equal too
    is_certain = len(others) == 1 and not options.axes and others[0][-1] != "experts"
    if is_certain and array.shape[others[0].index("layers")] > 3:
        words = f"the axes are {','.join(others[0])}, the one order in which the layers agree"
        return _counts_along(array, others[0]).mended(words)
    if not options.axes and _may_be_swapped(trace, name):
        others.append([{"steps": "layers", "layers": "steps"}.get(x, x) for x in axes])
    return trace._replace(rivals=[{"axes": ",".join(each)} for each in others])


def _counts_along(array: np.ndarray, axes: list[str]) -> Trace:
    ranks = _arranged(array, axes, COUNT_AXES)
    steps = np.arange(ranks.shape[1])
    trace = checked_trace(ranks[0]) if len(ranks) == 1 else counts.summed((steps, x) for x in ranks)
    return trace.noting(f"counts [{', '.join(axes)}]")


def _axes_with_equal_sums(array: np.ndarray) -> list[list[str]]:
    usual, orders = COUNT_AXES[-array.ndim :], evidence.orders_with_equal_sums(array)
    return [[usual[order.index(axis)] for axis in range(array.ndim)] for order in orders]


def _may_be_swapped(trace: Trace, name: str) -> bool:
    """Its steps and its layers. Where there is little evidence, a standard name decides."""
    steps, layers, _ = trace.loads.shape
    is_scant = min(steps, layers) == 1 or trace.loads.size < _TELLING_VALUES
    if (is_scant and names.plain(name) in names.STANDARD) or (steps == 1 and layers <= MOST_LAYERS):
        return False
    return checks.steps_for_layers(trace) is not None


def _read_ids(array: np.ndarray, options: ReadOptions, is_usual: bool) -> Trace:
    """`is_usual` says that the array's name promises the usual order of axes."""
    ids = whole_ids(array, options.filler)
    likeliest, is_telling = _likeliest_axes(ids), ids.size >= _TELLING_VALUES
    guesses = [{"axes": ",".join(likeliest)}, {"filler": f"{array.max():.0f}"}, {"holds": "counts"}]
    axes = options.axis_names or _plain_axes(ids, is_usual, is_telling or not options.kind)
    if axes is None:
        cause = f"ids of shape {list(ids.shape)} do not show which axis is which"
        raise Refusal(cause, [guesses[0], {"axes": ",".join(ID_AXES[-ids.ndim :])}])
    rows = np.concatenate(_arranged(ids, axes, ID_AXES))
    if evidence.repeats(cleaned(rows)).any():
        cause = f"a token chooses the same expert twice, so {list(ids.shape)} is not ids"
        raise Refusal(f"{cause} [{', '.join(axes)}]", guesses)
    trace = counted(dict(enumerate(rows.swapaxes(0, 1))), options)._replace(layer_ids=None)
    is_comparable = sorted(axes) == sorted(likeliest) and axes[-1] == likeliest[-1] == "top_k"
    is_comparable &= ids.ndim > 2 and ids.size >= 4 * _TELLING_VALUES
    if is_comparable and axes.index("layers") != likeliest.index("layers"):
        trace = trace.doubted(f"its popular experts suggest the axes {','.join(likeliest)}")
    return trace.noting(f"from ids [{', '.join(axes)}]")


def _plain_axes(ids: np.ndarray, is_usual: bool, needs_proof: bool) -> list[str] | None:
    """The order, if sizes or content leave no doubt."""
    if not 2 <= ids.ndim <= 4 or ids.shape[-1] > MOST_TOP_K:
        return None
    if ids.ndim == 2:
        return ["tokens", "top_k"]
    first, second = ids.shape[-3:-1]
    if ids.ndim == 3 and first <= MOST_LAYERS < second:
        return ["layers", "tokens", "top_k"]
    is_likely = first >= second and (not needs_proof or _axis_of_layers(ids) == ids.ndim - 2)
    is_likely &= ids.ndim == 3 or ids.shape[-1] > 1
    return list(ID_AXES[-ids.ndim :]) if second <= MOST_LAYERS and (is_usual or is_likely) else None


def _axis_of_layers(ids: np.ndarray) -> int:
    """In `ids` [..., top_k]: the last but one, unless popularity clearly goes with another."""
    real, usual = cleaned(ids).reshape(ids.shape), ids.ndim - 2
    chosen = max(1, np.count_nonzero(real >= 0))
    by_chance = min(0.1, 0.02 + 4 * np.sqrt(2 * (real.max() + 1) * max(ids.shape[:-2])) / chosen)
    scores = [
        evidence.concentration(real, axis)
        * (1 + by_chance * (axis == usual))
        * (size <= MOST_LAYERS)
        for axis, size in enumerate(ids.shape[:-1])
    ]
    return usual if scores[usual] >= max(scores) else int(np.argmax(scores))


def _likeliest_axes(ids: np.ndarray) -> list[str]:
    if not 2 <= ids.ndim <= 4:
        return ["tokens"]
    repeating = {
        axis: evidence.repeats(cleaned(np.moveaxis(ids, axis, -1))).mean()
        for axis in reversed(range(ids.ndim))
        if ids.shape[axis] <= MOST_TOP_K
    }
    top_k = min(repeating, key=repeating.__getitem__, default=None)
    if ids.ndim == 2 and top_k is not None and not repeating[top_k]:
        return ["tokens", "top_k"] if top_k else ["top_k", "tokens"]
    top_k = None if ids.ndim == 2 else top_k  # no axis is for it if each token chooses one expert
    turned = ids[..., None] if top_k is None else np.moveaxis(ids, top_k, -1)
    axes = ["requests", "tokens"][max(0, 4 - turned.ndim) :]
    layers = _axis_of_layers(turned)
    others = np.delete(turned.shape[:-1], layers)
    axes = axes[::-1] if others[0] > others[-1] else axes  # a request has many tokens
    axes.insert(layers, "layers")
    return axes if top_k is None else [*axes[:top_k], "top_k", *axes[top_k:]]


def _arranged(array: np.ndarray, axes: list[str], order: Sequence[str]) -> np.ndarray:
    if array.ndim != len(axes):
        raise ValueError(f"--axes names {len(axes)} axes, but the shape is {list(array.shape)}")
    axes = axes + [name for name in order if name not in axes]
    whole = array.reshape(array.shape + (1,) * (len(order) - array.ndim))
    return whole.transpose([axes.index(name) for name in order])
