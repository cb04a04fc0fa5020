"""Which column of a table, or field of its records, holds what."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

from moe_placement.formats.trace_files.names import LABEL, listed, plain, role_of, says_a_tally

# What a run of numbered columns may be called.
_RUNS = {
    "ids": r"top|topk|k|choice|topk?(expert|id)s?(id)?|(selected|chosen|routed)experts?",
    "layers": r"l|(moe)?layers?",
    "weights": r".*(weight|prob|score|logit|gate).*|w|p",
    "other": r"(gpu|rank|device|npu|node|slot|physical.*|step|iter|iteration|window)s?",
    "experts": r"e|ep|exp|.*expert.*|.*count.*|.*load.*|tokens",
    "numbers": "",
}
HOW_TO_NAME = (
    "Name them with --columns layer=NAME,expert=NAME,count=NAME, or for tokens' choices with "
    "--columns layer=NAME,ids=NAME. Give layer= alone if there is one layer"
)


class Header(NamedTuple):
    """Column numbers. A wide table has a `run` of numbered columns, and a long one has none."""

    named: dict[str, int]  # by role
    run: list[int]  # in the order of their numbers
    run_holds: str  # a key of _RUNS, or "unknown"
    run_numbers: list[int]


def parse_header(
    cells: list[str], given: dict[str, str], sample: list[list[str]] | None = None
) -> Header | None:
    """None if `cells` is no header, as a title is not.

    `given` has the user's names for some roles. `sample` has the first rows. Without it, the
    answer says only whether this is a header.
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
    named = _by_name(cells, given, set(named.values()), sample) | named
    if not given_run:
        runs = {name: run for name, run in runs.items() if _kind_of_run(name) != "weights"}
    has_values = "expert" in named or (named.keys() & {"ids", "count"} and (is_told or not runs))
    if ("layer" in named or "layer" in given) and has_values and not given_run:
        return Header(named, [], "", [])
    return _wide(cells, named, runs, given_run) if len(runs) == 1 else None


def holds_lists(sample: list[list[str]], column: int) -> bool:
    return any(re.search(r"[\[({]|\d[\s,;|]+-?\d", row[column]) for row in sample)


def _by_name(
    cells: list[str], given: dict[str, str], taken: set[int], sample: list[list[str]] | None
) -> dict[str, int]:
    candidates = defaultdict[str, list[int]](list)
    for index, cell in enumerate(cells):
        if (role := role_of(cell)) and role not in given and index not in taken:
            candidates[role].append(index)
    if sample is None:
        return {role: each[0] for role, each in candidates.items()}

    def values(index: int) -> tuple[str, ...]:
        return tuple(row[index] for row in sample)

    # `top_k` may be the ids, or only their number.
    is_size = [i for i in candidates["ids"] if plain(cells[i]) == "topk"]
    is_size = [i for i in is_size if len(set(values(i))) == 1 and not holds_lists(sample, i)]
    candidates["ids"] = [i for i in candidates["ids"] if i not in is_size]
    for role in ("expert", "count", "ids"):  # of the others, any one tells rows apart
        each = [i for i in candidates[role] if holds_lists(sample, i)] or candidates[role]
        is_used = role != "count" or not (candidates["ids"] or given.get("ids"))
        if len(set(map(values, each))) > 1 and is_used:
            raise ValueError(
                f"each of {listed(cells[i] for i in each)} could be the {role}. Choose, as in "
                f"--columns {role}={cells[each[0]]}"
            )
        candidates[role] = each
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
        raise ValueError(
            f"its columns are by {name}, but counts are needed by expert. If each is an expert's, "
            f"give --columns count={name}; if they are a token's choices, --columns ids={name}"
        )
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
