"""CSV, as people and spreadsheets save it.

A long table has a row for each count, or for each choice of an expert. A wide one has a row of
counts for each layer or expert, or a row of choices for each token and layer.
"""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple, TextIO

import numpy as np

from moe_placement.formats.input_checks import check_trace_shape
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.choices import counted
from moe_placement.formats.trace_files.csv_header import Header, parse_header, role_of
from moe_placement.formats.trace_files.csv_rows import Block, Column, cells_of, number, read_blocks
from moe_placement.formats.trace_files.options import ReadOptions

_HEADER_WITHIN = 50  # rows


class _Table(NamedTuple):
    """A file whose header has been read."""

    file: TextIO
    header: Header
    first_line: int
    first_row: list[str]
    delimiter: str

    def read(self, columns: list[Column]) -> list[Block]:
        return read_blocks(self.file, self.first_line, self.delimiter, columns, self.header.width)

    def columns(self, *roles: str) -> list[Column]:
        return [(role, self.header.named[role]) for role in roles if role in self.header.named]


def read_csv(file: TextIO, options: ReadOptions) -> Trace:
    table = _find_header(file)
    named, run = table.header.named, table.header.run
    if not run and "count" in named and "expert" in named:
        return _read_counts(table, table.columns("step", "layer", "expert", "count"))
    if not run and options.kind == "counts" and {"token", "expert"} <= named.keys():
        return _read_counts(
            table, [*table.columns("step", "layer", "expert"), ("count", named["token"])]
        )
    if not run:
        return _read_choices(table, options)
    are_ids = table.header.run_holds == "ids" or "token" in named
    if options.kind == "ids" or (are_ids and options.kind is None):
        return _read_choices(table, options)
    return _read_wide(table, options)


def _find_header(file: TextIO) -> _Table:
    delimiter = _delimiter(file.read(1_000_000))
    file.seek(0)
    rows = cells_of(iter(file.readline, ""), delimiter)
    for line, cells in itertools.islice(rows, _HEADER_WITHIN):
        if header := parse_header(cells):
            body = file.tell()
            _, first_row = next(rows, (0, [""]))
            file.seek(body)
            return _Table(file, header, line + 1, first_row, delimiter)
        if len(cells) > 1 and all(re.fullmatch(r"[-+]?\d[\d.,e+-]*", c, re.I) for c in cells[1:]):
            break
    raise ValueError(
        "no header found. Expected the columns step, layer, expert, count; or token, layer, "
        "expert; or a row per layer under a header such as layer, expert_0, expert_1, ..."
    )


def _delimiter(text: str) -> str:
    lines = [line for line in text.splitlines() if line.strip()][:_HEADER_WITHIN]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r "), re.I)):
        return declared[1]
    # Commas lose ties: beside any other candidate they are decimal commas.
    return max("\t;|,", key=lambda mark: sum(mark in line for line in lines))


def _read_counts(table: _Table, columns: list[Column]) -> Trace:
    """A row for each count. `columns` are the step if there is one, the layer, expert and count."""
    blocks = table.read(columns)
    labels = [
        np.unique(np.concatenate([np.unique(block.columns[index]) for block in blocks]))
        for index in range(len(columns) - 1)
    ]
    labels[-1] = np.arange(int(labels[-1][-1]) + 1)
    shape = [len(each) for each in labels]
    check_trace_shape(shape)

    def places(block: Block) -> np.ndarray:
        return np.ravel_multi_index(tuple(map(np.searchsorted, labels, block.columns)), shape)

    loads = np.full(shape, -1, dtype=np.int64)
    for block in blocks:
        loads.reshape(-1)[places(block)] = block.columns[-1]
    if np.count_nonzero(loads >= 0) < sum(len(block.lines) for block in blocks):
        _refuse_repeats(np.concatenate([places(block) for block in blocks]), blocks, "expert")
    return checked_trace(np.maximum(loads, 0, out=loads), labels[-2].tolist())


def _read_wide(table: _Table, options: ReadOptions) -> Trace:
    header = table.header
    unnamed = [index for index in range(min(header.run)) if index not in header.named.values()]
    says_expert = bool(unnamed) and role_of(table.first_row[0].rstrip("0123456789")) == "expert"
    by_expert = header.run_holds == "layers" or (header.run_holds == "numbers" and says_expert)
    kind = "expert" if by_expert else "layer"
    label = header.named.get(kind, unnamed[-1] if unnamed else None)
    keys = table.columns("step") + ([] if label is None else [(kind, label)])
    blocks = table.read(keys + [("count", index) for index in header.run])
    values = np.concatenate([np.stack(block.columns, 1) for block in blocks]).astype(np.int64)

    has_steps = "step" in header.named
    steps = values[:, 0] if has_steps else np.zeros(len(values), np.int64)
    rows = (
        values[:, len(keys) - 1] if label is not None else np.arange(len(values)) * (not has_steps)
    )
    step_ids, step = np.unique(steps, return_inverse=True)
    row_ids = np.arange(rows.max() + 1) if by_expert else np.unique(rows)
    shape = len(step_ids), len(row_ids), len(header.run)
    check_trace_shape((shape[0], shape[2], shape[1]) if by_expert else shape)
    at = step, np.searchsorted(row_ids, rows)
    _refuse_repeats(np.ravel_multi_index(at, shape[:2]), blocks, kind)
    loads = np.zeros(shape, dtype=np.int64)
    loads[at] = values[:, len(keys) :]
    if by_expert:
        return checked_trace(loads.swapaxes(1, 2), header.run_numbers)
    if header.run_holds == "numbers" and not header.named:  # as pandas writes any array
        trace = read_array(loads[0], "", options)
        if trace.is_from_ids or not np.array_equal(trace.loads, loads):
            return trace
    return checked_trace(loads, None if label is None else row_ids.tolist())


