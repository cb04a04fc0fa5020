"""Reading a table as its names say: as counts, or as the experts that tokens chose."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNT, Guess, Refusal
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import counts, names
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.choices import counted
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import LIMITS, Table
from moe_placement.formats.trace_files.table_header import Header, parse_header, unknown_names


def read_table(table: Table, name: str, options: ReadOptions, experts: int = 0) -> Trace:
    """`name` is the file's, and `experts` their number if the file states it."""
    if (header := parse_header(table.names, options.named, table)) is None:
        first_row = dict(zip(table.names, table.sample[0], strict=False))
        raise unknown_names(first_row, table.column_word, options.named)
    named, run = dict(header.named), header.run
    unnamed = [index for index in range(min(run, default=0)) if index not in named.values()]
    label = table.sample[0][unnamed[-1]] if unnamed else ""
    if header.run_holds == "numbers" and not named and label[:1] in "0123456789":
        return _read_saved_array(table, run, unnamed[-1:], name, options)

    others = table.whole_numbers([*named.values(), *run])
    spare = [index for index in others if not names.says_a_label(table.names[index])]
    if _holds_ids(table, header, named, spare, options):
        if "layer" not in named.keys() | options.named and spare:
            guesses = [{"layer": table.names[index]} for index in spare] + [{"layer": ""}]
            raise Refusal(f"no {table.column_word} is named layer", guesses)
        trace, used = _read_ids(table, named, run, options, experts)
    else:
        says_expert = names.role_of(re.sub(r"[\d.]+$", "", label)) == "expert"
        by_expert = header.run_holds == "layers" or (header.run_holds == "numbers" and says_expert)
        of_rows = "expert" if by_expert else "layer"
        if unnamed and options.named.get(of_rows) != "":
            named.setdefault(of_rows, unnamed[-1])
        trace, used = _read_counts(table, named, header, of_rows, "sum" in options.named)

    rivals = list[Guess]()
    if not (run or options.named.keys() & {"count", "ids"} or options.kind == "ids"):
        others = [*spare, *(named[x] for x in ("token", "count") if x in named)]
        rivals = [{"count": table.names[i]} for i in others if i != used.get("count")]
    rivals += [{"holds": "counts"}] * (trace.is_from_ids and options.kind is None)
    return trace._replace(rivals=rivals).noting(*table.describe(used, run))


def _holds_ids(
    table: Table, header: Header, named: dict[str, int], spare: list[int], options: ReadOptions
) -> bool:
    """Unless the table is wide, this also settles the column that is `named` "ids" or "count"."""
    if header.run:
        are_ids = header.run_holds == "ids" or "token" in named
        return header.run_holds != "layers" and (options.kind == "ids" if options.kind else are_ids)
    if "ids" in named and options.kind != "counts" and "expert" not in options.named:
        if "ids" in options.named or "expert" not in named or table.holds_lists(named["ids"]):
            return True
    elif "ids" in named:
        named.setdefault("expert", named["ids"])
    named.pop("ids", None)

    has_lists = "expert" not in named or table.holds_lists(named["expert"])
    if "count" in named and has_lists and not table.holds_lists(named["count"]):
        del named["count"]  # it is a batch's size
    spare = [index for index in spare if table.holds_lists(index) == has_lists]
    tallies = [index for index in spare if names.says_a_tally(table.names[index])]
    if options.kind == "counts":
        lone = named.get("expert" if has_lists else "token")
        tallies = tallies or ([lone] if lone is not None and (has_lists or not spare) else spare)
    if len(tallies) == 1 and (has_lists or "token" not in named or options.kind):
        named.setdefault("count", tallies[0])
    if "count" in named and options.kind != "ids":
        if named.get("expert") == named["count"]:
            del named["expert"]
        return False
    if options.kind == "counts" or not named.keys() & {"expert", "count"}:
        guesses = [{"count": table.names[index]} for index in spare]
        raise Refusal(f"no {table.column_word} is named count", guesses)
    named["ids"] = named.pop("expert" if "expert" in named else "count")
    return True


def _read_saved_array(
    table: Table, run: list[int], index: list[int], name: str, options: ReadOptions
) -> Trace:
    """As pandas writes any array: its axes are only numbered, the rows in the column `index`."""
    trace = read_array(values := table.matrix("id", run), name, options)
    if index and not trace.is_from_ids and np.array_equal(trace.loads[0], values):
        labels = table.matrix("layer", index)[:, 0]
        order = np.argsort(labels)
        return checked_trace(values[order], labels[order].tolist()).noting(trace.reading)
    return trace


