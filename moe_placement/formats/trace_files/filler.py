"""Ids that stand for no real token's choice: padding, dense layers and an engine's warm-up."""

from __future__ import annotations

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS, Refusal
from moe_placement.formats.trace_files.evidence import repeats

Layers = dict[int, np.ndarray]  # ids [tokens, top_k] for each layer's number; -1 is no choice

_WARM_UP_TOKENS = 64  # in a row, with one and the same choice in every layer
_TELLING_TOKENS, _DENSE_TOKENS = 32, 4


def whole_ids(values: object, filler: int | None = None) -> np.ndarray:
    """`values` as int32 expert ids, with -1 for `filler` and for what could be no expert's."""
    try:
        ids = np.asarray(values)
    except ValueError:
        raise ValueError("the expert ids are ragged: tokens differ in their top-k") from None
    if ids.dtype.kind == "f":
        ids = np.where(np.isnan(ids), -1, ids.astype(float))
    if ids.dtype.kind not in "iuf" or (ids.dtype.kind == "f" and (ids != np.rint(ids)).any()):
        raise ValueError("expert ids must be whole numbers")
    is_none = (ids < 0) | np.isin(ids, [2**16 - 1, 2**31 - 1, 2**32 - 1])
    if filler is not None:
        is_none |= ids == filler
    if (highest := ids.max(initial=0, where=~is_none)) >= MAX_EXPERTS:
        cause = f"expert ids must be from 0 to {MAX_EXPERTS - 1:,}; got {highest}"
        raise Refusal(cause, [{"filler": f"{highest:.0f}"}])
    if len(np.unique(ids[ids < -1])) > 1:
        raise ValueError("expert ids cannot be negative, but for one that stands for no choice")
    result = np.where(is_none, 0, ids).astype(np.int32)
    result[is_none] = -1
    return result


def without_filler(ids: Layers) -> tuple[Layers, list[str]]:
    """`ids` with -1 for whatever is proved to be no choice, and that in words."""
    if all(each.shape[1] == 1 for each in ids.values()):
        return _without_top_1_filler(ids)
    rows, notes = _joined(ids), []
    is_uniform = (rows == rows[:, :1]).all(1) & (rows[:, 0] >= 0)
    # Engines leave zeros for dense layers and for tokens not computed, and one more id may pad.
    if 0 < len(np.unique(rows[is_uniform, 0])) <= 2:
        rows[is_uniform] = -1
        notes.append(f"{is_uniform.sum():,} rows of filler, which repeat one id")
    real = rows[(rows >= 0).any(1)]
    if repeats(real).any():
        width = 1 + np.flatnonzero((real != real[0, -1]).any(0)).max()
        highest = real.max()
        if not repeats(real[:, :width]).any():
            rows[:, width:] = -1
            notes.append(f"{rows.shape[1] - width} last columns of filler, all {real[0, -1]}")
        elif not repeats(np.where(real == highest, -1, real)).any():
            rows[rows == highest] = -1
            notes.append(f"the id {highest}, which repeats within rows and so is filler")
    parts = np.split(rows, np.cumsum([len(each) for each in ids.values()])[:-1])
    return dict(zip(ids, parts, strict=True)), notes


def require_no_doubtful_filler(ids: Layers) -> None:
    rows = _joined(ids)
    rows = rows[(rows >= 0).any(1)]
    highest = rows.max(initial=0)
    is_highest, below = rows == highest, rows.max(initial=0, where=rows < highest)
    is_sorted = (np.diff(np.where(is_highest | (rows < 0), highest, rows)) >= 0).all()
    if not (is_sorted or is_highest[:, :-1].any()) and is_highest.sum() >= _TELLING_TOKENS:
        sign = "is only ever in the last place"
    elif highest == 255 and below < 192 and (~is_highest).sum() >= _TELLING_TOKENS:
        sign = f"is far above the next, {below}"
    else:
        return
    cause = f"the id {highest} {sign}, so it may be padding and no routed expert"
    raise Refusal(cause, [{"filler": str(highest)}])


def without_shared(ids: Layers) -> tuple[Layers, list[str]]:
    """Without last columns whose ids no other has: a shared expert's, which every token takes."""
    rows = _joined(ids)
    rows = rows[(rows >= 0).all(1)]
    columns = [np.flatnonzero(np.bincount(each)) for each in rows.T]  # the ids in each
    for width in range(1, len(columns) * (len(rows) >= _TELLING_TOKENS)):
        routed, shared = (np.unique(np.hstack(x)) for x in (columns[:width], columns[width:]))
        # Some routers give each column its own group of experts.
        are_grouped = len(routed) == sum(map(len, columns[:width]))
        is_lone = len(shared) == 1 and shared[0] > routed[-1] > 2
        if (is_lone or not are_grouped) and not np.isin(shared, routed).any():
            kept = {layer: each[:, :width] for layer, each in ids.items()}
            # Each rank's copy may be numbered among its routed experts.
            kept = {layer: x - np.searchsorted(shared, x) for layer, x in kept.items()}
            return kept, [f"a shared expert, with {len(shared)} ids of its own in the last place"]
    return ids, []


