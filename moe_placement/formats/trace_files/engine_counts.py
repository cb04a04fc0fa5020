"""PyTorch's files, and the counts by slot that SGLang and TensorRT-LLM record."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from moe_placement._support.checks import whole_number
from moe_placement.formats.input_checks import (
    MAX_COUNTS,
    PICKLED,
    parse_json,
    parsing,
    read_text,
    reading,
)
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import counts, names
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.choices import with_routing
from moe_placement.formats.trace_files.filler import whole_ids
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions

_MAP, _COUNTS, _IDS = "last_physical_to_logical_map", "global_physical_count", "topk_ids_of_layer"


def read_tensors(path: Path, options: ReadOptions) -> Trace:
    if is_per_pass(content := load_tensors(path)):
        return read_passes([(path.name, content)], options)
    if not isinstance(content, dict):
        return read_array(_as_array(content, path.stem), path.stem, options)
    entries = {str(key): value for key, value in content.items()}
    return read_named(entries, lambda key: _as_array(entries[key], key), options)


def is_per_pass(content: Any) -> bool:
    return isinstance(content, dict) and "records" in content


def read_passes(files: Iterable[tuple[str, Any]], options: ReadOptions) -> Trace:
    """SGLang's `files` by name, one for each rank, with each pass's counts, its ids, or both."""
    maps, fields, ids = list[np.ndarray](), dict[str, None](), dict[bytes, np.ndarray]()

    def by_slot(name: str, content: Any) -> tuple[np.ndarray, np.ndarray]:
        if not is_per_pass(content):
            raise ValueError(f"{name} has no per-pass records, as the others do")
        maps.append(_as_array(content.get(_MAP), _MAP))
        if maps[0].ndim != 2 or not np.array_equal(maps[0], maps[-1]):
            raise ValueError(f"{_MAP} is not one map [layers, slots] in all the files")
        with parsing("list of records"):
            fields.update(dict.fromkeys(key for record in content["records"] for key in record))
            passes = list(_passes(content["records"], maps[0].shape, options))
        if not passes:
            return np.zeros(0, int), np.zeros((0, *maps[0].shape))
        numbers, loads, chosen = zip(*passes, strict=True)
        if all(each is not None for each in chosen):
            ids[np.array(loads).tobytes()] = np.concatenate(chosen)  # of alike ranks, just one's
        return np.array(numbers), np.array(loads)

    trace = counts.summed(itertools.starmap(by_slot, files)).with_map(maps[0])
    trace = trace._replace(layer_ids=list(range(len(maps[0]))))
    if ids:
        trace = with_routing(trace, np.concatenate(list(ids.values())), options)
    elif options.kind == "ids":
        raise ValueError(f"its records have no {_IDS}")
    others = [
        key for key in fields if key not in ("forward_pass_id", "rank", _COUNTS, ids and _IDS)
    ]
    return trace.noting("SGLang's record of each pass", names.listed(others))


def _passes(
    records: list[dict[str, Any]], shape: tuple[int, ...], options: ReadOptions
) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
    """Each one's number, its counts [layers, slots], and any ids [tokens, layers, top_k]."""
    for record in records:
        loads, ids = np.zeros(shape, np.int64), None
        if _IDS in record and not (options.kind == "counts" and _COUNTS in record):
            ids = whole_ids(_as_array(record[_IDS], _IDS), options.filler).swapaxes(0, 1)
        if _COUNTS in record or ids is None:
            loads[:] = _as_array(record[_COUNTS], _COUNTS).reshape(shape)
        else:
            np.add.at(loads, (np.nonzero(ids >= 0)[1], ids[ids >= 0]), 1)
        yield int(record["forward_pass_id"]), loads, ids


def read_tensorrt(meta_info: Path, *ranks: Path) -> Trace:
    """`meta_info.json` and a `rank{r}.safetensors` per rank, keyed `{iteration}_{layer}`."""
    with reading(meta_info.name):
        meta = parse_json(read_text(meta_info))
        slots = whole_number("num_experts", isinstance(meta, dict) and meta.get("num_experts"), 1)
    places, rows = [], []
    for rank, path in enumerate(ranks):
        with parsing(path.name):
            entries = safetensors.numpy.load_file(path)
        for name, row in entries.items():
            if not (match := re.fullmatch(r"(\d{1,15})_(\d{1,9})", name)) or row.shape != (slots,):
                raise ValueError(f"{path.name}: {name!r} is not ITERATION_LAYER of {slots} counts")
            places.append([rank, int(match[1]), int(match[2])])
            rows.append(row)
    if not rows:
        raise ValueError("no rank*.safetensors file holds any counts")
    keys = dict(zip(("sum", "step", "layer"), np.array(places).T[..., None], strict=True))
    trace = counts.gathered(keys | {"expert": np.arange(slots)}, np.array(rows))
    return trace._replace(is_by_slot=True).noting("TensorRT-LLM's counts, summed over its ranks")


def load_tensors(path: Path) -> Any:
    import torch

    with parsing(f".pt file {path.name}"), zipfile.ZipFile(path) as archive:
        unpacked = sum(info.file_size for info in archive.infolist())
    if unpacked > 8 * MAX_COUNTS:
        raise ValueError(f"it unpacks to over the limit of {8 * MAX_COUNTS:,} bytes")
    with parsing(".pt file"), contextlib.suppress(pickle.UnpicklingError):
        return torch.load(path, map_location="cpu", weights_only=True)
    raise ValueError(f"{PICKLED} with torch.load(path, weights_only=False)")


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
