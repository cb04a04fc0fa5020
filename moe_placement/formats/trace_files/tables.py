"""Deciding whether a table holds counts or choices, and in which columns; or else asking."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import evidence, names, table_choices, table_counts
from moe_placement.formats.trace_files.filler import without_filler
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.table import Table
from moe_placement.formats.trace_files.table_header import (
    HOW_TO_NAME,
    Header,
    holds_lists,
    parse_header,
)


def read_table(table: Table, name: str, options: ReadOptions, experts: int = 0) -> Trace:
    """`name` is the file's, and `experts` their number if the file states it."""
    header = parse_header(table.names, options.named, table.sample)
    if header is None:
        refuse_names(table.names, table.column_word, options)
    if header.run:
        return _read_wide(table, header, name, options, experts)

    named = dict(header.named)
    may_be_ids = "ids" in named and options.kind != "counts" and "expert" not in options.named
    if may_be_ids and (
        "ids" in options.named or "expert" not in named or holds_lists(table.sample, named["ids"])
    ):
        return _read_choices(table, named, named["ids"], options, experts)
    if "expert" not in named and "ids" in named and "count" not in named:
        named["expert"] = named.pop("ids")
    if "expert" in named and not holds_lists(table.sample, named["expert"]):
        return _read_long(table, named, options, experts)
    return _read_lists(table, named, options, experts)


def refuse_names(found: list[str], word: str, options: ReadOptions) -> NoReturn:
    known = {names.plain(each).rstrip("0123456789") for each in found} | set(
        map(names.plain, found)
    )
    if missing := [x for x in options.named.values() if x and names.plain(x) not in known]:
        raise ValueError(
            f"--columns names {names.listed(missing)}, but the {word}s are "
            f"{names.listed(found, 16)}"
        )
    raise ValueError(
        f"the {word}s {names.listed(found, 16)} do not show where the layers, the experts and "
        f"their counts are. {HOW_TO_NAME}"
    )


def _read_wide(
    table: Table, header: Header, name: str, options: ReadOptions, experts: int
) -> Trace:
    named = header.named
    are_ids = header.run_holds == "ids" or "token" in named
    is_saved_array = header.run_holds == "numbers" and not named
    if is_saved_array or options.kind == "counts" or not (are_ids or options.kind):
        return table_counts.read_wide(table, header, name, options)
    if header.run_holds == "layers":
        raise ValueError(
            f"it has a {table.column_word} of choices for each layer: save them as an array "
            "[tokens, layers], and give --axes tokens,layers"
        )
    has_layer = "layer" in named or "layer" in options.named
    if not has_layer and (others := table.unexplained([*named.values(), *header.run])):
        raise ValueError(
            f"no {table.column_word} is named layer. Give --columns "
            f"layer={table.names[others[0]]}, or --columns layer= if there is one layer"
        )
    if options.kind is None and header.run_holds != "ids":
        _require_choices(table, table.values([("id", i) for i in header.run]), header.run[0])
    return table_choices.read_columns(table, named, header.run, options, experts)


def _read_long(table: Table, named: dict[str, int], options: ReadOptions, experts: int) -> Trace:
    """One expert in each row."""
    if options.kind == "ids":
        return table_choices.read_columns(table, named, [named["expert"]], options, experts)
    if "count" in options.named:
        return table_counts.read_long(table, named)
    others = table.unexplained(named.values())
    if "count" in named:
        trace = table_counts.read_long(table, named)
        _require_no_better_count(table, named, trace, others)
        return trace
    if "token" in named and options.kind == "counts":
        others = others or [named["token"]]
    if "token" not in named or options.kind == "counts":
        tallies = [index for index in others if names.says_a_tally(table.names[index])]
        others = [i for i in others if i in tallies or options.kind or _varies(table, named, i)]
        if len(others) == 1 and (tallies or options.kind):
            return table_counts.read_long(table, named | {"count": others[0]})
        if others or options.kind:
            _ask_for_count(table, others)
    if _has_each_expert_once(table, named, bool(others)):
        _ask_for_count(table, others or [i for role, i in named.items() if role == "token"])
    return table_choices.read_columns(table, named, [named["expert"]], options, experts)