def warm_up_tokens(ids: np.ndarray) -> np.ndarray:
    """Which of `ids` [tokens, layers, top_k] are an engine's dummy tokens, bool [tokens].

    Those are all alike, and come before the real ones, or again when the engine restarts.
    """
    found, real = np.zeros(len(ids), bool), np.flatnonzero((ids >= 0).any((1, 2)))
    rows = np.sort(ids[real]).reshape(len(real), ids[0].size)
    starts, lengths = _runs(rows)
    is_long = lengths >= _WARM_UP_TOKENS
    if _is_in_order_of_arrival(lengths[~is_long]):
        is_opening = is_long & (np.cumsum(lengths * ~is_long) < _WARM_UP_TOKENS)
        dummies = {rows[start].tobytes() for start in starts[is_opening]}
        for start, length in zip(starts[is_long], lengths[is_long], strict=True):
            found[real[start : start + length]] = rows[start].tobytes() in dummies
    return found


def _without_top_1_filler(ids: Layers) -> tuple[Layers, list[str]]:
    """One choice cannot repeat, so filler shows only across layers or tokens."""
    ids, notes = {layer: each.copy() for layer, each in ids.items()}, []
    is_aligned = len({len(each) for each in ids.values()}) == 1
    if is_aligned and len(ids) > 1:
        tokens = np.hstack(list(ids.values()))
        is_highest = tokens == tokens.max(initial=0)
        with_it, others = is_highest.any(1), tokens[~is_highest.any(1)]
        fills = (is_highest | (tokens == 0))[with_it].all() and is_highest[with_it].sum(1).min() > 1
        if fills and _layers_differ(others):
            for each in ids.values():
                each[with_it] = -1
            notes.append(f"{with_it.sum():,} padding tokens, with {tokens.max()} in every layer")
    dense = [n for n, each in ids.items() if (each == 0).sum() >= _DENSE_TOKENS and each.max() == 0]
    for layer in dense:
        ids[layer][:] = -1
    notes += [f"{len(dense)} layers of zeros, as engines leave for dense ones"] * bool(dense)
    if is_aligned and (routed := [each for layer, each in ids.items() if layer not in dense]):
        is_blank = _improbable_zeros(np.hstack(routed))
        for each in routed:
            each[is_blank] = -1
        notes += [f"{is_blank.sum():,} tokens of zeros"] * bool(is_blank.any())
    return ids, notes


def _improbable_zeros(tokens: np.ndarray) -> np.ndarray:
    """Which of `tokens` [tokens, layers] are in a run of zeros too long to be expert 0's."""
    starts, lengths = _runs(tokens)
    is_zero = ~tokens[starts].any(1)
    if not _is_in_order_of_arrival(lengths[~is_zero]):
        return np.zeros(len(tokens), bool)
    shares = (tokens == 0).mean(0)
    chance = shares.prod() if _layers_differ(tokens[tokens.any(1)]) else shares.max()
    return (is_zero & (len(tokens) * chance**lengths < 1e-4)).repeat(lengths)


def _layers_differ(tokens: np.ndarray) -> bool:
    """Whether most of `tokens` [tokens, layers] choose unlike experts in their layers."""
    routed = tokens[:, (tokens > 0).any(0)]
    return len(tokens) >= _TELLING_TOKENS and (routed != routed[:, :1]).any(1).mean() > 0.5


def _is_in_order_of_arrival(lengths: np.ndarray) -> bool:
    """From the lengths of runs of equal tokens. In a sorted file, all are long."""
    return len(lengths) > 0 and lengths.mean() < 4


def _runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal `rows` starts, and its length."""
    starts = np.flatnonzero((np.diff(rows, axis=0, prepend=-2) != 0).any(1))
    return starts, np.diff(starts, append=len(rows))


def _joined(ids: Layers) -> np.ndarray:
    width = max(each.shape[1] for each in ids.values())
    padded = [
        np.pad(each, [(0, 0), (0, width - each.shape[1])], constant_values=-1)
        for each in ids.values()
    ]
    return np.concatenate(padded)
