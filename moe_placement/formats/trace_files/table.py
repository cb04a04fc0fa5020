"""A table, whether it was saved as CSV, as JSON records or as metrics."""

from __future__ import annotations

import functools
import itertools
import json
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, MAX_EXPERTS, MAX_LAYERS
from moe_placement.formats.trace_files import names

LIMITS = {"expert": MAX_EXPERTS - 1, "layer": MAX_LAYERS - 1}
_SAMPLED_ROWS = 256
_NUMBERED = re.compile(rf"-?\d+([.,]0+)?|{names.LABEL.pattern}")
_MISSING = re.compile(r"|#.*[!?A]|nan|n/?a|null|none", re.I)

Row = tuple[int, list[Any]]  # its number in the file, and its cells
Column = tuple[str, int]  # what it holds, and its number


class Table:
    """Rows under `names`. The `words` are what the file's kind calls a row and a column."""

    def __init__(
        self,
        names: list[str],
        rows: Callable[[], Iterator[Row]],
        words: tuple[str, str] = ("line", "column"),
    ) -> None:
        self.names, self.rows, (self.row_word, self.column_word) = names, rows, words
        self.sample = [  # the first rows, with text for each column
            [*map(_as_text, cells), *[""] * (len(names) - len(cells))]
            for _, cells in itertools.islice(rows(), _SAMPLED_ROWS)
        ]
        if not self.sample:
            raise ValueError("there is a header but no counts")

    def read(self, columns: list[Column]) -> list[np.ndarray]:
        """Whole numbers. The kind "label" numbers any values, in the order that they first come."""
        return list(self._parsed(self.rows(), columns, {}).T)

    def matrix(self, kind: str, columns: Iterable[int]) -> np.ndarray:
        return np.stack(self.read([(kind, index) for index in columns]), 1).astype(np.int64)

    def keys(self, named: dict[str, int], *roles: str) -> dict[str, np.ndarray]:
        """Each row's value, for those of the `roles` that are `named`. A step may be any word."""
        kinds = {role: role for role in roles if role in named}
        for role in kinds.keys() & {"step", "sum"}:
            if not any(_NUMBERED.fullmatch(row[named[role]]) for row in self.sample[:2]):
                kinds[role] = "label"
        columns = [(kind, named[role]) for role, kind in kinds.items()]
        return dict(zip(kinds, self.read(columns), strict=True)) if kinds else {}

    def lists(self, column: int) -> list[list[Any]]:
        """Each row's list of numbers, or of such lists."""
        return [self._cell(row, column, _as_list) for row in self.rows()]

    def holds_lists(self, column: int) -> bool:
        return any(re.search(r"[\[({]|\d[\s,;|]+-?\d", row[column]) for row in self.sample)

    def whole_numbers(self, used: Iterable[int]) -> list[int]:
        """The other columns that have such, or lists of them."""
        return [
            index
            for index in sorted(set(range(len(self.names))) - set(used))
            if all(re.fullmatch(r"[\d,' \[\]]+([.,]0+)?", row[index]) for row in self.sample)
        ]

    def describe(self, used: dict[str, int], run: list[int]) -> tuple[str, ...]:
        """How it was read, and then what was left out."""
        parts = [f"{role}={self.names[index][:40]!r}" for role, index in used.items()]
        if run:
            parts.append(f"{self.names[run[0]][:40]!r} to {self.names[run[-1]][:40]!r}")
        taken = {*used.values(), *run}
        others = [name for index, name in enumerate(self.names) if name and index not in taken]
        left_out = [f"the {self.column_word}{'s' * (len(others) > 1)} {names.listed(others)}"]
        return f"from the {self.column_word}s {', '.join(parts)}", *left_out * bool(others)

    def _parsed(
        self, rows: Iterable[Row], columns: list[Column], labels: dict[int, dict[str, int]]
    ) -> np.ndarray:
        """[rows, columns]. `labels` has those that each column has shown so far."""
        parsers = [
            functools.partial(_label, labels.setdefault(index, {}))
            if kind == "label"
            else lambda cell, kind=kind: _number(_as_text(cell), kind)
            for kind, index in columns
        ]
        pairs = [(index, parse) for (_, index), parse in zip(columns, parsers, strict=True)]
        numbers = [[self._cell(row, *pair) for pair in pairs] for row in rows]
        return np.array(numbers, np.int64).reshape(-1, len(columns))

    def _cell(self, row: Row, column: int, parse: Callable[[Any], Any]) -> Any:
        (line, cells), width = row, len(self.names)
        if len(cells) <= column or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} values, but the header has {width}")
        try:
            return parse(cells[column])
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{self.row_word} {line}: {error}") from None


def _label(known: dict[str, int], cell: Any) -> int:
    if (text := _as_text(cell)) not in known:
        pair = [text, *itertools.islice(known, 1)]
        if known and any(map(_MISSING.fullmatch, pair)):
            raise ValueError(f"of the labels {names.listed(pair)} so far, one is missing")
        known[text] = len(known)
    return known[text]


@functools.lru_cache(maxsize=2**16)
def _number(cell: str, kind: str) -> int:
    """A whole number, however it is spelled, within the limits for `kind`."""
    is_module = kind == "layer" and re.fullmatch(r"([a-z_./]+)(\d+)[a-z_./]+", cell, re.I)
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        value = int(cell)
    elif kind in ("token", "sum"):  # it only tells rows apart, and may be a word
        return zlib.crc32(cell.encode(errors="replace"))
    elif kind == "id" and (filler := re.fullmatch(r"(-\d{1,9})(\.0+)?|nan|", cell, re.I)):
        return int(filler[1] or -1)
    elif kind != "count" and (label := names.LABEL.fullmatch(cell) or is_module):
        value = int(label[2][:20])
    else:
        value = _spelled_number(cell, f"the {kind} {cell[:40]!r}")
    if value > (limit := LIMITS.get(kind, MAX_COUNT)):
        raise ValueError(f"the {kind} {cell[:40]} is over the limit of {limit:,}")
    return value


def _spelled_number(cell: str, subject: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
        raise ValueError(f"{subject} is ambiguous: save numbers without thousands separators")
    grouped = re.fullmatch(r"([1-9]\d{0,2}(?:([.,'\s])\d{3})(?:\2\d{3})*)(?:[.,]0{1,2})?", cell)
    try:
        value = float(re.sub(r"\D", "", grouped[1]) if grouped else cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{subject} is not a number") from None
    if value < 0 or not value.is_integer():
        raise ValueError(f"{subject} is {'negative' if value < 0 else 'not a whole number'}")
    return int(value)


def _as_list(cell: Any) -> list[Any]:
    """Text is as in "[3, 7]", "3|7" or "tensor([3, 7])"; or a list of such lists, in JSON."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, list) else [] if cell is None else [cell]
    if cell.startswith("[["):
        return json.loads(cell)
    bare = re.sub(r"\b(np\.\w+|tensor|array)\(|\b(dtype|device)=[^,)]+", "", cell)
    return [_number(each, "id") for each in re.findall(r"[^\s,;|()\[\]]+", bare)]


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):  # so that three decimals are not taken for thousands
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.6f}"
    return "" if cell is None else str(cell)