def _read_counts(
    table: Table, named: dict[str, int], header: Header, of_rows: str, may_repeat: bool
) -> tuple[Trace, dict[str, int]]:
    """And the columns that it used. A wide table's row is one layer's or expert's: `of_rows`."""
    is_long = not header.run and "expert" in named and not table.holds_lists(named["expert"])
    roles = ["sum", "step", of_rows] + ["expert", "count"] * is_long
    keys, maps = table.keys(named, *roles), list[int]()
    if header.run:
        values = table.matrix("count", header.run)
        keys.setdefault(of_rows, np.arange(len(values)) * ("step" not in named))
        keys = {role: each[:, None] for role, each in keys.items()}
        numbers = header.run_numbers if of_rows == "expert" else range(len(header.run))
        keys["layer" if of_rows == "expert" else "expert"] = np.array([numbers])
    elif is_long:
        values = keys.pop("count")
    else:
        roles, lists = [*roles, "expert", "count"], table.lists(named["count"])
        lengths, every = list(map(len, lists)), [range(len(lists[0]))] * len(lists)
        experts: list[Any] = table.lists(named["expert"]) if "expert" in named else every
        if lengths != list(map(len, experts)):
            raise ValueError(f"some {table.row_word} does not list one count for each expert")
        keys = {role: each.repeat(lengths) for role, each in keys.items()}
        keys["expert"], values = _flat(experts, "expert"), _flat(lists, "count")
        maps = [i for i, name in enumerate(table.names) if names.says_slot_map(name)][:1]
    used = {role: named[role] for role in roles if role in named}
    spare = [table.names[i] for i in table.whole_numbers([*named.values(), *header.run])]
    guesses = [{role: name} for role in ("step", "sum") if role not in named for name in spare]
    trace = counts.gathered(keys, values, may_repeat, [*guesses, {"holds": "ids"}])
    if maps and "sum" not in keys:
        slot_map = counts.gathered(keys, _flat(table.lists(maps[0]), "expert")).loads
        trace, used = trace.with_map(slot_map), used | {"map": maps[0]}
    is_numbered = of_rows == "expert" or "layer" in named
    return trace._replace(layer_ids=trace.layer_ids if is_numbered else None).noting("counts"), used


def _flat(lists: list[Any], what: str) -> np.ndarray:
    values, limit = [value for each in lists for value in each], LIMITS.get(what, MAX_COUNT)
    are_sound = all(type(x) in (int, float) and 0 <= x <= limit and x % 1 == 0 for x in values)
    if not (values and are_sound):
        raise ValueError(f"each {what} in a list must be a whole number from 0 to {limit:,}")
    return np.array(values, np.int64)


def _read_ids(
    table: Table, named: dict[str, int], run: list[int], options: ReadOptions, experts: int
) -> tuple[Trace, dict[str, int]]:
    """And the columns that it used. A row has one choice, one token's, or a batch's."""
    if run or not table.holds_lists(named["ids"]):
        chosen = whole_ids(table.matrix("id", run or [named["ids"]]), options.filler)
        keys = table.keys(named, "sum", "layer", "step", *["token"] * (len(run) < 2))
    else:
        chosen, tokens = _listed_ids(table.lists(named["ids"]), options.filler)
        keys = {k: x.repeat(tokens) for k, x in table.keys(named, "sum", "layer", "step").items()}
    used = {role: named[role] for role in [*keys, *["ids"] * (not run)]}
    is_used = counts.of_unlike_ranks(keys.get("sum"), chosen)
    layers, ids, steps = keys.get("layer", np.zeros(len(chosen), np.int64)), {}, {}
    for layer in np.unique(layers).tolist():
        rows = np.flatnonzero((layers == layer) & is_used)
        ids[layer] = chosen[rows]
        if "token" in keys:
            rows = _by_token(rows, keys["token"], chosen[:, 0])
            ids[layer], rows = np.where(rows >= 0, chosen[rows, 0], -1), rows[:, 0]
        if "step" in keys:
            steps[layer] = keys["step"][rows]
    trace = counted(ids, options, steps or None, experts)
    return trace if is_used.all() else trace.mended(counts.SAME_TOKENS), used


def _listed_ids(lists: list[Any], filler: int | None) -> tuple[np.ndarray, list[int]]:
    """Ids [tokens, top_k], and how many tokens each of `lists` has. Some may choose fewer."""
    batches = [each if each and isinstance(each[0], list) else [each] for each in lists]
    rows = [row for batch in batches for row in batch]
    if all(isinstance(row, list) for row in rows):
        width = max(1, *map(len, rows))
        ids = whole_ids([row + [-1] * (width - len(row)) for row in rows], filler)
        if ids.ndim == 2:
            return ids, list(map(len, batches))
    raise ValueError("expert ids must be a list, or a list for each token")


def _by_token(rows: np.ndarray, tokens: np.ndarray, experts: np.ndarray) -> np.ndarray:
    """One layer's `rows`, as [tokens, top_k] filled out with -1. The rest cover the whole table."""
    if (np.diff(experts[rows]) >= 0).all():  # sorted by expert, which parts a token's rows
        rows = rows[np.argsort(tokens[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(tokens[rows].astype(np.int64), prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    top_k = np.bincount(lengths).argmax()  # a longer run is of neighbours that share a label
    within = (np.arange(len(rows)) - starts.repeat(lengths)) % top_k
    grouped = np.full((np.count_nonzero(within == 0), top_k), -1)
    grouped[np.cumsum(within == 0) - 1, within] = rows
    return grouped
