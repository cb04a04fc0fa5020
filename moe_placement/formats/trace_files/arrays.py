"""A bare array: counts or expert ids, along which axes, or else the option that would tell."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import evidence, names
from moe_placement.formats.trace_files.choices import counted
from moe_placement.formats.trace_files.evidence import MOST_LAYERS, MOST_TOP_K
from moe_placement.formats.trace_files.filler import whole_ids, without_filler
from moe_placement.formats.trace_files.options import COUNT_AXES, ID_AXES, ReadOptions

logger = logging.getLogger(__name__)

STANDARD_NAMES = ("loads", "logicalcount")  # whose axes are documented
_TELLING_IDS = 256  # fewer say nothing about their axes
_MOST_EXPERTS = 1024  # in any model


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
    kind, axes = options.kind or _kind(array, name), options.axis_names
    if kind == "counts":
        axes = axes or _axes_of_counts(array, name, layers_are_known)
        counts = _arranged(array, axes, COUNT_AXES)
        trace = checked_trace(counts[0]) if len(counts) == 1 else _summed(counts)
        return trace.noting(f"counts [{', '.join(axes)}]")

    ids = whole_ids(array, options.filler)
    is_told = options.kind is not None and ids.size < _TELLING_IDS
    is_usual = layers_are_known or "routedexperts" in names.plain(name)
    axes = axes or _axes_of_ids(ids, is_usual, is_told)
    ids = np.concatenate(_arranged(ids, axes, ID_AXES))
    if evidence.repeats(_cleaned(ids)).any():
        raise ValueError(
            f"a token chooses the same expert twice, so the array {list(array.shape)} is not ids "
            f"[{', '.join(axes)}]. Give --axes {_other_axes_of_ids(whole_ids(array))}; or --filler "
            "ID, for an id that is padding; or --holds counts"
        )
    trace = counted(dict(enumerate(ids.swapaxes(0, 1))), options)
    return trace._replace(layer_ids=None).noting(f"from ids [{', '.join(axes)}]")


def holds_ids(array: np.ndarray) -> bool:
    """Whether the content of `array` [..., top_k] proves that."""
    if array.ndim < 2 or array.shape[-1] > MOST_TOP_K or evidence.sums_are_equal(array):
        return False
    try:
        ids = _cleaned(whole_ids(array))
    except ValueError:
        return False
    if array.shape[-1] == 1:  # no model has one expert, but many choose one
        return array.ndim > 2 and len(array) > 1 and not _has_equal_sums_somehow(array)
    # The layers may be on any axis, so all rows are also judged as one layer's.
    rows = ids.reshape(-1, 1, ids.shape[-1])
    return evidence.proves_ids(rows) or (array.ndim > 2 and evidence.proves_ids(ids))


def _kind(array: np.ndarray, name: str) -> str:
    if names.says_ids(name):
        return "ids"
    is_whole = evidence.is_whole(array) and np.isfinite(array).all()
    is_listing = is_whole and array.ndim > 1 and evidence.lists_every_expert(array)
    if not (is_listing or names.says_neither(name)) and holds_ids(array):
        return "ids"
    if names.says_counts(name):
        return "counts"

    options = "If they are counts, give --holds counts"
    if is_listing:
        found = "names every expert in each layer, as a placement does (which --start reads)"
        options += "; if they are tokens' choices, --holds ids"
    elif not array.min() >= -1 or (not is_whole and array.sum(-1).max() <= MOST_TOP_K):
        found = "has fractions or negative numbers, as a router's scores do"
    elif array.min() >= 0 and _proves_counts(array, is_whole):
        return "counts"
    else:
        found = "could be many things: its layers do not count the same tokens"
        if is_whole:
            found += ", and its rows do not prove to be choices"
            axes = _other_axes_of_ids(array.astype(np.int64))
            options += f"; if they are tokens' choices, --holds ids, or --axes {axes}"
    raise ValueError(
        f"the array {list(array.shape)}, of numbers from {array.min():g} to {array.max():g}, "
        f"{found}. {options}"
    )


def _proves_counts(array: np.ndarray, is_whole: bool) -> bool:
    if array.ndim not in (2, 3):
        return False
    if evidence.spread_of_sums(array) == np.inf:  # one layer, so ids are all that it could also be
        rows = array[array.any(-1)]
        is_small = rows.shape[1] <= MOST_TOP_K and rows.max() < _MOST_EXPERTS
        may_be_ids = is_small and evidence.repeats(rows).mean() < 0.1
        is_steady = evidence.sums_are_equal(rows) or (evidence.lasts(rows) and not may_be_ids)
        return is_whole and (len(rows) == 1 or is_steady)
    return evidence.sums_agree(array) or bool(_orders_with_equal_sums(array))


def _axes_of_counts(array: np.ndarray, name: str, layers_are_known: bool) -> list[str]:
    """The usual order, unless the content speaks against it."""
    if array.ndim not in (2, 3):
        example = ",".join(COUNT_AXES[-array.ndim :])
        raise ValueError(
            f"counts of shape {list(array.shape)} are not [steps, layers, experts] or "
            f"[layers, experts]. Name their axes, as in --axes {example}"
        )
    usual = list(COUNT_AXES[-array.ndim :])
    if layers_are_known or not array.min() >= 0:
        return usual
    if not evidence.sums_agree(array) and (orders := _orders_with_equal_sums(array)):
        axes = [usual[orders[0].index(axis)] for axis in range(array.ndim)]
        is_certain = len(orders) == 1 and axes[-1] != "experts"
        if is_certain and array.shape[axes.index("layers")] > 3:
            told = ",".join(axes)
            logger.warning("the counts are read as [%s], the one order in which layers agree", told)
            return axes
        has_one_layer = evidence.spread_of_sums(array) == np.inf
        is_turned = has_one_layer and all(order[-1] != array.ndim - 1 for order in orders)
        if evidence.sums_disagree(array) or array.shape[-1] == 1 or is_turned:
            raise ValueError(
                f"every layer should count the same tokens, which holds for the axes "
                f"{','.join(axes)} and not for {','.join(usual)}. Say which is right with --axes"
            )
    if names.plain(name) not in STANDARD_NAMES and _has_steps_for_layers(array):
        other = "layers,steps,experts" if array.ndim == 3 else "steps,experts"
        raise ValueError(
            f"in counts of shape {list(array.shape)}, the {array.shape[-2]:,} layers look like "
            f"steps. Give --axes {other}, or --axes {','.join(usual)}"
        )
    return usual


def _orders_with_equal_sums(array: np.ndarray) -> list[tuple[int, ...]]:
    return [
        order
        for order in itertools.permutations(range(array.ndim))
        if evidence.sums_are_equal(turned := array.transpose(order))
        and turned.shape[-1] > 1
        and (turned != turned[..., :1, :]).any()
    ]


def _has_equal_sums_somehow(array: np.ndarray) -> bool:
    return evidence.sums_are_equal(array[..., 0]) or bool(_orders_with_equal_sums(array[..., 0]))


def _has_steps_for_layers(counts: np.ndarray) -> bool:
    if counts.shape[-2] > MOST_LAYERS:
        return True
    if counts.ndim == 2 or len(counts) == 1 or len(counts) > MOST_LAYERS:
        return False
    if counts.shape[1] == 1:  # a liking that does not last may be another layer's
        return evidence.sums_are_equal(counts[:, 0]) and not evidence.lasts(counts[:, 0])
    over_steps = evidence.persistence(counts, 0)
    over_layers, by_chance = evidence.persistence(counts, 1), 4 / np.sqrt(counts[:, 1:].size)
    is_clear = over_layers > min(over_steps + 0.25, max(by_chance, 3 * abs(over_steps)))
    return is_clear and over_layers < 1 - 1e-9


def _axes_of_ids(ids: np.ndarray, is_usual: bool, is_told: bool) -> list[str]:
    """The usual order, unless sizes or content speak against it."""
    if ids.ndim == 2 and ids.shape[1] <= MOST_TOP_K:
        return ["tokens", "top_k"]
    usual = list(ID_AXES[-ids.ndim :])
    if ids.ndim in (3, 4) and ids.shape[-1] <= MOST_TOP_K:
        first, second = ids.shape[-3:-1]
        if ids.ndim == 3 and first <= MOST_LAYERS < second:
            logger.warning("ids of shape %s are read as [layers, tokens, top_k]", list(ids.shape))
            return ["layers", "tokens", "top_k"]
        is_likely = first >= second and (is_told or _axis_of_layers(ids) == ids.ndim - 2)
        has_too_many_orders = ids.ndim == 4 and ids.shape[-1] == 1
        if second <= MOST_LAYERS and (is_usual or (is_likely and not has_too_many_orders)):
            return usual
    raise ValueError(
        f"ids of shape {list(ids.shape)} do not show which axis is which. Give their order, as "
        f"in --axes {_other_axes_of_ids(ids)}"
    )


def _axis_of_layers(ids: np.ndarray) -> int:
    """In `ids` [..., top_k]: the last but one, unless popularity clearly goes with another."""
    cleaned, usual = _cleaned(ids).reshape(ids.shape), ids.ndim - 2
    chosen = max(1, np.count_nonzero(cleaned >= 0))
    by_chance = min(0.1, 0.02 + 4 * np.sqrt(2 * (cleaned.max() + 1) * max(ids.shape[:-2])) / chosen)
    scores = [
        evidence.concentration(cleaned, axis) * (1 + by_chance if axis == usual else 1)
        if size <= MOST_LAYERS
        else -1
        for axis, size in enumerate(ids.shape[:-1])
    ]
    return usual if scores[usual] >= max(scores) else int(np.argmax(scores))


def _other_axes_of_ids(ids: np.ndarray) -> str:
    """The likeliest value of --axes. It is only ever a suggestion."""
    if not 2 <= ids.ndim <= 4:
        return "tokens" if ids.ndim == 1 else ",".join(ID_AXES)
    repeating = {
        axis: evidence.repeats(np.moveaxis(ids, axis, -1)).mean()
        for axis in reversed(range(ids.ndim))
        if ids.shape[axis] <= MOST_TOP_K
    }
    top_k = min(repeating, key=repeating.__getitem__, default=None)
    if ids.ndim == 2 and top_k is not None and not repeating[top_k]:
        return "tokens,top_k" if top_k else "top_k,tokens"
    if ids.ndim == 2:
        top_k = None  # no axis is for it, since each token chooses one expert
    turned = ids[..., None] if top_k is None else np.moveaxis(ids, top_k, -1)
    axes = ["requests", "tokens"][max(0, 4 - turned.ndim) :]
    axes.insert(_axis_of_layers(turned.clip(-1, MAX_EXPERTS)), "layers")
    if top_k is not None:
        axes.insert(top_k, "top_k")
    return ",".join(axes)


def _cleaned(ids: np.ndarray) -> np.ndarray:
    """`ids` [..., top_k] as [tokens, layers, top_k], without filler."""
    ids = ids[:, None] if ids.ndim == 2 else ids.reshape(-1, *ids.shape[-2:])
    if ids.shape[2] == 1:
        return ids
    return without_filler({0: ids.reshape(-1, ids.shape[2])})[0][0].reshape(ids.shape)


def _arranged(array: np.ndarray, axes: list[str], order: Sequence[str]) -> np.ndarray:
    if array.ndim != len(axes):
        raise ValueError(f"--axes names {len(axes)} axes, but the shape is {list(array.shape)}")
    axes = axes + [name for name in order if name not in axes]
    whole = array.reshape(array.shape + (1,) * (len(order) - array.ndim))
    return whole.transpose([axes.index(name) for name in order])


def _summed(counts: np.ndarray) -> Trace:
    checked_trace(np.concatenate(counts))  # a sum could hide a negative count
    return checked_trace(counts.sum(0, dtype=np.float64))
