"""Which column of a table, or field of its records, holds what."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from moe_placement.formats.input_checks import Guess, Refusal
from moe_placement.formats.trace_files.names import (
    LABEL,
    listed,
    plain,
    role_of,
    says_a_label,
    says_a_tally,
)
from moe_placement.formats.trace_files.table import Table

# What a run of numbered columns may be called.
_RUNS = {
    "ids": r"top|topk|k|choice|topk?(expert|id)s?(id)?|(selected|chosen|routed)experts?",
    "layers": r"l|(moe)?layers?",
    "weights": r".*(weight|prob|score|logit|gate).*|w|p",
    "other": r"(gpu|rank|device|npu|node|slot|physical.*|step|iter|iteration|window)s?",
    "experts": r"e|ep|exp|.*expert.*|.*count.*|.*load.*|tokens",
    "numbers": "",
}
# The roles that a table's columns commonly have. Those that are harder to fit come first.
_LONG_LAYOUTS = ("layer expert count", "step layer expert count", "token layer ids", "layer ids")
_WIDE_LAYOUTS = ("layer count", "step layer count", "layer ids", "token layer ids")


class Header(NamedTuple):
    """Column numbers. A wide table has a `run` of numbered columns, and a long one has none."""

    named: dict[str, int]  # by role
    run: list[int]  # in the order of their numbers
    run_holds: str  # a key of _RUNS, or "unknown"
    run_numbers: list[int]


def parse_header(
    cells: list[str], given: dict[str, str], table: Table | None = None
) -> Header | None:
    """None if `cells` is no header, as a title is not.

    `given` has the user's names for some roles. Without the `table` under it, the answer says
    only whether this is a header.
    """
    runs = _runs(cells)
    named, given_run = {}, None
    for role, name in given.items():
        alike = [i for i, cell in enumerate(cells) if name and plain(cell) == plain(name)]
        if alike:
            named[role] = cells.index(name) if name in cells else alike[0]
        elif role in ("count", "ids") and name and plain(name) in runs:
            given_run, runs = role, {plain(name): runs[plain(name)]}
        elif name:
            return None
    is_told = bool(named.keys() & {"count", "ids"}) or "expert" in named
    named = _by_name(cells, given, set(named.values()), table) | named
    if not given_run:
        runs = {name: run for name, run in runs.items() if _kind_of_run(name) != "weights"}
    has_values = "expert" in named or (named.keys() & {"ids", "count"} and (is_told or not runs))
    if ("layer" in named or "layer" in given) and has_values and not given_run:
        return Header(named, [], "", [])
    return _wide(cells, named, runs, given_run) if len(runs) == 1 else None


def unknown_names(first: dict[str, Any], word: str, given: dict[str, str]) -> Refusal:
    """Why the names of the `first` row's cells are no header. `word` is for one of them."""
    known = {*map(plain, first), *_runs([*first])}
    if missing := [name for name in given.values() if name and plain(name) not in known]:
        return Refusal(f"--columns names {listed(missing)}, but it has {listed(first, 16)}")
    cause = "do not show where the layers, the experts and their counts are"
    return Refusal(f"the {word}s {listed(first, 16)} {cause}", namings(first))


def namings(first: dict[str, Any]) -> Sequence[Guess]:
    """Ways to give a role to every column of whole numbers whose name does not tell one."""
    cells = [name for name, cell in first.items() if re.fullmatch(r"\D*\d+(\.0+)?|\[.*", str(cell))]
    known = {role: name for name in cells if (role := role_of(name)) and plain(name) != "topk"}
    runs = {name: run for name, run in _runs(cells).items() if name}
    others = [x for i, x in enumerate(cells) if not any(i in run for run in runs.values())]
    free, guesses = [x for x in others if not (role_of(x) or says_a_label(x))] + [*runs], []
    is_wide = bool(runs) or any(str(first[name]).startswith("[") for name in cells)
    for roles in map(str.split, _WIDE_LAYOUTS if is_wide else _LONG_LAYOUTS):
        told = {role: known.get(role, "") for role in ("layer", *roles)}
        if "ids" in roles and "expert" in known and "ids" not in known:
            told["ids"] = known["expert"]
        wanted = [role for role in roles if not told[role]]
        with_values = {name for role, name in known.items() if role in ("count", "ids")}
        if with_values <= {*told.values()} and len(wanted) == len(free):
            orders = itertools.permutations(free)
            guesses.append([told | dict(zip(wanted, each, strict=True)) for each in orders])
    guesses += [[{"layer": ""}]] * (not free)
    in_order = [each[0] for each in guesses]
    return in_order + [guess for each in guesses for guess in each[1:]]


