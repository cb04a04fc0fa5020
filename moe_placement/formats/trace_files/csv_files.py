"""CSV, as people and spreadsheets save it: finding its delimiter, its header and its rows."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.csv_rows import body_rows, cells_of, number, read_blocks
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import SAMPLED_ROWS, Block, Column, Table
from moe_placement.formats.trace_files.table_header import parse_header
from moe_placement.formats.trace_files.tables import read_table, refuse_names

_HEADER_WITHIN = 2000  # rows


class _CsvTable(Table):
    """The rows of `file` from its present position, which is the start of `first_line`."""

    def __init__(self, file: TextIO, delimiter: str, names: list[str], first_line: int) -> None:
        self._file, self._start, self._first_line = file, file.tell(), first_line
        self._delimiter, self.names = delimiter, names
        self.sample = [
            (cells + [""] * len(names))[: len(names)]
            for _, cells in itertools.islice(self._rows(), SAMPLED_ROWS)
        ]
        if not self.sample:
            raise ValueError("there is a header but no counts")

    def read(self, columns: list[Column]) -> list[Block]:
        self._file.seek(self._start)
        return read_blocks(self._file, self._first_line, self._delimiter, columns, len(self.names))

    def lists(self, column: int) -> list[Any]:
        rows = []
        for line, cells in self._rows():
            if len(cells) <= column or any(cells[len(self.names) :]):
                raise ValueError(f"line {line} has {len(cells)} values: are its lists in quotes?")
            rows.append(_parse_list(cells[column], line))
        return rows

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        self._file.seek(self._start)
        return body_rows(iter(self._file.readline, ""), self._delimiter, self._first_line)


def read_csv(file: TextIO, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    delimiter = _delimiter(file.read(1_000_000))
    file.seek(0)
    header, row, likeliest, (start, first_line) = None, [""], None, (0, 1)
    for line, row in itertools.islice(cells_of(iter(file.readline, ""), delimiter), _HEADER_WITHIN):
        while not row[-1]:
            row.pop()
        is_comment = row[0].startswith("#")
        is_under_names = len(likeliest or ()) == len(row) and all(map(str.isdigit, row))
        if not is_under_names and _is_header(row, options, may_raise=not is_comment):
            header, start, first_line = row, file.tell(), line + 1
            if not is_comment:  # a comment is the header only if nothing better follows
                break
        elif not is_comment and (header or _is_of_numbers(row)):
            break
        elif header is None:
            start, first_line = file.tell(), line + 1
            is_data = any(re.match(r"[\[\d]", cell) for cell in row)
            if not (is_comment or is_data) and len(row) > len(likeliest or [""]):
                likeliest = row
    file.seek(start)
    if header:
        return read_table(_CsvTable(file, delimiter, header, first_line), name, options)
    if likeliest and not (options.axes or _names_positions(options)):
        refuse_names(likeliest, "column", options)

    table = _CsvTable(file, delimiter, [f"{n + 1}" for n in range(len(row))], first_line)
    if _names_positions(options):
        return read_table(table, name, options)
    if options.axes is None:
        raise ValueError(
            f"no header found above its rows of {len(row)} values. Name their axes, as in --axes "
            "layers,experts; or number the columns, as in --columns layer=1,expert=2,count=3"
        )
    values = table.values([("id", index) for index in range(len(row))]).astype(np.int64)
    return read_array(values, name, options)


def _is_header(cells: list[str], options: ReadOptions, may_raise: bool) -> bool:
    if _names_positions(options) or (options.axes and _is_of_numbers(cells) and cells[0]):
        return False
    try:
        return parse_header(cells, options.named) is not None
    except ValueError:
        if may_raise:
            raise
        return False


def _names_positions(options: ReadOptions) -> bool:
    given = [name for name in options.named.values() if name]
    return bool(given) and all(name.isdigit() for name in given)


def _is_of_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and all(re.fullmatch(r"[-+]?\d[\d.,e+-]*", c, re.I) for c in cells[1:])


def _delimiter(text: str) -> str:
    lines = [line for line in text.splitlines() if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r "), re.I)):
        return declared[1]
    lines = [line for line in lines if not line.startswith("#")][:_HEADER_WITHIN]
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines]
    seen = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    # Commas lose ties: beside any other candidate they are decimal commas.
    return max(seen, key=seen.__getitem__) if any(seen.values()) else " " if lines else ","


def _parse_list(cell: str, line: int) -> list[Any]:
    """As in "[3, 7]", "3|7" or "tensor([3, 7])"; or a list of such lists, in JSON."""
    if cell.startswith("[["):
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            raise ValueError(f"line {line}: {cell[:40]!r} is not a list of lists") from None
    bare = re.sub(r"\b(np\.\w+|tensor|array)\(|\b(dtype|device)=[^,)]+", "", cell)
    return [number(each, "id", line) for each in re.findall(r"[^\s,;|()\[\]]+", bare)]
