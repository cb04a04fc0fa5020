"""CSV, as people and spreadsheets save it: finding its delimiter, its header and its rows."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, Refusal
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.names import LABEL
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import LIMITS, Column, Row, Table
from moe_placement.formats.trace_files.table_header import namings, parse_header, unknown_names
from moe_placement.formats.trace_files.tables import read_table

_HEADER_WITHIN = 2000  # rows
_BLOCK_CHARACTERS = _LONGEST_LINE = 2**21


class _CsvTable(Table):
    """The rows of `file` from its present position, which is the start of `first_line`."""

    def __init__(self, file: TextIO, delimiter: str, names: list[str], first_line: int) -> None:
        self._file, self._start, self._first_line = file, file.tell(), first_line
        self._delimiter = delimiter
        super().__init__(names, self._all_rows)

    def read(self, columns: list[Column]) -> list[np.ndarray]:
        """NumPy parses the blocks that are plain. The rest are read cell by cell."""
        self._file.seek(self._start)
        blocks, labels, line = [], dict[int, dict[str, int]](), self._first_line
        while text := (self._file.read(_BLOCK_CHARACTERS) + _line(self._file)).rstrip("\x1a"):
            rows = text.count("\n") + (not text.endswith("\n"))
            if (block := self._plain(text, rows, columns)) is None:
                block = self._parsed(self._body(io.StringIO(text), line), columns, labels)
            smallest = map(np.min_scalar_type, -np.abs(block).max(0, initial=0).astype(int) - 2)
            blocks.append([*map(np.ndarray.astype, block.T, smallest)])
            line += rows
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def _all_rows(self) -> Iterator[Row]:
        self._file.seek(self._start)
        return self._body(iter(lambda: _line(self._file), ""), self._first_line)

    def _body(self, lines: Iterable[str], first_line: int) -> Iterator[Row]:
        """Without comments. A row that starts with a spreadsheet's #DIV/0! is none."""
        for line, cells in _cells(lines, self._delimiter, first_line):
            if not (cells[0].startswith("# ") or (cells[0][:1] == "#" and not any(cells[1:]))):
                yield line, cells

    def _plain(self, text: str, rows: int, columns: list[Column]) -> np.ndarray | None:
        """[rows, columns], or None if anything needs a closer look."""
        first_row, (kinds, used) = text[: text.find("\n")].split(self._delimiter), zip(*columns)  # noqa: B905
        is_regular = text.count(self._delimiter) == rows * (len(self.names) - 1)
        if not is_regular or len(first_row) != len(self.names) or "label" in kinds:
            return None
        for kind, index in columns:
            if kind != "count" and (label := LABEL.fullmatch(first_row[index].strip(' "'))):
                if text.count(label[1]) != rows:
                    return None
                text = text.replace(label[1], "")
        dtype = np.float64 if any("." in first_row[index] for index in used) else np.int64
        options = {"delimiter": self._delimiter, "comments": None, "quotechar": '"', "ndmin": 2}
        try:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns of a fraction
                block = np.loadtxt(io.StringIO(text), dtype, usecols=used, **options)  # type: ignore[call-overload]
        except (ValueError, Warning):
            return None
        least = [-MAX_COUNT * (kind == "id") for kind in kinds]
        is_valid = (block >= least) & (block <= [LIMITS.get(kind, MAX_COUNT) for kind in kinds])
        is_whole = dtype is np.int64 or not ((block % 1).any() or re.search(r"\.\d{3}(?!\d)", text))
        return block if len(block) == rows and is_valid.all() and is_whole else None


def read_csv(file: TextIO, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    delimiter = _delimiter(file.read(1_000_000))
    file.seek(0)
    header, row, likeliest, (start, first_line) = None, [""], None, (0, 1)
    rows = _cells(iter(lambda: _line(file), ""), delimiter, 1)
    for line, row in itertools.islice(rows, _HEADER_WITHIN):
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
    if likeliest and not (header or options.axes or _names_positions(options)):
        raise unknown_names(dict(zip(likeliest, row, strict=False)), "column", options.named)
    file.seek(start)
    table = _CsvTable(file, delimiter, header or [f"{n + 1}" for n in range(len(row))], first_line)
    if header or _names_positions(options):
        return read_table(table, name, options)
    if options.axes is None:
        by_position = namings(dict(zip(table.names, row, strict=True)))
        axes = [{"axes": each} for each in ("layers,experts", "steps,experts", "tokens,top_k")]
        raise Refusal(f"no header found above its rows of {len(row)} values", [*by_position, *axes])
    return read_array(table.matrix("id", range(len(row))), name, options)


def _line(file: TextIO) -> str:
    if len(line := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise ValueError(f"a line is over the limit of {_LONGEST_LINE:,} characters")
    return line


def _cells(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """Each row that has any."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            if any(cells := [cell.strip() for cell in raw]):
                yield first_line - 1 + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {first_line - 1 + reader.line_num}: {error}") from None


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
    return "".join(options.named.values()).isdigit()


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
