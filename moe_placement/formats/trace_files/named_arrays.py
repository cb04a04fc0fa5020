"""Choosing among the named arrays of a .npz, .pt, safetensors or JSON file."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from moe_placement.formats.input_checks import Refusal
from moe_placement.formats.trace import Trace, check_layer_ids
from moe_placement.formats.trace_files import names
from moe_placement.formats.trace_files.arrays import as_one, read_array
from moe_placement.formats.trace_files.options import ReadOptions


def read_named(keys: Iterable[str], load: Callable[[str], object], options: ReadOptions) -> Trace:
    """`load` gives the array for one of the `keys`."""
    keys = sorted(keys)
    # Arrays such as layer_3 and layer_4 make one, under the name layer_#.
    series = defaultdict[str, dict[int, str]](dict)
    for key in keys:
        if (match := re.fullmatch(r"(\D*)(\d{1,15})(\D*)", key)) and not names.says_slot_map(key):
            series[f"{match[1]}#{match[3]}"].setdefault(int(match[2]), key)
    groups = {name: each for name, each in series.items() if len(each) > 1}
    in_groups = {key for each in groups.values() for key in each.values()}
    choices = [key for key in keys if key not in in_groups] + list(groups)

    name, *more = used = _chosen(choices, keys, options)
    if name in groups:
        trace = _read_series(name, groups[name], load, options)
    else:
        array = as_one([np.asarray(load(key)) for key in used]) if more else load(name)
        trace = read_array(array, name, options)
    if name == "logical_count":  # SGLang has a row for every layer of the model, dense ones too
        trace = trace._replace(layer_ids=list(range(trace.loads.shape[1])))
    elif len(maps := list(filter(names.says_slot_map, choices))) == 1:
        trace, used = trace.with_map(np.asarray(load(maps[0]))), [*used, *maps]
    others = [each for each in (keys if name in in_groups else choices) if each not in used]
    return trace.noting(f"under {names.listed(used)}", names.listed(others))


def _chosen(choices: list[str], keys: list[str], options: ReadOptions) -> list[str]:
    """One, but for a prompt's ids and then those of its answer."""
    if given := options.named.get("count") or options.named.get("ids"):
        alike = [each for each in choices + keys if names.plain(each) == names.plain(given)]
        if not alike:
            raise ValueError(f"--columns names {given!r}, but it has {names.listed(choices)}")
        return [given if given in alike else alike[0]]
    standard = [name for key in names.STANDARD for name in choices if names.plain(name) == key]
    of_ids = [name for name in choices if names.says_ids(re.sub(r".*#\W*", "", name))]
    of_counts = [name for name in choices if names.says_counts(name)]
    wants_ids = options.kind == "ids" or options.step_tokens
    ranked = (of_ids, standard[:1]) if wants_ids else (standard[:1], of_ids)
    possible = [name for name in choices if not names.says_neither(name)]
    best = next(filter(None, (*ranked, of_counts, possible)), choices)
    if len(best) != 1 and list(map(names.plain, best)) != ["promptroutedexperts", "routedexperts"]:
        raise Refusal(
            f"it has {names.listed(choices) or 'no arrays'}, and no single one is named 'loads', "
            "'logical_count' or 'routed_experts'",
            [{role: name} for name in best for role in ("count", "ids")],
        )
    return best


def _read_series(
    name: str, keys: dict[int, str], load: Callable[[str], object], options: ReadOptions
) -> Trace:
    """Their numbers make a first axis."""
    arrays, axes = [np.asarray(load(key)) for _, key in sorted(keys.items())], options.axis_names
    is_by_layer = axes[0] == "layers" if axes else "layer" in name.lower()
    if not (axes or is_by_layer or (names.RANK.search(keys[min(keys)]) and arrays[0].ndim == 2)):
        return read_array(as_one(arrays), name, options)
    if any(each.shape != arrays[0].shape for each in arrays):
        raise ValueError(f"{names.listed(keys.values(), 3)} differ in their shapes")
    array = np.stack(arrays)
    if not (axes or is_by_layer):
        options = dataclasses.replace(options, axes="ranks,layers,experts")
    elif not axes:
        array, last = np.moveaxis(array, 0, max(0, array.ndim - 2)), name.rpartition("#")[2]
        told = options.kind or ("ids" if names.says_ids(last.strip(".")) else None)
        array = array.T[..., None] if array.ndim == 2 and told == "ids" else array
        options = dataclasses.replace(options, holds=told)
    trace = read_array(array, name, options, layers_are_known=True)
    if is_by_layer:
        check_layer_ids(sorted(keys), trace.loads.shape[1])
    return trace._replace(layer_ids=sorted(keys)) if is_by_layer else trace
