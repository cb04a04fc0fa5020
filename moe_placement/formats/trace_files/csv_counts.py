"""Counts in CSV, as people and spreadsheets save it.

Long form has the columns step (optional), layer, expert and count. Wide form has a row per layer
and a column per expert, with optional step and layer labels in front.
"""

from __future__ import annotations

import array
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, MAX_EXPERTS, MAX_LAYERS, check_trace_shape
from moe_placement.formats.trace import Trace, checked_trace

Row = tuple[int, list[str]]  # line number and cells

_NAMES = {
    "step": r"(step|iteration|iter|window)s?(id|idx|index)?",
    "layer": r"layers?(id|idx|index)?",
    "expert": r"experts?(id|idx|index)?",
    "count": r"(count|load|token|tokencount|numtoken)s?",
}
_LABEL = re.compile(r"[^\W\d][^\d]*?(?<!-)(\d+)")  # such as "layer_3" or "Expert 12"
_HEADER_WITHIN = 50  # lines


def read_csv(text: str) -> Trace:
    rows = _rows(text, _delimiter(text))
    head = list(itertools.islice(rows, _HEADER_WITHIN))
    for index, (_, cells) in enumerate(head):
        columns = _named_columns(cells)
        body = itertools.chain(head[index + 1 :], rows)
        if {"layer", "expert", "count"} <= columns.keys():
            return _read_long(body, columns, len(cells))
        experts = _expert_columns(cells, columns)
        if experts:
            return _read_wide(body, columns, experts, len(cells))
        if len(cells) > 1 and all(re.fullmatch(r"[-+]?\d[\d.,e+-]*", c, re.I) for c in cells[1:]):
            break
    raise ValueError(
        "no header found. Expected the columns step, layer, expert, count; or a row per layer "
        "under a header such as layer, expert_0, expert_1, ..."
    )


