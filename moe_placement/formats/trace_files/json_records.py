"""JSON records that each name a layer, as a table."""

from __future__ import annotations

import functools
import json
from typing import Any

import numpy as np

from moe_placement.formats.trace_files import names
from moe_placement.formats.trace_files.csv_rows import number
from moe_placement.formats.trace_files.table import SAMPLED_ROWS, Block, Column, Table, compact

Record = tuple[int, dict[str, Any]]  # its number in the file, and its fields

_plain = functools.lru_cache(maxsize=4096)(names.plain)


class RecordTable(Table):
    """Its columns are the fields that all of the `records` have."""

    row_word, column_word = "record", "field"

    def __init__(self, records: list[Record]) -> None:
        self._lines = np.array([line for line, _ in records])
        self._rows = [{_plain(key): value for key, value in x.items()} for _, x in records]
        shared = set(self._rows[0]).intersection(*self._rows)
        self.names = [key for key in records[0][1] if _plain(key) in shared]
        self.sample = [
            [_as_text(row[_plain(name)]) for name in self.names]
            for row in self._rows[:SAMPLED_ROWS]
        ]
        seen = dict.fromkeys(key for _, record in records for key in record)
        self.partial_names = [key for key in seen if _plain(key) not in shared]

    def read(self, columns: list[Column]) -> list[Block]:
        return [Block(self._lines, [self._numbers(*column) for column in columns])]

    def lists(self, column: int) -> list[Any]:
        return [_as_list(value) for value in self._column(column)]

    def _column(self, index: int) -> list[Any]:
        key = _plain(self.names[index])
        return [row[key] for row in self._rows]

    def _numbers(self, kind: str, index: int) -> np.ndarray:
        cells, known = list(map(_as_text, self._column(index))), dict[str, int]()
        for line, cell in zip(self._lines, cells, strict=True):
            if cell not in known:
                known[cell] = len(known) if kind == "label" else number(cell, kind, line, "record")
        return compact(np.array([known[cell] for cell in cells]))


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _as_text(value: Any) -> str:
    if isinstance(value, float):  # so that three decimals are not taken for thousands
        return f"{value:.0f}" if value.is_integer() else f"{value:.6f}"
    if isinstance(value, list | dict):
        return json.dumps(value)
    return "" if value is None else str(value)
