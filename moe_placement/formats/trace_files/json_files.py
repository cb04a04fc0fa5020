"""JSON and JSON Lines: counts, records of single tokens, and the answers of an engine's server."""

from __future__ import annotations

import base64
import functools
import io
import json
import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, MAX_EXPERTS, MAX_LAYERS, parsing
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.choices import NAMES_OF_IDS, counted, plain, whole_ids
from moe_placement.formats.trace_files.csv_header import role_of
from moe_placement.formats.trace_files.engine_counts import with_model_layers
from moe_placement.formats.trace_files.numpy_files import load_array
from moe_placement.formats.trace_files.options import ReadOptions

logger = logging.getLogger(__name__)

_EXPECTED = (
    "expected counts under 'logical_count', ids under 'routed_experts', or JSON Lines with a "
    'record per token and layer, such as {"layer": 3, "topk_ids": [7, 12]}'
)


def read_json(text: str, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    lines = ["" if line.startswith(("#", "//")) else line for line in text.split("\n")]
    first = next((line for line in lines if line.strip()), "")
    if first.strip() != text.strip() and _is_json(first):
        return _read_records(_records(lines), options)
    with parsing("JSON"):
        content = json.loads(text)
    if isinstance(content, list) and not any(isinstance(each, dict) for each in content[:1]):
        return read_array(content, name, options)
    if isinstance(content, list):
        return _read_records(enumerate(content, 1), options)
    fields = (
        {plain(key): value for key, value in content.items()} if isinstance(content, dict) else {}
    )
    if "logicalcount" in fields:
        return with_model_layers(fields["logicalcount"], options)
    if "physicaltologicalmap" in fields or "layerlist" in fields or "slots" in fields:
        raise ValueError("it is a placement, not counts. Give it to --start")
    if "loads" in fields:
        return read_array(fields["loads"], "loads", options)
    return _read_records([(1, content)], options)


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _records(lines: list[str]) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                yield number, json.loads(line)
        except (ValueError, RecursionError):
            raise ValueError(
                f"truncated or damaged JSON Lines: line {number} is not JSON"
            ) from None


@functools.lru_cache(maxsize=1024)
def _role(key: str) -> str | None:
    if plain(key) in ("experts", "expertid", "expert"):
        return "ids"
    return "experts" if plain(key) in ("numexperts", "nroutedexperts") else role_of(key)


def _read_records(records: Iterable[tuple[int, Any]], options: ReadOptions) -> Trace:
    ids, steps = defaultdict[int, list[Any]](list), defaultdict[int, list[int]](list)
    whole_tokens, experts, skipped = [], 0, 0
    for number, record in records:
        if not isinstance(record, dict):
            raise ValueError(f"record {number} is not an object: {_EXPECTED}")
        if "measured_seconds" in record:
            raise ValueError("it is a run log, which `report` reads. Counts are in the run's trace")
        fields = _fields(record)
        if isinstance(fields.get("experts"), int):
            experts = _whole(fields["experts"], "number of experts", MAX_EXPERTS, number)
        if "layer" in fields and "ids" in fields and "count" not in fields:
            layer, chosen = _whole(fields["layer"], "layer", MAX_LAYERS, number), fields["ids"]
            chosen = chosen if isinstance(chosen, list) else [chosen]
            tokens = chosen if chosen and isinstance(chosen[0], list) else [chosen]
            ids[layer] += tokens
            if "step" in fields:
                steps[layer] += [_whole(fields["step"], "step", MAX_COUNT, number)] * len(tokens)
        elif "layer" in fields and "count" in fields:
            raise ValueError(f"record {number} has a count, which JSON Lines may not: save as CSV")
        elif found := list(_routed_experts(record, options)):
            whole_tokens += found
        else:
            skipped += "layer" in fields
    if skipped:
        logger.warning("%d records name a layer but no experts, and are left out", skipped)
    if whole_tokens and not ids:
        if len({each.shape[1:] for each in whole_tokens}) > 1:
            raise ValueError("the records differ in their layers or top-k")
        return read_array(np.concatenate(whole_tokens), "routed_experts", options)
    if not ids or whole_tokens:
        raise ValueError(f"not a file of counts or routing: {_EXPECTED}")
    arrays = {layer: _padded(rows) for layer, rows in ids.items()}
    has_steps = all(len(steps[layer]) == len(rows) for layer, rows in ids.items())
    given = {layer: np.array(steps[layer]) for layer in ids} if has_steps else None
    return counted(arrays, options, given, experts)


def _fields(record: dict[str, Any]) -> dict[str | None, Any]:
    """By role. A list is preferred, since `top_k` may be the ids or only their number."""
    fields: dict[str | None, Any] = {}
    for key, value in record.items():
        role = _role(key)
        is_size = role == "ids" and plain(key) == "topk" and not isinstance(value, list)
        if not is_size and (role not in fields or isinstance(value, list)):
            fields[role] = value
    return fields


def _whole(value: Any, name: str, limit: int, record: int) -> int:
    if isinstance(value, str) and (digits := re.findall(r"\d+", value)):  # as in model.layers.3.mlp
        value = int(digits[0]) if len(digits) == 1 and "-" + digits[0] != value else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if type(value) is not int or not 0 <= value < limit:
        raise ValueError(
            f"record {record}: the {name} {str(value)[:40]} is not from 0 to {limit:,}"
        )
    return value


def _padded(rows: list[list[Any]]) -> np.ndarray:
    """[tokens, top_k], where some routers choose fewer experts for some tokens."""
    if not all(isinstance(row, list) for row in rows):
        raise ValueError("expert ids must be a list, or a list for each token")
    width = max(map(len, rows))
    ids = whole_ids([row + [-1] * (width - len(row)) for row in rows])
    if ids.ndim != 2:
        raise ValueError("expert ids must be a list, or a list for each token")
    return ids


def _routed_experts(content: Any, options: ReadOptions, depth: int = 0) -> Iterator[np.ndarray]:
    """Each array [tokens, layers, top_k] in a server's answer, however it is wrapped."""
    if depth > 4 or not isinstance(content, dict | list):
        return
    for key, value in content.items() if isinstance(content, dict) else (("", v) for v in content):
        if not (NAMES_OF_IDS.fullmatch(plain(key)) and isinstance(value, str | list) and value):
            yield from _routed_experts(value, options, depth + 1)
            continue
        if isinstance(value, str) and "routed" not in plain(key):  # a number of experts, as text
            continue
        ids = whole_ids(_decoded(value, options) if isinstance(value, str) else value)
        if ids.ndim not in (2, 3):
            raise ValueError(f"{key!r} names no layer, and is not [tokens, layers, top_k] either")
        yield ids.reshape(-1, *ids.shape[-2:])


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
