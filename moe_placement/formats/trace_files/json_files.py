"""JSON and JSON Lines: arrays, a table's rows, or records that each have all layers."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterator
from typing import Any

from moe_placement.formats.input_checks import MAX_EXPERTS, parsing
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import answers, names
from moe_placement.formats.trace_files.answers import Record, is_a_row
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import Table
from moe_placement.formats.trace_files.tables import read_table

_PLACEMENTS = {"physicaltologicalmap", "layerlist", "slots", "initialglobalassignments"}


def read_json(text: str, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    lines = ["" if line.startswith(("#", "//")) else line for line in text.split("\n")]
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    if filled and filled[0][1].strip() != text.strip() and _parsed(filled[0][1]) is not None:
        entries = [(number, _parsed(line)) for number, line in filled]
        if bad := [number for number, entry in entries if entry is None]:
            raise ValueError(f"truncated or damaged JSON Lines: line {bad[0]} is not JSON")
        return _read_entries(entries, name, options)
    with parsing("JSON"):
        content = json.loads("\n".join(lines))
    if isinstance(content, list):
        return _read_entries(list(enumerate(content, 1)), name, options)
    if not isinstance(content, dict):
        raise ValueError("it is a single value, and not counts or routing")
    if (keys := set(map(names.plain, content))).isdisjoint(names.STANDARD):
        if keys & _PLACEMENTS and not any(
            names.says_counts(k) and isinstance(x, list) for k, x in content.items()
        ):
            raise ValueError("it is a placement, and not counts")
        if is_a_row(content, options) or any(answers.arrays_of_ids(content, options)):
            return _read_entries([(1, content)], name, options)
    return _read_object(content, name, options)


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _read_object(content: dict[str, Any], name: str, options: ReadOptions) -> Trace:
    """Named arrays, or one list of records, at any depth."""
    parts = dict(_parts(content))
    tables = [key for key, part in parts.items() if answers.has_records(part)]
    is_named = options.named.keys() & {"count", "ids"} and parts.keys() & options.named.values()
    if len(tables) != 1 or is_named or set(map(names.plain, parts)) & set(names.STANDARD):
        arrays = {key: part for key, part in parts.items() if isinstance(part, list)}
        widest = max((len(x) for x in arrays.values() if isinstance(x, _ByExpert)), default=0)
        for each in arrays.values():
            each += [0] * (widest - len(each)) * isinstance(each, _ByExpert)
        return read_named(arrays or parts, (arrays or parts).__getitem__, options)
    trace = _read_entries(list(enumerate(parts.pop(tables[0]), 1)), name, options)
    return trace.noting(f"under {names.listed(tables)}", names.listed(parts))


class _ByExpert(list[Any]):
    """Counts that were saved under their experts' numbers, and so may stop short."""


def _parts(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if not isinstance(value, dict) or not value or prefix.count(".") > 3:
            yield prefix + key, value
            continue
        matches = (
            (re.fullmatch(r"(?:e|expert)?(\d{1,4})", names.plain(k)), x) for k, x in value.items()
        )
        counts = {int(match[1]): x for match, x in matches if match and type(x) in (int, float)}
        if len(counts) == len(value):
            yield prefix + key, _ByExpert(counts.get(n, 0) for n in range(max(counts) + 1))
        else:
            yield from _parts(value, f"{prefix}{key}.")


def _read_entries(records: list[Record], name: str, options: ReadOptions) -> Trace:
    if not (records and isinstance(records[0][1], dict)):
        return read_array([entry for _, entry in records], name, options)
    is_row: dict[tuple[str, ...], bool] = {}
    for number, record in records:
        if not isinstance(record, dict):
            raise ValueError(f"record {number} is not an object, as the first is")
        if "measured_seconds" in record:
            raise ValueError("it is a run log, which `report` reads. Counts are in the run's trace")
        if tuple(record) not in is_row:
            is_row[tuple(record)] = is_a_row(record, options)
    if not (rows := [each for each in records if is_row[tuple(each[1])]]):
        return answers.read_answers(records, options)

    # The table's columns are the fields that all of its rows have, however each spells them.
    plain = functools.cache(names.plain)
    cells = [{plain(key): value for key, value in record.items()} for _, record in rows]
    shared = set(cells[0]).intersection(*cells)
    columns = [key for key in rows[0][1] if plain(key) in shared]
    body = [
        (row[0], [x[plain(key)] for key in columns]) for row, x in zip(rows, cells, strict=True)
    ]
    table = Table(columns, body.__iter__, ("record", "field"))
    partial = {key: None for _, record in rows for key in record if plain(key) not in shared}
    left_out = [f"{names.listed(partial)}, which only some records have"] * bool(partial)
    left_out += answers.in_words([each for each in records if not is_row[tuple(each[1])]])
    return read_table(table, name, options, _stated_experts(records)).leaving_out(*left_out)


def _stated_experts(records: list[Record]) -> int:
    fields = (field for _, record in records[:16] + records[-16:] for field in record.items())
    stated = (n for key, n in fields if names.plain(key) in ("numexperts", "nroutedexperts"))
    return next((n for n in stated if type(n) is int and 0 < n < MAX_EXPERTS), 0)
