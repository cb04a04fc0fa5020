"""Working out what a bare array holds: counts or expert ids, and along which axes.

Two facts about routing decide it. A token never chooses an expert twice, so ids do not repeat in a
row. And every layer routes the same tokens, so a step's counts have the same sum in each layer.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterable, Sequence

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.choices import NAMES_OF_IDS, counted, plain, whole_ids
from moe_placement.formats.trace_files.options import COUNT_AXES, ID_AXES, ReadOptions

logger = logging.getLogger(__name__)

_MOST_TOP_K, _MOST_LAYERS = 32, 128  # in any model
# Had counts been expected to repeat this often within rows, and never do, they are suspect; or ids.
_SUSPECT_REPEATS, _TELLING_REPEATS = 3.0, 12.0
_SAMPLED_ROWS = 2048
_EQUAL_SUMS, _UNEQUAL_SUMS = 1e-3, 0.05  # as shares of the larger sum


def read_array(values: object, name: str, options: ReadOptions) -> Trace:
    """`name` is the array's key, or else its file's name."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("the counts are ragged: rows differ in length") from None
    is_named_ids = bool(NAMES_OF_IDS.fullmatch(plain(name)))
    kind = options.kind or ("ids" if is_named_ids or _looks_like_ids(array) else "counts")
    if names := options.axis_names:
        array = _arranged(array, names, ID_AXES if kind == "ids" else COUNT_AXES)
    if kind == "counts":
        return checked_trace(array) if names else _oriented(array)

    ids = whole_ids(array)
    if not 2 <= ids.ndim <= 4 or ids.size == 0:
        raise ValueError(f"expert ids must have a shape [tokens, layers, top_k], got {ids.shape}")
    if ids.ndim == 3 and not names:
        ids = _tokens_first(ids, is_engines="routedexperts" in plain(name))
    ids = ids[:, None] if ids.ndim == 2 else ids.reshape(-1, *ids.shape[-2:])
    if (_repeats(ids) & ids.any(2)).any():
        raise ValueError(
            "a token chooses the same expert twice, so these are not ids [tokens, layers, top_k]. "
            "Say what they are with --holds counts, or with --axes"
        )
    trace = counted(dict(enumerate(ids.swapaxes(0, 1))), options)
    return trace._replace(layer_ids=None)


def best_named(names: Iterable[str], options: ReadOptions) -> str:
    """Which of a file's arrays to read."""
    names = sorted(names)
    of_counts = [name for key in ("loads", "logicalcount") for name in names if plain(name) == key]
    of_ids = [name for name in names if NAMES_OF_IDS.fullmatch(plain(name))]
    wants_ids = options.kind == "ids" or options.step_tokens
    if preferred := of_ids + of_counts if wants_ids else of_counts + of_ids:
        return preferred[0]
    if len(names) != 1:
        listed = ", ".join(names[:8])
        raise ValueError(
            f"no array is named 'loads', 'logical_count' or 'routed_experts': {listed}"
        )
    return names[0]


def _arranged(array: np.ndarray, names: list[str], order: Sequence[str]) -> np.ndarray:
    if array.ndim != len(names):
        raise ValueError(f"--axes names {len(names)} axes, but the shape is {list(array.shape)}")
    names = names + [name for name in order if name not in names]
    whole = array.reshape(array.shape + (1,) * (len(order) - array.ndim))
    return whole.transpose([names.index(name) for name in order])


def _looks_like_ids(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iuf" or not 2 <= array.ndim <= 4 or array.size == 0:
        return False
    if array.shape[-1] > _MOST_TOP_K or not -1 <= array.min() <= array.max() < MAX_EXPERTS:
        return False
    rows = array[:, None] if array.ndim == 2 else array.reshape(-1, *array.shape[-2:])
    rows = rows[:_SAMPLED_ROWS]
    if (rows != np.rint(rows)).any():
        return False
    if rows.shape[2] == 1:  # no model has one expert, but many choose one
        return array.ndim > 2 and len(rows) > 1
    if (_repeats(rows) & rows.any(2)).any() or _spread_of_sums(array) <= _EQUAL_SUMS:
        return False
    expected = _expected_repeats(rows.astype(np.int64))
    if _SUSPECT_REPEATS <= expected < _TELLING_REPEATS:
        raise ValueError(
            "no row repeats a value, so these may be the experts that tokens chose rather than "
            "counts. Say which with --holds ids or --holds counts"
        )
    return expected >= _TELLING_REPEATS


def _repeats(rows: np.ndarray) -> np.ndarray:
    """Whether each row of `rows` [..., n] has some value twice, other than -1."""
    ordered = np.sort(rows)
    return ((ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] >= 0)).any(-1)


def _expected_repeats(rows: np.ndarray) -> float:
    """Of values within rows of `rows` [n, layers, columns], were the columns independent."""
    expected = 0.0
    for layer in rows.swapaxes(0, 1):
        layer = np.unique(layer[(layer >= 0).all(1) & layer.any(1)], axis=0)
        if len(layer) > 1:
            seen = np.array([np.bincount(column, minlength=layer.max() + 1) for column in layer.T])
            expected += ((seen.sum(0) ** 2).sum() - (seen**2).sum()) / 2 / (len(layer) - 1)
    return expected


def _tokens_first(ids: np.ndarray, is_engines: bool) -> np.ndarray:
    first, second, top_k = ids.shape
    if first <= _MOST_LAYERS < second:
        logger.warning("ids of shape %s are read as [layers, tokens, top_k]", list(ids.shape))
        return ids.swapaxes(0, 1)
    if top_k > _MOST_TOP_K or (first < second and not is_engines):
        raise ValueError(
            f"ids of shape {list(ids.shape)} do not show which axis has the tokens. Give their "
            f"order, as in --axes {','.join(ID_AXES)}"
        )
    return ids


def _oriented(array: np.ndarray) -> Trace:
    """`array` as counts, in the usual order of axes unless its sums say otherwise."""
    if array.ndim not in (2, 3) or array.dtype.kind not in "iuf" or not array.size:
        return checked_trace(array)  # which refuses it
    if not _UNEQUAL_SUMS < _spread_of_sums(array) < np.inf or array.min() < 0:
        return checked_trace(array)
    names = COUNT_AXES[-array.ndim :]
    fitting = [
        order
        for order in itertools.permutations(range(array.ndim))
        if _spread_of_sums(turned := array.transpose(order)) <= _EQUAL_SUMS
        and turned.shape[-1] > 1
        and (turned != turned[..., :1, :]).any()
    ]
    if not fitting:
        return checked_trace(array)
    axes = ",".join(names[fitting[0].index(axis)] for axis in range(array.ndim))
    turned = array.transpose(fitting[0])
    if len(fitting) == 1 and fitting[0][-1] != array.ndim - 1 and turned.shape[-2] > 3:
        logger.warning("the counts are read as [%s], the one order in which layers agree", axes)
        return checked_trace(turned)
    raise ValueError(
        f"every layer should count the same tokens, which holds for the axes {axes} and not for "
        f"{','.join(names)}. Say which is right with --axes"
    )


def _spread_of_sums(counts: np.ndarray) -> float:
    """How far layers with any load differ in a step's sum, for `counts` [..., layers, experts]."""
    sums = counts.sum(-1, dtype=np.float64)
    least, most = np.where(sums > 0, sums, np.inf).min(-1), sums.max(-1)
    is_telling = (sums > 0).sum(-1) > 1
    return float(np.max(1 - least[is_telling] / most[is_telling])) if is_telling.any() else np.inf
