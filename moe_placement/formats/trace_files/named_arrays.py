"""Choosing among the named arrays of a .npz, .pt, safetensors or JSON file."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNTS
from moe_placement.formats.trace import Trace, check_layer_ids
from moe_placement.formats.trace_files import names
from moe_placement.formats.trace_files.arrays import STANDARD_NAMES, read_array
from moe_placement.formats.trace_files.options import ReadOptions


def read_named(keys: Iterable[str], load: Callable[[str], object], options: ReadOptions) -> Trace:
    """`load` gives the array for one of the `keys`."""
    keys = sorted(keys)
    # Arrays such as layer_3 and layer_4 make one, under the name layer_#.
    series = defaultdict[str, dict[int, str]](dict)
    for key in keys:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", key):
            series[f"{match[1]}#{match[3]}"].setdefault(int(match[2]), key)
    series_named = {name: each for name, each in series.items() if len(each) > 1}
    in_series = {key for each in series_named.values() for key in each.values()}
    choices = [key for key in keys if key not in in_series] + list(series_named)

    name = _chosen(choices, keys, options)
    if name in series_named:
        trace = _read_series(name, series_named[name], load, options)
    else:
        trace = read_array(load(name), name, options)
    if name == "logical_count":  # SGLang has a row for every layer of the model, dense ones too
        trace = trace._replace(layer_ids=list(range(trace.loads.shape[1])))
    others = [each for each in (keys if name in in_series else choices) if each != name]
    return trace.noting(f"under {names.listed([name])}", *[names.listed(others)] * bool(others))


def _chosen(choices: list[str], keys: list[str], options: ReadOptions) -> str:
    if given := options.named.get("count") or options.named.get("ids"):
        alike = [each for each in choices + keys if names.plain(each) == names.plain(given)]
        if not alike:
            raise ValueError(f"--columns names {given!r}, but it has {names.listed(choices)}")
        return given if given in alike else alike[0]
    standard = [name for key in STANDARD_NAMES for name in choices if names.plain(name) == key]
    of_ids = [name for name in choices if names.says_ids(re.sub(r".*#\W*", "", name))]
    of_counts = [name for name in choices if names.says_counts(name)]
    wants_ids = options.kind == "ids" or options.step_tokens
    ranked = (of_ids, standard[:1]) if wants_ids else (standard[:1], of_ids)
    possible = [name for name in choices if not names.says_neither(name)]
    best = next(filter(None, (*ranked, of_counts, possible)), choices)
    if len(best) != 1:
        raise ValueError(
            f"it has {names.listed(choices) or 'no arrays'}, and no single one is named 'loads', "
            "'logical_count' or 'routed_experts'. Choose with --columns count=NAME, or with "
            "--columns ids=NAME for tokens' choices"
        )
    return best[0]


def _read_series(
    name: str, keys: dict[int, str], load: Callable[[str], object], options: ReadOptions
) -> Trace:
    """Their numbers make a first axis."""
    arrays: list[np.ndarray] = []
    for _, key in sorted(keys.items()):
        arrays.append(np.asarray(load(key)))
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(f"{key!r} has another shape than the arrays before it")
        if len(keys) * arrays[0].size > MAX_COUNTS:
            raise ValueError(f"its arrays are over the limit of {MAX_COUNTS:,} values")
    array, axes = np.stack(arrays), options.axis_names
    if axes is None and "layer" not in name.lower():
        raise ValueError(
            f"{names.listed(keys.values(), 3)} do not say what their numbers count. As one array "
            f"they are {list(array.shape)}: name its axes, as in --axes layers,experts"
        )
    if axes is None:
        array, last = np.moveaxis(array, 0, max(0, array.ndim - 2)), name.rpartition("#")[2]
        told = options.kind or ("ids" if names.says_ids(last.strip(".")) else None)
        if array.ndim == 2 and told == "ids":
            array = array.T[..., None]
        options = dataclasses.replace(options, holds=told)
    trace = read_array(array, name, options, layers_are_known=True)
    if axes is not None and axes[0] != "layers":
        return trace
    check_layer_ids(sorted(keys), trace.loads.shape[1])
    return trace._replace(layer_ids=sorted(keys))
