"""JSON records that each have all layers: a server's answers, single tokens, or steps' counts."""

from __future__ import annotations

import base64
import io
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from moe_placement.formats.input_checks import Refusal, parsing
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import counts, names, numpy_files
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.evidence import MOST_LAYERS
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table_header import parse_header, unknown_names

Record = tuple[int, Any]  # its number in the file, and its fields


class _Found(NamedTuple):
    key: str
    ids: np.ndarray  # [..., layers, top_k]
    owner: dict[str, Any]  # of the key


def read_answers(records: list[Record], options: ReadOptions) -> Trace:
    found = {line: list(arrays_of_ids(record, options)) for line, record in records}
    if not (answers := [each for each in records if found[each[0]]]):
        return _read_counts(records, options)
    if options.kind is None:
        _require_no_layer_field(
            [x.owner for each in found.values() for x in each if x.ids.ndim == 2]
        )
    arrays, cached = [], 0
    for line, answer in answers:
        prompts = [each.key for each in found[line] if "prompt" in each.key]
        for key, ids, _ in found[line]:
            has_prompt = ids.ndim == 3 and (key in prompts or not prompts)
            skipped = _cached_tokens(answer, len(ids)) if has_prompt else 0
            arrays.append(ids[skipped:])
            cached += skipped
    used = list(dict.fromkeys(each.key for lists in found.values() for each in lists))
    if len({each.shape[-2:] for each in arrays}) > 1:
        raise ValueError("the records differ in their layers or top-k")
    if len(arrays) == 1:  # only several records show which axis is the tokens'
        trace = read_array(arrays[0], used[0], options)
    else:
        joined = np.concatenate([each.reshape(-1, *each.shape[-2:]) for each in arrays])
        trace = read_array(joined, "routed_experts", options)
    trace = trace.leaving_out(f"{cached:,} cached tokens, which no expert computed" * bool(cached))
    return _described(trace, records, answers, used)


def _require_no_layer_field(records: list[dict[str, Any]]) -> None:
    """A list of lists is one token's layers, unless it is one layer's tokens."""
    falls = {}
    for key in records[0] if records else ():
        values = [x if type(x := record.get(key)) is int else MOST_LAYERS for record in records]
        if min(values) < max(values) < MOST_LAYERS and not names.says_a_label(key):
            falls[key] = values != sorted(values)  # as layers do, from one step to the next
    if falls:
        guesses = [{"layer": key} for key in sorted(falls, key=falls.__getitem__, reverse=True)]
        raise Refusal("no field is named layer", [*guesses, {"holds": "ids"}])


def _read_counts(records: list[Record], options: ReadOptions) -> Trace:
    """From the one field with a list of counts for each layer."""
    given = names.plain(options.named.get("count", ""))
    grids = {key: None for _, x in records for key, value in x.items() if _is_a_grid(value)}
    used = [
        key for key in grids if (names.plain(key) == given if given else names.says_counts(key))
    ]
    if len(used) != 1 or "layer" in options.named:
        ((usual, _),) = Counter(tuple(record) for _, record in records).most_common(1)
        first = next(record for _, record in records if tuple(record) == usual)
        refusal = unknown_names(first, "field", options.named)
        guesses = [{role: key} for key in used or grids for role in ("count", "ids")]
        raise Refusal(str(refusal), [*refusal.guesses, *guesses])
    used += [key for key in grids if names.says_slot_map(key)][:1]
    steps = [each for each in records if used[0] in each[1]]
    try:
        loads, *maps = (np.array([record.get(key) for _, record in steps]) for key in used)
    except ValueError:
        raise ValueError(f"the records differ in the sizes of {names.listed(used)}") from None
    ranks = [str(x) for _, record in steps for k, x in record.items() if names.role_of(k) == "sum"]
    is_kept = counts.of_unlike_ranks(np.array(ranks) if len(ranks) == len(steps) else None, loads)
    trace = read_array(loads[is_kept].reshape(-1, *loads.shape[-2:]), "loads", options)
    trace = trace._replace(is_by_slot=names.says_slots(used[0]))
    trace = trace.with_map(maps[0][is_kept]) if maps else trace
    trace = trace if is_kept.all() else trace.mended(counts.SAME_TOKENS)
    return _described(trace, records, steps, used)


