"""Tables of counts: with a row for each count, or with a row of them for each layer or expert."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS, check_trace_shape
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import arrays, evidence, names
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import Block, Table
from moe_placement.formats.trace_files.table_header import Header


def read_long(table: Table, named: dict[str, int]) -> Trace:
    keys = table.keys(named, "step", "layer", "expert")
    blocks = table.read([*keys, ("count", named["count"])])
    return _gathered(table, named, blocks, "expert").noting(*_described(table, named))


def read_lists(table: Table, named: dict[str, int]) -> Trace:
    """A list of counts in each row: one for every expert, or for those in a list beside it."""
    lists = table.lists(named["count"])
    experts = table.lists(named["expert"]) if "expert" in named else None
    blocks = table.read(table.keys(named, "step", "layer") or [("label", named["count"])])
    lines, lengths = np.concatenate([block.lines for block in blocks]), list(map(len, lists))
    expected = list(map(len, experts)) if experts else lengths[:1] * len(lists)
    if lengths != expected:
        line = lines[np.argmax(np.not_equal(lengths, expected))]
        raise ValueError(f"{table.row_word} {line} does not list one count for each expert")
    pairs = [_flat(experts or [range(n) for n in lengths], "expert"), _flat(lists, "count")]
    keys = [
        np.concatenate([block.columns[index] for block in blocks]).repeat(lengths)
        for index in range(len(named.keys() & {"step", "layer"}))
    ]
    block = Block(lines.repeat(lengths), keys + pairs)
    return _gathered(table, named, [block], "expert").noting(*_described(table, named))


def read_wide(table: Table, header: Header, name: str, options: ReadOptions) -> Trace:
    """`name` is the file's."""
    unnamed = [index for index in range(min(header.run)) if index not in header.named.values()]
    first = table.sample[0][unnamed[-1]] if unnamed else ""
    says = names.role_of(re.sub(r"[\d.]+$", "", first))
    by_expert = header.run_holds == "layers" or (header.run_holds == "numbers" and says == "expert")
    kind = "expert" if by_expert else "layer"
    counts = [("count", index) for index in header.run]
    if header.run_holds == "numbers" and not header.named and first[:1] in "0123456789":
        return _read_saved_array(table, header, unnamed, name, options)

    named = {role: header.named[role] for role in ("step", kind, "sum") if role in header.named}
    if unnamed and kind not in named and options.named.get(kind) != "":
        named[kind] = unnamed[-1]
    keys = table.keys(named, "step", kind)
    blocks = table.read(keys + counts)
    lines = np.concatenate([block.lines for block in blocks])
    values = np.concatenate([np.stack(block.columns, 1) for block in blocks]).astype(np.int64)
    labels = dict(zip((role for role in ("step", kind) if role in named), values.T, strict=False))
    labels.setdefault(kind, np.arange(len(values)) * ("step" not in named))
    numbers = np.array(header.run_numbers if by_expert else range(len(header.run)))
    columns = {role: each.repeat(len(numbers)) for role, each in labels.items()}
    columns["layer" if by_expert else "expert"] = np.tile(numbers, len(values))
    ordered = [columns[role] for role in ("step", "layer", "expert") if role in columns]
    block = Block(lines.repeat(len(numbers)), [*ordered, values[:, len(keys) :].ravel()])
    trace = _gathered(table, named | dict.fromkeys(columns, -1), [block], kind)

    is_unproved = header.run_holds == "unknown" and evidence.sums_disagree(trace.loads)
    if options.kind is None and (is_unproved or arrays.holds_ids(trace.loads)):
        raise ValueError(
            f"the layers do not count the same tokens in the {table.column_word}s "
            f"{names.listed((table.names[i] for i in header.run), 3)}. Give --holds ids if those "
            "are a token's choices, or --holds counts"
        )
    if kind not in named and not by_expert:
        trace = trace._replace(layer_ids=None)
    return trace.noting("counts").noting(*table.describe(named, header.run))


def _read_saved_array(
    table: Table, header: Header, unnamed: list[int], name: str, options: ReadOptions
) -> Trace:
    """As pandas writes any array: its axes are only numbered."""
    values = table.values([("id", index) for index in header.run]).astype(np.int64)
    trace = arrays.read_array(values, name, options)
    if unnamed and not trace.is_from_ids and np.array_equal(trace.loads[0], values):
        labels = table.values([("layer", unnamed[-1])])[:, 0]
        order = np.argsort(labels)
        return checked_trace(values[order], labels[order].tolist()).noting(trace.reading)
    return trace


def _gathered(table: Table, named: dict[str, int], blocks: list[Block], what: str) -> Trace:
    """`blocks` have the step and the layer, if those are `named`, then the expert and the count."""
    labels = [
        np.unique(np.concatenate([np.unique(block.columns[index]) for block in blocks]))
        for index in range(len(blocks[0].columns) - 1)
    ]
    labels[-1] = np.arange(int(labels[-1][-1]) + 1)
    shape = [len(each) for each in labels]
    whole = shape if "layer" in named else [*shape[:-1], 1, shape[-1]]
    check_trace_shape(whole)

    def places(block: Block) -> np.ndarray:
        return np.ravel_multi_index(tuple(map(np.searchsorted, labels, block.columns)), shape)

    loads = np.full(np.prod(shape), 0 if "sum" in named else -1, dtype=np.int64)
    for block in blocks:
        if "sum" in named:
            np.add.at(loads, places(block), block.columns[-1])
        else:
            loads[places(block)] = block.columns[-1]
    if "sum" not in named and np.count_nonzero(loads >= 0) < sum(len(x.lines) for x in blocks):
        _refuse_repeats(table, np.concatenate([places(block) for block in blocks]), blocks, what)
    layer_ids = labels[-2].tolist() if "layer" in named else None
    return checked_trace(np.maximum(loads, 0, out=loads).reshape(whole), layer_ids)


def _refuse_repeats(table: Table, places: np.ndarray, blocks: list[Block], what: str) -> None:
    order = np.argsort(places, kind="stable")
    at = np.flatnonzero(np.diff(places[order]) == 0)[0]
    first, second = np.concatenate([block.lines for block in blocks])[order[at : at + 2]]
    raise ValueError(
        f"{table.row_word}s {first} and {second} give the same {what} in the same step. Of "
        f"{names.listed(table.names)}, name the one that tells them apart with --columns "
        "step=NAME, or with --columns sum=NAME to add them up. If each is a token's choice, give "
        "--holds ids"
    )


def _described(table: Table, named: dict[str, int]) -> tuple[str, ...]:
    roles = ("step", "layer", "expert", "count", "sum")
    how, *left_out = table.describe({role: named[role] for role in roles if role in named})
    return f"counts, {how}", *left_out


def _flat(lists: Sequence[Iterable[Any]], what: str) -> np.ndarray:
    values = [value for each in lists for value in each]
    limit = MAX_EXPERTS if what == "expert" else 2**53
    if not values or not all(
        type(value) in (int, float) and 0 <= value < limit and value % 1 == 0 for value in values
    ):
        raise ValueError(f"each {what} in a list must be a whole number from 0 to {limit - 1:,}")
    return np.array(values, np.int64)
