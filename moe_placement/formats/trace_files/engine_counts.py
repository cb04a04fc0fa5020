"""The count files that SGLang and TensorRT-LLM record."""

from __future__ import annotations

import pickle
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from moe_placement._support.checks import whole_number
from moe_placement.formats.input_checks import (
    MAX_COUNTS,
    check_trace_shape,
    parse_json,
    parsing,
    read_text,
    reading,
)
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions


def read_sglang_tensors(paths: list[Path], options: ReadOptions) -> Trace:
    """One file of totals, or the per-pass files of one or more ranks, which are summed."""
    passes: dict[int, np.ndarray] = {}
    for path in paths:
        content = _load_tensors(path)
        if not isinstance(content, dict) or "records" not in content:
            if len(paths) > 1:
                raise ValueError(f"{path.name} has no per-pass records: name the one file to read")
            return _read_tensors(content, path.stem, options)
        for number, counts in _logical_passes(content):
            check_trace_shape((len(passes) + 1, *counts.shape))
            if passes and counts.shape != next(iter(passes.values())).shape:
                raise ValueError(f"{path.name} has another shape than the files before it")
            passes[number] = passes.get(number, 0) + counts
    if not passes:
        raise ValueError("no forward pass was recorded")
    loads = np.stack([passes[number] for number in sorted(passes)])
    trace = checked_trace(loads, list(range(loads.shape[1])))
    return trace.noting(f"SGLang's counts for each pass, summed over {len(paths)} of its ranks")


def read_tensorrt_folder(folder: Path) -> Trace:
    """`meta_info.json` and a `rank{r}.safetensors` per rank, keyed `{iteration}_{layer}`."""
    with reading("meta_info.json"):
        meta = parse_json(read_text(folder / "meta_info.json"))
        given = meta.get("num_experts") if isinstance(meta, dict) else None
        experts = whole_number("num_experts", given, 1)
    totals: dict[tuple[int, int], np.ndarray] = {}
    for path in sorted(folder.glob("rank*.safetensors")):
        with parsing(path.name), safetensors.safe_open(path, "np") as tensors:
            names = tensors.keys()
            entries = {name: tensors.get_tensor(name) for name in names}
        for name, counts in entries.items():
            match = re.fullmatch(r"(\d+)_(\d+)", name)
            if not match or counts.shape != (experts,):
                raise ValueError(
                    f"{path.name}: {name!r} is not ITERATION_LAYER of {experts} counts"
                )
            if (counts < 0).any():
                raise ValueError(f"{path.name}: {name!r} has a negative count")
            key = int(match[1]), int(match[2])
            totals[key] = totals.get(key, 0) + counts.astype(np.float64)
    if not totals:
        raise ValueError("no rank*.safetensors file holds any counts")
    steps, layers = (sorted(set(numbers)) for numbers in zip(*totals, strict=True))
    check_trace_shape((len(steps), len(layers), experts))
    loads = np.zeros((len(steps), len(layers), experts))
    for (step, layer), counts in totals.items():
        loads[np.searchsorted(steps, step), np.searchsorted(layers, layer)] = counts
    return checked_trace(loads, layers).noting("TensorRT-LLM's counts, summed over its ranks")


def _read_tensors(content: Any, name: str, options: ReadOptions) -> Trace:
    if not isinstance(content, dict):
        return read_array(_as_array(content, name), name, options)
    entries = {str(key): value for key, value in content.items()}
    return read_named(entries, lambda key: _as_array(entries[key], key), options)


def _logical_passes(content: dict[str, Any]) -> Iterator[tuple[int, np.ndarray]]:
    """Each record's pass number and its counts [layers, experts]."""
    experts_of = _as_array(
        content.get("last_physical_to_logical_map"), "last_physical_to_logical_map"
    )
    if experts_of.ndim != 2 or experts_of.min() < 0 or experts_of.max() >= experts_of.shape[1]:
        raise ValueError("last_physical_to_logical_map is not a map [layers, slots] of expert ids")
    experts_of = experts_of.astype(np.int64)
    with parsing("list of records"):
        records = [
            (int(record["forward_pass_id"]), record["global_physical_count"])
            for record in content["records"]
        ]
    for number, tensor in records:
        physical = _as_array(tensor, "global_physical_count")
        if physical.shape != experts_of.shape or (physical < 0).any():
            raise ValueError(f"pass {number} has negative counts, or another shape than the map")
        counts = np.zeros((len(physical), experts_of.max() + 1))
        np.add.at(counts, (np.arange(len(physical))[:, None], experts_of), physical)
        yield number, counts


def _load_tensors(path: Path) -> Any:
    import torch

    with parsing(f".pt file {path.name}"), zipfile.ZipFile(path) as archive:
        unpacked = sum(info.file_size for info in archive.infolist())
    if unpacked > 8 * MAX_COUNTS:
        raise ValueError(f"it unpacks to over the limit of {8 * MAX_COUNTS:,} bytes")
    with parsing(".pt file"):
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            pass
    raise ValueError(
        "it holds pickled objects other than tensors, which can run code when loaded. If you "
        "trust it, load it yourself and torch.save({'logical_count': counts}, path)"
    )


def _as_array(tensor: Any, name: str) -> np.ndarray:
    import torch

    if isinstance(tensor, list | tuple) and tensor:  # as a model gives one for each layer
        if not all(isinstance(x, torch.Tensor) and x.shape == tensor[0].shape for x in tensor):
            raise ValueError(f"{name!r} is a list, but not of tensors of one shape")
        if len(tensor) * tensor[0].numel() <= MAX_COUNTS:
            return np.stack([_as_array(each, name) for each in tensor])
    if not isinstance(tensor, torch.Tensor) or tensor.is_complex():
        raise ValueError(f"not a count file: it has no tensor of counts named {name!r}")
    if tensor.numel() > MAX_COUNTS:  # a view can be far larger than the bytes behind it
        raise ValueError(f"{tensor.numel():,} values is over the limit of {MAX_COUNTS:,}")
    with parsing("tensor"):
        return (tensor.detach().double() if tensor.is_floating_point() else tensor).numpy()
