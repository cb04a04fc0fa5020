"""Arrays in .npy and .npz files. Headers are checked first, and nothing is ever unpickled."""

from __future__ import annotations

import math
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNTS, parsing, reading
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.arrays import read_array
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions


def read_npy(path: Path, options: ReadOptions) -> Trace:
    return read_array(_load_file(path), path.stem, options)


def read_npz(archive: zipfile.ZipFile, options: ReadOptions) -> Trace:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}

    def load(name: str) -> np.ndarray:
        with parsing(".npz file"):
            file = archive.open(members[name])
        with file:
            return load_array(file, members[name].file_size)

    return read_named(members, load, options)


def read_requests(paths: list[Path], options: ReadOptions) -> Trace:
    """Files of ids [tokens, layers, top_k], joined in the order of the numbers in their names."""
    paths = sorted(paths, key=lambda path: ([*map(int, re.findall(r"\d+", path.name))], path.name))
    arrays = []
    for path in paths:
        with reading(path.name):
            arrays.append(_load_file(path))
            if arrays[-1].ndim != 3 or arrays[-1].shape[1:] != arrays[0].shape[1:]:
                raise ValueError("not an array [tokens, layers, top_k] like the others")
    trace = read_array(np.concatenate(arrays), paths[0].parent.name, options)
    if not trace.is_from_ids:
        raise ValueError("these files hold counts, which may be of ranks or of times: name one")
    return trace.noting(f"in {len(paths):,} files")


def _load_file(path: Path) -> np.ndarray:
    with open(path, "rb") as file:
        return load_array(file, path.stat().st_size)


def load_array(file: IO[bytes], size: int) -> np.ndarray:
    """The numbers in a .npy `file` of `size` bytes."""
    npy = np.lib.format
    with parsing("NumPy array"):
        first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which can run code when loaded. If you trust it, "
            "open it with np.load(path, allow_pickle=True).item(), and np.save the counts alone "
            "as a plain array [steps, layers, experts]"
        )
    if dtype.kind not in "iuf":
        raise ValueError(f"counts and ids must be real numbers, got dtype {dtype}")
    if math.prod(shape) > MAX_COUNTS:
        raise ValueError(f"{math.prod(shape):,} values is over the limit of {MAX_COUNTS:,}")
    if size - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError(f"truncated: too few bytes for its shape {list(shape)}")
    with parsing("NumPy array"):
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