def _read_lists(table: Table, named: dict[str, int], options: ReadOptions, experts: int) -> Trace:
    """A list in each row, under a name that does not say that it is of ids."""
    others = [i for i in table.unexplained(named.values()) if holds_lists(table.sample, i)]
    if "count" not in named or not holds_lists(table.sample, named["count"]):
        tallies = [index for index in others if names.says_a_tally(table.names[index])]
        named = {role: i for role, i in named.items() if role != "count"}
        named |= {"count": tallies[0]} if len(tallies) == 1 else {}
    if "expert" not in named and "count" not in named:
        refuse_names(table.names, table.column_word, options)
    if "count" in named and options.kind != "ids":
        if "expert" in named and not (
            options.kind or names.says_a_tally(table.names[named["count"]])
        ):
            _ask_for_count(table, [named["count"]])  # `tokens` may be the tokens themselves
        return table_counts.read_lists(table, named)
    if options.kind == "counts":
        named["count"] = named.pop("expert")
        return table_counts.read_lists(table, named)
    column = named.get("expert", named.get("count", 0))
    if options.kind is None:
        _require_choices(table, table_choices.listed_ids(table.lists(column), None)[0], column)
    return table_choices.read_lists(table, named, column, options, experts)


def _read_choices(
    table: Table, named: dict[str, int], column: int, options: ReadOptions, experts: int
) -> Trace:
    if holds_lists(table.sample, column):
        return table_choices.read_lists(table, named, column, options, experts)
    if "count" in named and options.kind is None:
        _ask_for_count(table, [named["count"]])
    return table_choices.read_columns(table, named, [column], options, experts)


def _require_choices(table: Table, rows: np.ndarray, column: int) -> None:
    """`rows` [n, width] are under a name such as `experts`, which would fit counts as well."""
    cleaned = without_filler({0: rows.astype(np.int64)})[0][0]
    is_varied = len(np.unique(np.sort(cleaned[(cleaned >= 0).any(1)]), axis=0)) > 3
    has_equal_sums = is_varied and evidence.sums_are_equal(rows)
    if rows.shape[1] > evidence.MOST_TOP_K or evidence.repeats(cleaned).any() or has_equal_sums:
        raise ValueError(
            f"the rows of {rows.shape[1]} numbers under {table.names[column]!r} do not look like "
            "a token's choices. Give --holds counts if there is one for each expert, or --holds ids"
        )


def _require_no_better_count(
    table: Table, named: dict[str, int], trace: Trace, others: list[int]
) -> None:
    """A column called `num_tokens` may be a batch's size, and one called `count` count passes."""
    if not others:
        return
    loads = trace.loads
    is_flat = ((loads == 0) | (loads == loads.max(2, keepdims=True))).all()
    if is_flat or evidence.sums_disagree(loads):
        rivals = [index for index in others if _varies(table, named, index)]
        for index in rivals:
            rival = table_counts.read_long(table, named | {"count": index})
            if is_flat or evidence.sums_are_equal(rival.loads):
                _ask_for_count(table, [index, named["count"]])


def _varies(table: Table, named: dict[str, int], column: int) -> bool:
    """Whether a column could count. One that numbers tokens or requests is alike in all layers."""
    values = table.values([("token", column)])[:, 0]
    layers = table_choices.key_values(table, named, "layer").get("layer", np.zeros_like(values))
    parts = [values[layers == layer] for layer in np.unique(layers)]
    if len(parts) == 1:
        return bool((np.diff(values) < 0).any())
    return len({np.sort(part).tobytes() for part in parts}) > 1


def _has_each_expert_once(table: Table, named: dict[str, int], has_other_numbers: bool) -> bool:
    """Whether the rows look like one for each expert, with a count somewhere or left out."""
    keys = table_choices.key_values(table, named, "step", "layer", "token")
    chosen = table.values([("id", named["expert"])])[:, 0]
    tokens = keys.pop("token", None)
    if tokens is not None and (np.diff(tokens) == 0).mean() > 0.4:  # a token's rows come together
        return False
    rows = np.stack([*keys.values(), chosen], 1)
    groups = (
        np.unique(rows[:, :-1], axis=0, return_counts=True)[1] if keys else np.array([len(rows)])
    )
    if len(np.unique(rows, axis=0)) < len(rows):
        # Every expert equally often, in its layer: steps may be under another name.
        times = np.unique(
            np.stack([keys.get("layer", 0 * chosen), chosen], 1), axis=0, return_counts=True
        )[1]
        return bool(len(times) > 1 and times.min() == times.max() and tokens is None)
    is_a_token_a_step = groups.min() == groups.max() < len(np.unique(chosen)) and "step" in keys
    has_gaps = tokens is not None and groups.max() <= chosen.max() and not has_other_numbers
    return not (is_a_token_a_step or has_gaps)


def _ask_for_count(table: Table, columns: list[int]) -> NoReturn:
    word, found = table.column_word, [table.names[index] for index in columns]
    doubt = f"{names.listed(found)} may count tokens, or not" if found else "each expert has a row"
    raise ValueError(
        f"no {word} is named count beyond doubt: {doubt}. Name the one that does, as in --columns "
        f"count={found[0] if found else 'NAME'}, or give --holds ids if each row is one choice"
    )
