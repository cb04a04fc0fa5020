"""What a CSV's header says about its columns."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

from moe_placement.formats.trace_files.choices import NAMES_OF_IDS, plain

_NUMBER = "(id|idx|index|num|number|no)?"
_ROLES = {
    "step": rf"(step|iteration|iter|window|batch|(forward)?pass)s?{_NUMBER}",
    "layer": rf"(moe)?layers?{_NUMBER}",
    "expert": rf"(logical)?experts?{_NUMBER}",
    "count": r"(count|load|tokencount|numtoken|ntoken|hit|activation|frequency)s?|tokens",
    "token": rf"(token|tok)({_NUMBER}|pos|position)|pos|position",
    "ids": NAMES_OF_IDS.pattern,
}
# What a run of numbered columns may be called, when they are not each an expert's count.
_RUNS = {
    "ids": r"top|topk|k|choice|topk?(expert|id)s?(id)?|(selected|chosen|routed)experts?",
    "layers": r"l|(moe)?layers?",
    "weights": r".*(weight|prob|score|logit|gate).*|w|p",
    "other": r"(gpu|rank|device|npu|node|slot|physical.*|step|iter|iteration|window)s?",
}
LABEL = re.compile(r"([^\W\d][^\d]*?)(?<!-)(\d+)")  # such as "layer_3" or "Expert 12"


class Header(NamedTuple):
    """Column numbers. A wide table has a `run` of numbered columns, and a long one has none."""

    named: dict[str, int]  # by role
    run: list[int]  # in the order of their numbers
    run_holds: str  # "experts", "layers", "ids", or "numbers" if they have no name
    run_numbers: list[int]
    width: int


def role_of(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, plain(name))), None)


def parse_header(cells: list[str]) -> Header | None:
    """None if `cells` is no header, as a title is not."""
    named: dict[str, int] = {}
    for index, cell in enumerate(cells):
        role = role_of(cell)
        if role and named.setdefault(role, index) != index and role != "token":
            raise ValueError(f"both {cells[named[role]]!r} and {cell!r} could be the {role}")
    runs = _runs(cells)
    if "layer" in named and ("expert" in named or ("ids" in named and not runs)):
        return Header(named, [], "", [], len(cells))
    if len(runs) != 1:
        return None
    ((name, numbers),) = runs.items()
    others = [i for i, cell in enumerate(cells) if cell and i not in (*numbers, *named.values())]
    ignores_extras = bool({"layer", "token"} & named.keys()) or not cells[0]
    if others and not ignores_extras and (others != [0] or cells[0][0].isdigit()):
        return None

    holds = _kind_of_run(name)
    run = sorted(numbers, key=numbers.__getitem__)
    in_order = [numbers[index] for index in run]
    if holds == "other":
        raise ValueError(f"its columns are by {name}, but counts are needed by expert")
    if "expert" in named and holds == "numbers":
        holds = "layers"
    if holds == "layers" and len(set(in_order)) == len(run):
        return Header(named, run, holds, in_order, len(cells))
    if holds != "ids" and (len(run) < 2 or (not name and in_order[0] != 0 and 0 in numbers)):
        return None
    if in_order[0] > 1 or in_order != list(range(in_order[0], in_order[0] + len(run))):
        if not name:
            return None
        raise ValueError("the header's expert numbers have a gap or a repeat")
    return Header(named, run, holds, in_order, len(cells))


def _runs(cells: list[str]) -> dict[str, dict[int, int]]:
    """For each name that numbered columns have, each such column's number. Weights are left out."""
    runs = defaultdict[str, dict[int, int]](dict)
    for index, cell in enumerate(cells):
        if match := LABEL.fullmatch(cell) or re.fullmatch(r"()(\d+)", cell):
            runs[plain(match[1])][index] = int(match[2])
    return {name: run for name, run in runs.items() if _kind_of_run(name) != "weights"}


def _kind_of_run(name: str) -> str:
    named = (kind for kind, words in _RUNS.items() if re.fullmatch(words, name))
    return next(named, "experts" if name else "numbers")
