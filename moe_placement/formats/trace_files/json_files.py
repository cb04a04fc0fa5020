"""JSON and JSON Lines: counts, records of single tokens, and the answers of an engine's server."""

from __future__ import annotations

import base64
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS, parsing
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import names
from moe_placement.formats.trace_files.arrays import STANDARD_NAMES, read_array
from moe_placement.formats.trace_files.evidence import MOST_LAYERS
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.json_records import Record, RecordTable
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.numpy_files import load_array
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table_header import parse_header
from moe_placement.formats.trace_files.tables import read_table, refuse_names


def read_json(text: str, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    lines = ["" if line.startswith(("#", "//")) else line for line in text.split("\n")]
    first = next((line for line in lines if line.strip()), "")
    if first.strip() != text.strip() and _is_json(first):
        return _read_entries(list(_entries(lines)), name, options)
    with parsing("JSON"):
        content = json.loads(text)
    if isinstance(content, list):
        return _read_entries(list(enumerate(content, 1)), name, options)
    if not isinstance(content, dict):
        raise ValueError("it is a single value, and not counts or routing")
    keys = set(map(names.plain, content))
    if keys.isdisjoint(STANDARD_NAMES):
        if keys & {"physicaltologicalmap", "layerlist", "slots", "initialglobalassignments"}:
            raise ValueError("it is a placement, not counts. Give it to --start")
        if _is_a_row(content, options) or any(_arrays_of_ids(content, options)):
            return _read_records([(1, content)], name, options)
    return _read_object(content, name, options)


def _read_entries(entries: list[tuple[int, Any]], name: str, options: ReadOptions) -> Trace:
    if not any(isinstance(entry, dict) for _, entry in entries[:1]):
        return read_array([entry for _, entry in entries], name, options)
    for number, entry in entries:
        if not isinstance(entry, dict):
            raise ValueError(f"record {number} is not an object, as the first is")
    return _read_records(entries, name, options)


def _read_object(content: dict[str, Any], name: str, options: ReadOptions) -> Trace:
    """Named arrays, or one list of records, at any depth."""
    parts = dict(_parts(content))
    tables = [key for key, part in parts.items() if isinstance(part, list) and _has_records(part)]
    is_named = options.named.keys() & {"count", "ids"} and parts.keys() & options.named.values()
    if len(tables) != 1 or is_named or set(map(names.plain, parts)) & set(STANDARD_NAMES):
        arrays = {key: part for key, part in parts.items() if isinstance(part, list)}
        widest = max((len(x) for x in arrays.values() if isinstance(x, _ByExpert)), default=0)
        for each in arrays.values():
            each += [0] * (widest - len(each)) * isinstance(each, _ByExpert)
        return read_named(arrays or parts, (arrays or parts).__getitem__, options)
    trace = _read_entries(list(enumerate(parts.pop(tables[0]), 1)), name, options)
    return trace.noting(f"under {names.listed(tables)}", *[names.listed(parts)] * bool(parts))


class _ByExpert(list[Any]):
    """Counts that were saved under their experts' numbers, and so may stop short."""


def _parts(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if not isinstance(value, dict) or not value or prefix.count(".") > 3:
            yield prefix + key, value
        elif (counts := _by_expert(value)) is not None:
            yield prefix + key, counts
        else:
            yield from _parts(value, f"{prefix}{key}.")


def _by_expert(value: dict[str, Any]) -> _ByExpert | None:
    keys = [re.fullmatch(r"(?:e|expert)?(\d{1,4})", names.plain(key)) for key in value]
    if not all(keys) or not all(type(count) in (int, float) for count in value.values()):
        return None
    counts = {int(key[1]): count for key, count in zip(keys, value.values(), strict=True) if key}
    return _ByExpert(counts.get(expert, 0) for expert in range(max(counts) + 1))


def _has_records(part: list[Any]) -> bool:
    return bool(part) and isinstance(part[0], dict)


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _entries(lines: list[str]) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                yield number, json.loads(line)
        except (ValueError, RecursionError):
            raise ValueError(
                f"truncated or damaged JSON Lines: line {number} is not JSON"
            ) from None


def _read_records(records: list[Record], name: str, options: ReadOptions) -> Trace:
    if any("measured_seconds" in record for _, record in records):
        raise ValueError("it is a run log, which `report` reads. Counts are in the run's trace")
    is_row: dict[tuple[str, ...], bool] = {}
    for _, record in records:
        if tuple(record) not in is_row:
            is_row[tuple(record)] = _is_a_row(record, options)
    rows = [each for each in records if is_row[tuple(each[1])]]
    if not rows:
        return _read_answers(records, name, options)

    others = [each for each in records if not is_row[tuple(each[1])]]
    table = RecordTable(rows)
    trace = read_table(table, name, options, _stated_experts(records))
    partial = f"{names.listed(table.partial_names)}, which only some records have"
    return trace.noting("", *[partial] * bool(table.partial_names), *_in_words(others))


def _is_a_row(record: dict[str, Any], options: ReadOptions) -> bool:
    """Whether it names a layer and its experts, as a heading with `top_k` does not."""
    keys = [
        key
        for key, value in record.items()
        if isinstance(value, list) or names.plain(key) != "topk" or key in options.named.values()
    ]
    header = parse_header(keys, options.named)
    if header is None or not ("layer" in header.named or "layer" in options.named):
        return False
    values = {role: record[keys[index]] for role, index in header.named.items()}
    is_size = names.plain(keys[header.named.get("layer", 0)]) == "layers"
    if isinstance(values.get("layer"), list | dict) or (is_size and "layer" not in options.named):
        return False
    return bool(
        header.run or values.keys() & {"ids", "expert"} or isinstance(values["count"], list)
    )


def _stated_experts(records: list[Record]) -> int:
    stated = (
        value
        for _, record in records[:16] + records[-16:]
        for key, value in record.items()
        if names.plain(key) in ("numexperts", "nroutedexperts")
    )
    return next((n for n in stated if type(n) is int and 0 < n < MAX_EXPERTS), 0)


def _read_answers(records: list[Record], name: str, options: ReadOptions) -> Trace:
    """Records that each have all layers: a server's answers, single tokens, or steps' counts."""
    found = {line: list(_arrays_of_ids(record, options)) for line, record in records}
    key = "routed_experts"
    if any(found.values()):
        arrays = [ids for each in found.values() for _, ids, _ in each]
        used = list(dict.fromkeys(key for each in found.values() for key, _, _ in each))
        if any(ids.ndim == 2 for ids in arrays) and options.kind is None:
            owners = [(line, owner) for line, each in found.items() for _, _, owner in each]
            _require_no_layer_field(RecordTable(owners), used)
    else:
        key, used = "loads", _field_of_counts(records, options)
        found = {line: [x[used[0]]] if used[0] in x else [] for line, x in records}
        arrays = [np.array(each[0], object) for each in found.values() if each]
    if len(arrays) == 1 and key != "loads":  # only several records show which axis is the tokens'
        key = used[0]
    else:
        arrays = [each.reshape(-1, *each.shape[-2:]) for each in arrays]
    if len({each.shape[1:] for each in arrays}) > 1:
        raise ValueError("the records differ in their layers, experts or top-k")
    joined = np.concatenate(arrays)
    trace = read_array(joined.tolist() if joined.dtype == object else joined, key, options)
    fields = dict.fromkeys(k for line, x in records if found[line] for k in x if k not in used)
    unused = [f"all else in the fields {names.listed(fields)}"] * bool(fields)
    without = _in_words([each for each in records if not found[each[0]]])
    return trace.noting(f"under {names.listed(used)}", *unused, *without)


def _require_no_layer_field(table: RecordTable, used: list[str]) -> None:
    """A list of lists is one token's layers, unless it is one layer's tokens."""
    for index in table.unexplained(i for i, name in enumerate(table.names) if name in used):
        values = [row[index] for row in table.sample]
        if len(set(values)) > 1 and all(x.isdigit() and int(x) < MOST_LAYERS for x in values):
            raise ValueError(
                f"no field is named layer. Give --columns layer={table.names[index]} if that is "
                f"it, or --holds ids if {used[0]!r} has a list for each layer"
            )


def _field_of_counts(records: list[Record], options: ReadOptions) -> list[str]:
    """The one field with a list of counts for each layer."""
    given = names.plain(options.named.get("count", ""))
    fields = {
        key: None
        for _, record in records
        for key, value in record.items()
        if (names.plain(key) == given if given else names.says_counts(key))
        and isinstance(value, list)
        and value
        and all(isinstance(row, list) and len(row) == len(value[0]) for row in value)
    }
    if len(fields) != 1 or "layer" in options.named:
        keys = [tuple(record) for _, record in records]
        refuse_names(list(Counter(keys).most_common(1)[0][0]), "field", options)
    return list(fields)


def _arrays_of_ids(
    content: Any, options: ReadOptions, depth: int = 0
) -> Iterator[tuple[str, np.ndarray, Any]]:
    """Each array [..., layers, top_k] in an answer, between its key and the object that has it."""
    if depth > 4 or not isinstance(content, dict | list) or options.kind == "counts":
        return
    if isinstance(content, dict) and ("layer" in options.named or _is_a_row(content, options)):
        return
    given = names.plain(options.named.get("ids", ""))
    pairs: Iterable[tuple[str, Any]] = (
        content.items() if isinstance(content, dict) else (("", each) for each in content)
    )
    for key, value in pairs:
        is_named = names.plain(key) == given if given else names.says_ids(key)
        if isinstance(value, str) and value and is_named and (given or "routed" in key.lower()):
            yield key, whole_ids(_decoded(value, options), options.filler), content
        elif is_named and isinstance(value, list) and value and isinstance(value[0], list):
            yield key, whole_ids(value, options.filler), content
        elif isinstance(value, dict) or (isinstance(value, list) and _has_records(value)):
            yield from _arrays_of_ids(value, options, depth + 1)


def _in_words(records: list[Record]) -> list[str]:
    if not records:
        return []
    (line, first), count = records[0], len(records)
    return [
        f"{count:,} other record{'s' * (count > 1)} (record {line} has {names.listed(first, 4)})"
    ]


def _decoded(text: str, options: ReadOptions) -> np.ndarray:
    """Base64: of a .npy file, or of bare int32 as SGLang sends them."""
    with parsing("base64"):
        data = base64.b64decode(text, validate=True)
    if data.startswith(b"\x93NUMPY"):
        return load_array(io.BytesIO(data), len(data))
    if options.token_shape is None:
        raise ValueError("its routed_experts are bytes with no shape: give --model-config")
    layers, top_k = options.token_shape
    if len(data) % (4 * layers * top_k):
        raise ValueError(f"its routed_experts are not for {layers} layers and top-{top_k}")
    return np.frombuffer(data, "<i4").reshape(-1, layers, top_k)