def _described(trace: Trace, records: list[Record], read: list[Record], used: list[str]) -> Trace:
    fields, lines = {key: None for _, x in read for key in x if key not in used}, dict(read)
    unused = f"all else in the fields {names.listed(fields)}" * bool(fields)
    others = in_words([each for each in records if each[0] not in lines])
    return trace.noting(f"under {names.listed(used)}", unused, *others)


def in_words(others: list[Record]) -> list[str]:
    counted = f"{len(others):,} other record{'s' * (len(others) > 1)}"
    return [f"{counted} (record {line} has {names.listed(x, 4)})" for line, x in others[:1]]


def is_a_row(record: dict[str, Any], options: ReadOptions) -> bool:
    """Whether it names a layer and its experts, as a heading with `top_k` does not."""
    told = options.named
    keys = [
        key
        for key, value in record.items()
        if isinstance(value, list) or names.plain(key) != "topk" or key in told.values()
    ]
    header = parse_header(keys, told)
    if header is None or "layer" not in header.named.keys() | told:
        return False
    values = {role: record[keys[index]] for role, index in header.named.items()}
    is_size = names.plain(keys[header.named.get("layer", 0)]) == "layers" and "layer" not in told
    if is_size or isinstance(values.get("layer"), list | dict):
        return False
    return bool(
        header.run or values.keys() & {"ids", "expert"} or isinstance(values["count"], list)
    )


def has_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def arrays_of_ids(content: Any, options: ReadOptions) -> Iterator[_Found]:
    given = names.plain(options.named.get("ids", ""))
    if options.kind == "counts" or "layer" in options.named:
        return
    for key, value, owner in _fields(content):
        if names.plain(key) == given if given else names.says_ids(key):
            if isinstance(value, str) and value and (given or "routed" in key.lower()):
                yield _Found(key, whole_ids(_decoded(value, options), options.filler), owner)
            elif _is_a_grid(value):
                yield _Found(key, whole_ids(value, options.filler), owner)


def _fields(content: Any, depth: int = 0) -> Iterator[tuple[str, Any, Any]]:
    """At any depth, but for those of a table's rows."""
    for each in content if has_records(content) else [content]:
        if depth < 4 and isinstance(each, dict) and not is_a_row(each, ReadOptions()):
            for key, value in each.items():
                yield key, value, each
                yield from _fields(value, depth + 1)


def _cached_tokens(answer: Any, listed: int) -> int:
    """Of the tokens `listed`, which end with the last that was computed."""
    usage = {names.plain(key): x for key, x, _ in _fields(answer) if type(x) is int}
    cached = usage.get("cachedtokens") or usage.get("numcachedtokens", 0)
    whole = usage.get("prompttokens", 0) + usage.get("completiontokens", 0) - 1
    is_several = has_records(answer.get("choices")) and len(answer["choices"]) > 1
    is_all = not is_several and "prompt_routed_experts" not in answer
    skipped = cached - max(whole - listed, 0) * is_all  # a list may start after the cached ones
    return skipped if 0 < skipped < listed else 0


def _is_a_grid(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], list) and bool(value[0])


def _decoded(text: str, options: ReadOptions) -> np.ndarray:
    """Base64: of a .npy file, or of bare int32 as SGLang sends them."""
    with parsing("base64"):
        data = base64.b64decode(text, validate=True)
    if data.startswith(numpy_files.MAGIC):
        return numpy_files.load_array(io.BytesIO(data), len(data))
    if options.token_shape is None:
        raise ValueError("its routed_experts are bytes with no shape: give --model-config")
    layers, top_k = options.token_shape
    if len(data) % (4 * layers * top_k):
        raise ValueError(f"its routed_experts are not for {layers} layers and top-{top_k}")
    return np.frombuffer(data, "<i4").reshape(-1, layers, top_k)