def _by_name(
    cells: list[str], given: dict[str, str], taken: set[int], table: Table | None
) -> dict[str, int]:
    candidates = defaultdict[str, list[int]](list)
    for index, cell in enumerate(cells):
        if (role := role_of(cell)) and role not in given and index not in taken:
            candidates[role].append(index)
    if table is not None:
        columns = [tuple(row[index] for row in table.sample) for index in range(len(cells))]
        # `top_k` may be the ids, or only their number.
        sizes = [
            i for i in candidates["ids"] if plain(cells[i]) == "topk" and len({*columns[i]}) == 1
        ]
        candidates["ids"] = [i for i in candidates["ids"] if i not in sizes or table.holds_lists(i)]
        for role in ("expert", "count", "ids"):  # of the others, any one tells rows apart
            with_lists = [*filter(table.holds_lists, candidates[role])]
            each = candidates[role] = with_lists or candidates[role]
            is_used = role != "count" or not (candidates["ids"] or given.get("ids"))
            if len({columns[index] for index in each}) > 1 and is_used:
                cause = f"each of {listed(cells[i] for i in each)} could be the {role}"
                raise Refusal(cause, [{role: cells[index]} for index in each])
    return {role: each[0] for role, each in candidates.items() if each}


def _wide(
    cells: list[str], named: dict[str, int], runs: dict[str, dict[int, int]], told: str | None
) -> Header | None:
    ((name, numbers),) = runs.items()
    others = [i for i, cell in enumerate(cells) if cell and i not in (*numbers, *named.values())]
    ignores_extras = bool({"layer", "token"} & named.keys()) or not cells[0] or told
    if others and not ignores_extras and (others != [0] or cells[0][0].isdigit()):
        return None

    holds, run = _kind_of_run(name), sorted(numbers, key=numbers.__getitem__)
    in_order = [numbers[index] for index in run]
    if told and holds != "layers":
        holds = "ids" if told == "ids" else "experts"
    if holds == "other":
        raise ValueError(f"its columns are by {name}, but counts are needed by expert")
    if "expert" in named and holds == "numbers":
        holds = "layers"
    if holds == "layers" and len(set(in_order)) == len(run):
        return Header(named, run, holds, in_order)
    is_lone = len(run) < 2 and "token" not in named
    if holds != "ids" and (is_lone or (not name and in_order[0] != 0 and 0 in numbers)):
        return None
    if in_order[0] > 1 or in_order != list(range(in_order[0], in_order[0] + len(run))):
        if not name:
            return None
        raise ValueError("the header's expert numbers have a gap or a repeat")
    return Header(named, run, holds, in_order)


def _runs(cells: list[str]) -> dict[str, dict[int, int]]:
    """For each name that numbered columns have, each such column's number."""
    runs = defaultdict[str, dict[int, int]](dict)
    for index, cell in enumerate(cells):
        match = LABEL.fullmatch(cell) or re.fullmatch(r"()(\d+)", cell)
        if match and plain(match[1]) != "unnamed:":  # as pandas calls a saved index
            runs[plain(match[1])][index] = int(match[2])
    return dict(runs)


def _kind_of_run(name: str) -> str:
    kinds = (kind for kind, words in _RUNS.items() if re.fullmatch(words, name))
    return next(kinds, "experts" if says_a_tally(name) else "unknown")