def _delimiter(text: str) -> str:
    lines = [line for line in text[:1_000_000].splitlines() if line.strip()][:_HEADER_WITHIN]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r "), re.I)):
        return declared[1]
    # Commas lose ties: beside any other candidate they are decimal commas.
    return max("\t;|,", key=lambda mark: sum(mark in line for line in lines))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            # Only a lone cell is a comment: a row may start with a spreadsheet's #DIV/0!.
            if len(cells) > 1 or (cells and not cells[0].startswith("#")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _named_columns(cells: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, cell in enumerate(cells):
        word = re.sub(r"[\s_#-]", "", cell.lower())
        for name, pattern in _NAMES.items():
            if re.fullmatch(pattern, word) and columns.setdefault(name, index) != index:
                raise ValueError(f"both {cells[columns[name]]!r} and {cell!r} could be the {name}")
    return columns


def _expert_columns(cells: list[str], named: dict[str, int]) -> list[int]:
    """The column of each expert in order, if `cells` is a wide header, and otherwise nothing."""
    numbers, ignores_extras = {}, "layer" in named or not cells[0]
    for index, cell in enumerate(cells):
        match = _LABEL.fullmatch(cell) or re.fullmatch(r"(\d+)", cell)
        if match:
            numbers[index] = int(match[1])
        elif cell and not (ignores_extras or index in named.values() or _is_corner(index, cell)):
            return []
    if len({re.sub(r"\d+$", "", cells[index]).lower() for index in numbers}) != 1:
        return []
    in_order = sorted(numbers, key=numbers.__getitem__)
    first, bare = numbers[in_order[0]], cells[in_order[0]].isdigit()
    if len(numbers) < 2 or (bare and (first != 0 and 0 in numbers)):
        return []
    if first > 1 or [numbers[i] for i in in_order] != list(range(first, first + len(numbers))):
        if bare:
            return []
        raise ValueError("the header's expert numbers have a gap or a repeat")
    return in_order


def _is_corner(index: int, cell: str) -> bool:
    """Whether this header cell may be any word at all, above the layers' labels."""
    return index == 0 and not cell[0].isdigit()


def _read_long(rows: Iterator[Row], columns: dict[str, int], width: int) -> Trace:
    fields = [(name, columns.get(name)) for name in ("step", "layer", "expert", "count")]
    needed, values = max(columns.values()) + 1, array.array("q")
    for line, cells in rows:
        _check_width(line, cells, needed, width)
        values.append(line)
        values.extend(0 if i is None else _number(cells[i], name, line) for name, i in fields)
    lines, step, layer, expert, count = np.array(values, dtype=np.int64).reshape(-1, 5).T
    loads, layer_ids, (step, layer) = _allocate(step, layer, int(expert.max(initial=0)) + 1)
    _refuse_repeats(np.ravel_multi_index((step, layer, expert), loads.shape), lines, "expert")
    loads[step, layer, expert] = count
    return checked_trace(loads, layer_ids)


def _read_wide(rows: Iterator[Row], named: dict[str, int], experts: list[int], width: int) -> Trace:
    needed = max([*experts, *named.values()]) + 1
    unnamed = [index for index in range(min(experts)) if index not in named.values()]
    layer_column = named.get("layer", unnamed[-1] if unnamed else None)
    labels, counts = array.array("q"), array.array("q")
    for position, (line, cells) in enumerate(rows):
        _check_width(line, cells, needed, width)
        if "step" in named and layer_column is None:
            position = 0
        step = _number(cells[named["step"]], "step", line) if "step" in named else 0
        layer = position if layer_column is None else _number(cells[layer_column], "layer", line)
        labels.extend((line, step, layer))
        counts.extend(_number(cells[index], "count", line) for index in experts)
    lines, steps, layers = np.array(labels, dtype=np.int64).reshape(-1, 3).T
    loads, layer_ids, at = _allocate(steps, layers, len(experts))
    _refuse_repeats(np.ravel_multi_index(at, loads.shape[:2]), lines, "layer")
    loads[at] = np.array(counts, dtype=np.int64).reshape(-1, len(experts))
    return checked_trace(loads, None if layer_column is None else layer_ids)


def _check_width(line: int, cells: list[str], needed: int, width: int) -> None:
    if not needed <= len(cells) <= width:
        raise ValueError(f"line {line} has {len(cells)} values, but the header has {width}")


def _allocate(
    steps: np.ndarray, layers: np.ndarray, experts: int
) -> tuple[np.ndarray, list[int], tuple[np.ndarray, np.ndarray]]:
    """Zeros for the steps and layers that occur, the layers' numbers, and each row's place."""
    if len(steps) == 0:
        raise ValueError("there is a header but no counts")
    step_ids, step = np.unique(steps, return_inverse=True)
    layer_ids, layer = np.unique(layers, return_inverse=True)
    shape = len(step_ids), len(layer_ids), experts
    check_trace_shape(shape)
    return np.zeros(shape, dtype=np.int64), layer_ids.tolist(), (step, layer)


def _refuse_repeats(places: np.ndarray, lines: np.ndarray, what: str) -> None:
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if repeats.size:
        first, second = lines[order[repeats[0] : repeats[0] + 2]]
        raise ValueError(
            f"lines {first} and {second} give the same {what} in the same step: sum them, or "
            "tell them apart with a step column"
        )


def _number(cell: str, name: str, line: int) -> int:
    """A whole, non-negative number, however it is spelled, within the limit for `name`."""
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        value = int(cell)
    elif name != "count" and (label := _LABEL.fullmatch(cell)):
        value = int(label[1])
    else:
        value = _spelled_number(cell, f"line {line}: the {name} {cell[:40]!r}")
    limit = (
        MAX_EXPERTS - 1 if name == "expert" else MAX_LAYERS - 1 if name == "layer" else MAX_COUNT
    )
    if value > limit:
        raise ValueError(f"line {line}: the {name} {cell[:40]} is over the limit of {limit:,}")
    return value


def _spelled_number(cell: str, subject: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
        raise ValueError(f"{subject} is ambiguous: save numbers without thousands separators")
    grouped = re.fullmatch(r"([1-9]\d{0,2}(?:([.,'\s])\d{3})(?:\2\d{3})*)(?:[.,]0{1,2})?", cell)
    try:
        value = float(re.sub(r"\D", "", grouped[1]) if grouped else cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{subject} is not a number") from None
    if value < 0:
        raise ValueError(f"{subject} is negative")
    if not value.is_integer():
        raise ValueError(f"{subject} is not a whole number")
    return int(value)
