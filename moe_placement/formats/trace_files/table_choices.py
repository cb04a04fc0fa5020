"""Tables of the experts that tokens chose: a row for each choice, each token or each batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.choices import counted
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import Table


def read_columns(
    table: Table, named: dict[str, int], columns: list[int], options: ReadOptions, experts: int
) -> Trace:
    """Each of `columns` has one choice."""
    ids = whole_ids(table.values([("id", index) for index in columns]), options.filler)
    is_one_each = len(columns) == 1
    roles = ("layer", "step", "token")[: 2 + is_one_each]
    trace = _counted(ids, key_values(table, named, *roles), options, experts)
    used = {role: named[role] for role in roles if role in named}
    if is_one_each:
        return trace.noting(*table.describe(used | {"ids": columns[0]}))
    return trace.noting(*table.describe(used, columns))


def read_lists(
    table: Table, named: dict[str, int], column: int, options: ReadOptions, experts: int
) -> Trace:
    ids, tokens = listed_ids(table.lists(column), options.filler)
    keys = key_values(table, named, "layer", "step")
    trace = _counted(ids, {role: x.repeat(tokens) for role, x in keys.items()}, options, experts)
    return trace.noting(*table.describe({role: named[role] for role in keys} | {"ids": column}))


def listed_ids(lists: list[Any], filler: int | None) -> tuple[np.ndarray, list[int]]:
    """Ids [tokens, top_k], and how many tokens each of `lists` has.

    Some routers choose fewer experts for some tokens.
    """
    batches = [each if each and isinstance(each[0], list) else [each] for each in lists]
    rows = [row for batch in batches for row in batch]
    if all(isinstance(row, list) for row in rows):
        width = max(1, *map(len, rows))
        ids = whole_ids([row + [-1] * (width - len(row)) for row in rows], filler)
        if ids.ndim == 2:
            return ids, list(map(len, batches))
    raise ValueError("expert ids must be a list, or a list for each token")


def key_values(table: Table, named: dict[str, int], *roles: str) -> dict[str, np.ndarray]:
    """Each row's value [rows], for those of the `roles` that are `named`."""
    present = [role for role in roles if role in named]
    if not present:
        return {}
    return dict(zip(present, table.values(table.keys(named, *present)).T, strict=True))


def _counted(
    chosen: np.ndarray, keys: dict[str, np.ndarray], options: ReadOptions, experts: int
) -> Trace:
    layers, ids, steps = keys.get("layer", np.zeros(len(chosen), np.int64)), {}, {}
    for layer in np.unique(layers).tolist():
        rows = np.flatnonzero(layers == layer)
        if "token" in keys:
            rows = _by_token(rows, keys["token"], chosen[:, 0])
            ids[layer], rows = np.where(rows >= 0, chosen[rows, 0], -1), rows[:, 0]
        else:
            ids[layer] = chosen[rows]
        if "step" in keys:
            steps[layer] = keys["step"][rows]
    return counted(ids, options, steps or None, experts)


def _by_token(rows: np.ndarray, tokens: np.ndarray, experts: np.ndarray) -> np.ndarray:
    """One layer's `rows`, as [tokens, top_k] filled out with -1. The rest cover the whole table."""
    if (np.diff(experts[rows]) >= 0).all():  # sorted by expert, which parts a token's rows
        rows = rows[np.argsort(tokens[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(tokens[rows].astype(np.int64), prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    top_k = np.bincount(lengths).argmax()  # a longer run is of neighbours that share a label
    within = (np.arange(len(rows)) - starts.repeat(lengths)) % top_k
    grouped = np.full((np.count_nonzero(within == 0), top_k), -1)
    grouped[np.cumsum(within == 0) - 1, within] = rows
    return grouped
