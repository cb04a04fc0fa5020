"""A table, whether it was saved as CSV or as JSON records."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from moe_placement.formats.trace_files import names

SAMPLED_ROWS = 256

Column = tuple[str, int]  # what it holds, and its number


class Block(NamedTuple):
    lines: Sequence[int] | np.ndarray  # each row's number in the file
    columns: list[np.ndarray]  # each [rows], of the smallest type that holds it


class Table(ABC):
    """Rows under named columns.

    Attributes:
        names: of the columns.
        sample: the first rows, as text, with a cell for each column.
        row_word, column_word: what the file's kind calls them.
    """

    names: list[str]
    sample: list[list[str]]
    row_word, column_word = "line", "column"

    @abstractmethod
    def read(self, columns: list[Column]) -> list[Block]:
        """Whole numbers. The kind "label" numbers any values, in the order that they first come."""

    @abstractmethod
    def lists(self, column: int) -> list[Any]:
        """Each row's list of numbers, or of such lists."""

    def values(self, columns: list[Column]) -> np.ndarray:
        """`read`, as one array [rows, columns]."""
        return np.concatenate([np.stack(block.columns, 1) for block in self.read(columns)])

    def keys(self, named: dict[str, int], *roles: str) -> list[Column]:
        """The columns of those `roles` that it has. Steps may be called anything."""
        found = [(role, named[role]) for role in roles if role in named]
        return [
            ("label" if role == "step" and not self._is_numbered(index) else role, index)
            for role, index in found
        ]

    def unexplained(self, used: Iterable[int]) -> list[int]:
        """The other columns of whole numbers, whose names do not rule out that they count."""
        return [
            index
            for index in sorted(set(range(len(self.names))) - set(used))
            if all(re.fullmatch(r"[\d,' \[\]]+([.,]0+)?", row[index]) for row in self.sample)
            and not names.says_a_label(self.names[index])
        ]

    def describe(self, used: dict[str, int], run: Sequence[int] = ()) -> tuple[str, ...]:
        """How it was read, and then what was left out."""
        parts = [f"{role}={self.names[index][:40]!r}" for role, index in used.items()]
        if run:
            parts.append(f"{self.names[run[0]][:40]!r} to {self.names[run[-1]][:40]!r}")
        taken = {*used.values(), *run}
        others = [name for index, name in enumerate(self.names) if name and index not in taken]
        left_out = [f"the {self.column_word}{'s' * (len(others) > 1)} {names.listed(others)}"]
        return f"from the {self.column_word}s {', '.join(parts)}", *left_out * bool(others)

    def _is_numbered(self, column: int) -> bool:
        first = self.sample[0][column]
        return bool(re.fullmatch(r"-?\d+([.,]0+)?", first) or names.LABEL.fullmatch(first))


def compact(column: np.ndarray) -> np.ndarray:
    return column.astype(np.min_scalar_type(-int(np.abs(column).max()) - 2))
