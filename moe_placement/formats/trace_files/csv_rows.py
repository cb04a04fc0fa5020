"""A CSV's rows as whole numbers, a block at a time.

NumPy parses the blocks that are plain. The rest are read cell by cell, which also finds the line
that an error message should name.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, MAX_EXPERTS, MAX_LAYERS
from moe_placement.formats.trace_files.names import LABEL
from moe_placement.formats.trace_files.table import Block, Column, compact

_BLOCK_CHARACTERS = 2**21
_LIMITS = {"expert": MAX_EXPERTS - 1, "layer": MAX_LAYERS - 1}
_THOUSANDS = r"[1-9]\d{0,2}[.,]\d{3}"


def cells_of(
    lines: Iterable[str], delimiter: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that has any."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield first_line - 1 + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {first_line - 1 + reader.line_num}: {error}") from None


def body_rows(
    lines: Iterable[str], delimiter: str, first_line: int
) -> Iterator[tuple[int, list[str]]]:
    """`cells_of`, without comments. A row that starts with a spreadsheet's #DIV/0! is none."""
    for line, cells in cells_of(lines, delimiter, first_line):
        if not (cells[0].startswith("# ") or (cells[0][:1] == "#" and not any(cells[1:]))):
            yield line, cells


def read_blocks(
    file: TextIO, first_line: int, delimiter: str, columns: list[Column], width: int
) -> list[Block]:
    """The rest of `file`, whose header has `width` cells."""
    blocks, labels = [], dict[str, int]()
    while text := file.read(_BLOCK_CHARACTERS) + file.readline():
        text = text.rstrip("\x1a")
        rows = text.count("\n") + (not text.endswith("\n"))
        lines: Sequence[int] | np.ndarray = range(first_line, first_line + rows)
        table = _parse_plain(text, rows, delimiter, columns, width)
        if table is None:
            lines, table = _parse_cells(text, first_line, delimiter, columns, width, labels)
        if len(table):
            blocks.append(Block(lines, [compact(column) for column in table.T]))
        first_line += rows
    if not blocks:
        raise ValueError("there is a header but no counts")
    return blocks


def _parse_plain(
    text: str, rows: int, delimiter: str, columns: list[Column], width: int
) -> np.ndarray | None:
    """[rows, columns], or None if anything needs a closer look."""
    first_row = text[: text.find("\n")].split(delimiter)
    if text.count(delimiter) != rows * (width - 1) or len(first_row) != width:
        return None
    for kind, index in columns:
        if kind == "label":
            return None
        if kind != "count" and (label := LABEL.fullmatch(first_row[index].strip(' "'))):
            if text.count(label[1]) != rows:
                return None
            text = text.replace(label[1], "")
    has_decimals = any("." in first_row[index] for _, index in columns)
    if has_decimals and re.search(r"\.\d{3}(?!\d)", text):
        return None
    options = {"delimiter": delimiter, "comments": None, "quotechar": '"', "ndmin": 2}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older NumPy only warns, and cuts a fraction off
            dtype, used = np.float64 if has_decimals else np.int64, [index for _, index in columns]
            table = np.loadtxt(io.StringIO(text), dtype, usecols=used, **options)  # type: ignore[call-overload]
    except (ValueError, Warning):
        return None
    least = [-MAX_COUNT * (kind == "id") for kind, _ in columns]
    most = [_LIMITS.get(kind, MAX_COUNT) for kind, _ in columns]
    is_valid = (table >= least) & (table <= most)
    if len(table) != rows or not is_valid.all() or (has_decimals and (table % 1).any()):
        return None
    return table


def _parse_cells(
    text: str,
    first_line: int,
    delimiter: str,
    columns: list[Column],
    width: int,
    labels: dict[str, int],
) -> tuple[np.ndarray, np.ndarray]:
    needed, lines, rows = max(index for _, index in columns) + 1, [], []
    for line, cells in body_rows(io.StringIO(text), delimiter, first_line):
        if len(cells) < needed or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} values, but the header has {width}")
        lines.append(line)
        rows.append(
            [
                labels.setdefault(cells[index], len(labels))
                if kind == "label"
                else number(cells[index], kind, line)
                for kind, index in columns
            ]
        )
    return np.array(lines), np.array(rows, dtype=np.int64).reshape(-1, len(columns))


def number(cell: str, kind: str, line: int, row_word: str = "line") -> int:
    """A whole number, however it is spelled, within the limits for `kind`."""
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        value = int(cell)
    elif kind == "token":  # it only tells tokens apart, and may be the word itself
        return zlib.crc32(cell.encode(errors="replace"))
    elif kind == "id" and (filler := re.fullmatch(r"(-\d{1,9})(\.0+)?|nan|", cell, re.I)):
        return int(filler[1] or -1)
    elif kind != "count" and (label := LABEL.fullmatch(cell) or _module_name(cell, kind)):
        value = int(label[2][:20])
    else:
        value = _spelled_number(cell, f"{row_word} {line}: the {kind} {cell[:40]!r}")
    if value > (limit := _LIMITS.get(kind, MAX_COUNT)):
        raise ValueError(
            f"{row_word} {line}: the {kind} {cell[:40]} is over the limit of {limit:,}"
        )
    return value


def _module_name(cell: str, kind: str) -> re.Match[str] | None:
    """As in model.layers.3.mlp."""
    return re.fullmatch(r"([a-z_./]+)(\d+)[a-z_./]+", cell, re.I) if kind == "layer" else None


def _spelled_number(cell: str, subject: str) -> int:
    if re.fullmatch(_THOUSANDS, cell):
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
