"""A recording in several files: of ranks, of times, or of requests."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from moe_placement.formats.input_checks import check_trace_shape, reading
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import counts
from moe_placement.formats.trace_files.names import RANK
from moe_placement.formats.trace_files.sizes import by_expert


def of_main_kind(paths: list[Path]) -> list[Path]:
    files = [each for each in paths if each.is_file() and each.name[0] != "."]
    if not (kinds := Counter(each.suffix for each in files)):
        raise ValueError("the folder has no files")
    kind = next((x for x in (".pt", ".npy") if x in kinds), kinds.most_common(1)[0][0])
    return [each for each in files if each.suffix == kind]


def by_rank(paths: list[Path]) -> list[list[Path]]:
    """Each rank's files, in the order of the numbers in their names."""
    if len({tuple(re.findall(r"layer[_-]?(\d+)", path.name, re.I)) for path in paths}) > 1:
        raise ValueError("it has a file for each layer")
    ranks = defaultdict[tuple[str, ...], list[Path]](list)
    for path in sorted(paths, key=lambda x: ([*map(float, re.findall(r"\d+\.?\d*", x.stem))], x)):
        ranks[tuple(RANK.findall(path.stem))].append(path)
    return list(ranks.values())


def read_in_turn(paths: list[Path], read: Callable[[Path], Trace]) -> Trace:
    """The steps of one file after those of another."""
    traces = []
    for path in paths:
        with reading(path.name):
            traces.append(by_expert(read(path)))
    return _joined(traces)


def summed(ranks: list[Trace]) -> Trace:
    """Ranks' tokens follow one another, and their counts are added step by step."""
    if ranks[0].is_from_ids:
        is_alike = all(np.array_equal(each.loads, ranks[0].loads) for each in ranks)
        return ranks[0].mended(counts.SAME_TOKENS) if is_alike else _joined(ranks)
    joined = _joined(ranks)
    whole = counts.summed((np.arange(len(each.loads)), each.loads) for each in ranks)
    return joined._replace(loads=whole.loads, mends=whole.mends, doubts=whole.doubts)


def _joined(traces: list[Trace]) -> Trace:
    first, experts = traces[0], max(trace.loads.shape[2] for trace in traces)
    kinds = {
        (x.loads.shape[1], x.is_from_ids or x.loads.shape[2], str(x.layer_ids)) for x in traces
    }
    if len(kinds) > 1:
        raise ValueError("the files differ in their layers or experts, or in what they hold")
    check_trace_shape((sum(len(trace.loads) for trace in traces), first.loads.shape[1], experts))
    routings = [trace.routing for trace in traces if trace.routing is not None]
    is_whole = len(routings) == len(traces) and len({each.shape[2] for each in routings}) == 1
    return first._replace(
        loads=np.concatenate([trace.widened(experts).loads for trace in traces]),
        routing=np.concatenate(routings) if is_whole else None,
        left_out=tuple(dict.fromkeys(words for each in traces for words in each.left_out))[:8],
    )
