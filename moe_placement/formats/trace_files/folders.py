"""A recording in several files: of ranks, of times, or of requests."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from moe_placement.formats.input_checks import read_text, reading
from moe_placement.formats.trace import Trace, concatenated
from moe_placement.formats.trace_files import counts, engine_counts, metrics, names, numpy_files
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.sizes import by_expert

ReadFile = Callable[[Path, ReadOptions], Trace]


def read_files(paths: list[Path], options: ReadOptions, read_file: ReadFile) -> Trace:
    """Those of the main kind among `paths`."""
    files = [each for each in paths if each.is_file() and each.name[0] != "."]
    if not (kinds := Counter(each.suffix for each in files)):
        raise ValueError("the folder has no files")
    kind = next((x for x in (".pt", ".npy") if x in kinds), kinds.most_common(1)[0][0])
    used = [each for each in files if each.suffix == kind]
    if meta := [each for each in files if each.name == "meta_info.json"]:
        used = meta + [each for each in files if each.match("rank*.safetensors")]
        trace = engine_counts.read_tensorrt(*used)
    elif kind == ".pt" and engine_counts.is_per_pass(engine_counts.load_tensors(used[0])):
        contents = ((each.name, engine_counts.load_tensors(each)) for each in used)
        trace = engine_counts.read_passes(contents, options)
    else:
        ranks = [_read_in_turn(each, options, read_file) for each in _by_rank(used)]
        trace = _summed(ranks).noting(f"summed over {len(ranks)} ranks") if ranks[1:] else ranks[0]
    others = sorted(each.name for each in {*paths} - {*used})
    return trace.noting(f"from {len(used):,} files", names.listed(others))


def _by_rank(paths: list[Path]) -> list[list[Path]]:
    """Each rank's files, in the order of the numbers in their names."""
    if len({tuple(re.findall(r"layer[_-]?(\d+)", path.name, re.I)) for path in paths}) > 1:
        raise ValueError("it has a file for each layer")
    ranks = defaultdict[tuple[str, ...], list[Path]](list)
    for path in sorted(paths, key=lambda x: ([*map(float, re.findall(r"\d+\.?\d*", x.stem))], x)):
        ranks[tuple(names.RANK.findall(path.stem))].append(path)
    return list(ranks.values())


def _read_in_turn(paths: list[Path], options: ReadOptions, read_file: ReadFile) -> Trace:
    """The steps of one file after those of another."""
    if paths[0].suffix == ".npy":  # each may be too small to prove anything
        name = paths[0].stem if names.says_counts(paths[0].stem) else paths[0].parent.name
        return numpy_files.read_npy(paths, name, options)
    with open(paths[0], "rb") as file:
        if metrics.OPENING.search(file.read(4096).decode(errors="replace")):
            return metrics.read_scrapes("\n".join(map(read_text, paths)), options)
    traces = []
    for path in paths:
        with reading(path.name):
            traces.append(by_expert(read_file(path, options)))
    return _joined(traces)


def _summed(ranks: list[Trace]) -> Trace:
    """Ranks' tokens follow one another, and their counts are added step by step."""
    joined = _joined(ranks)
    if joined.is_from_ids:
        are_alike = all(np.array_equal(each.loads, ranks[0].loads) for each in ranks)
        return ranks[0].mended(counts.SAME_TOKENS) if are_alike else joined
    whole = counts.summed((np.arange(len(each.loads)), each.loads) for each in ranks)
    return joined._replace(loads=whole.loads, mends=joined.mends + whole.mends, doubts=whole.doubts)


def _joined(traces: list[Trace]) -> Trace:
    kinds = {
        (x.loads.shape[1], x.is_from_ids or x.loads.shape[2], str(x.layer_ids)) for x in traces
    }
    if len(kinds) > 1:
        raise ValueError("the files differ in their layers or experts, or in what they hold")
    left_out = dict.fromkeys(words for each in traces for words in each.left_out)
    return concatenated(traces)._replace(left_out=tuple(left_out)[:8])