def _read_choices(table: _Table, options: ReadOptions) -> Trace:
    header, keys = table.header, table.columns("layer", "step", "token")
    chosen = header.run or [header.named.get("expert", header.named.get("ids", 0))]
    if not header.run and re.search(r"\d\D+[1-9]", "".join(table.first_row[chosen[0] :][:1])):
        values = _read_listed(table, keys, chosen[0])
    else:
        blocks = table.read(keys + [("id", index) for index in chosen])
        values = np.concatenate([np.stack(block.columns, 1) for block in blocks])
    fields = dict(zip((role for role, _ in keys), values.T, strict=False))
    layers = fields.get("layer", np.zeros(len(values), np.int64))

    ids, steps, is_one_each = {}, {}, values.shape[1] == len(keys) + 1
    for layer in np.unique(layers).tolist():
        rows = np.flatnonzero(layers == layer)
        if is_one_each:
            rows = _by_token(rows, fields.get("token"), values[:, -1])
            ids[layer] = np.where(rows >= 0, values[rows, -1], -1)
        else:
            ids[layer], rows = values[rows, len(keys) :], rows[:, None]
        if "step" in fields:
            steps[layer] = fields["step"][rows[:, 0]]
    if is_one_each and options.kind is None and _may_be_counts(table, ids):
        raise ValueError(
            "each expert has one row in a layer, but no column is named count. Name it so, or give "
            "--holds ids if each row is one token's choice"
        )
    return counted(ids, options, steps or None)


def _read_listed(table: _Table, keys: list[Column], column: int) -> np.ndarray:
    """Rows whose ids are in one cell, as in "[3, 7]"."""
    rows = []
    for line, cells in cells_of(table.file, table.delimiter, table.first_line):
        if not max(column, *(index for _, index in keys)) < len(cells) <= table.header.width:
            raise ValueError(f"line {line} has {len(cells)} values: are its lists in quotes?")
        listed = [
            number(each, "id", line) for each in re.findall(r"[^\s,;|()\[\]]+", cells[column])
        ]
        rows.append([number(cells[index], kind, line) for kind, index in keys] + listed)
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(f"line {line} lists another number of experts than the first row")
    return np.array(rows)


def _by_token(rows: np.ndarray, tokens: np.ndarray | None, experts: np.ndarray) -> np.ndarray:
    """One layer's `rows`, as [tokens, top_k] filled out with -1. The rest cover the whole table."""
    if tokens is None:
        return rows[:, None]
    if (np.diff(experts[rows]) >= 0).all():  # sorted by expert, which parts a token's rows
        rows = rows[np.argsort(tokens[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(tokens[rows].astype(np.int64), prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    top_k = np.bincount(lengths).argmax()  # a longer run is of neighbours that share a label
    within = (np.arange(len(rows)) - starts.repeat(lengths)) % top_k
    grouped = np.full((np.count_nonzero(within == 0), top_k), -1)
    grouped[np.cumsum(within == 0) - 1, within] = rows
    return grouped


def _may_be_counts(table: _Table, ids: dict[int, np.ndarray]) -> bool:
    """Whether rows of choices look like one for each expert, with a count under another name."""
    counts = [np.bincount(each[each >= 0]) for each in ids.values()]
    is_flat = all(len(each) > 1 and each.min() == each.max() for each in counts)
    is_once = all(each.max(initial=0) <= 1 for each in counts)
    is_unlabelled = "token" not in table.header.named
    is_top_1 = all(each.shape[1] == 1 for each in ids.values())
    return is_top_1 and (is_flat or (is_once and is_unlabelled))


def _refuse_repeats(places: np.ndarray, blocks: list[Block], what: str) -> None:
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if repeats.size:
        lines = np.concatenate([block.lines for block in blocks])
        first, second = lines[order[repeats[0] : repeats[0] + 2]]
        raise ValueError(
            f"lines {first} and {second} give the same {what} in the same step: sum them, or tell "
            "them apart with a step column. If rows are tokens' choices, give --holds ids"
        )
