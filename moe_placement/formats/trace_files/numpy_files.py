"""Arrays in .npy and .npz files. Headers are checked first, and nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from moe_placement.formats.input_checks import MAX_COUNTS, PICKLED, parsing
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.arrays import as_one, read_array
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions

MAGIC = b"\x93NUMPY"


def read_npy(paths: list[Path], name: str, options: ReadOptions) -> Trace:
    """All their arrays in turn: np.save can write several into one open file."""
    arrays, left_out = [], []
    for path in paths:
        with open(path, "rb") as file:
            arrays.append(load_array(file, size := path.stat().st_size))
            while MAGIC.startswith(file.read(1) or b"?"):
                file.seek(-1, 1)
                arrays.append(load_array(file, size))
            left_out += [f"the bytes after the array in {path.name}"] * bool(file.read(1))
    several = f"in {len(arrays):,} arrays" * (len(arrays) > 1)
    return read_array(as_one(arrays), name, options).noting(several, *left_out)


def read_npz(archive: zipfile.ZipFile, options: ReadOptions) -> Trace:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    if sum(info.file_size for info in members.values()) > 64 * MAX_COUNTS:
        raise ValueError(f"it unpacks to over the limit of {64 * MAX_COUNTS:,} bytes")

    def load(name: str) -> np.ndarray:
        with parsing(".npz file"):
            file = archive.open(members[name])
        with file:
            return load_array(file, members[name].file_size)

    return read_named(members, load, options)


def load_array(file: IO[bytes], size: int) -> np.ndarray:
    """The next array in a .npy `file` of `size` bytes."""
    npy, start = np.lib.format, file.tell()
    with parsing("NumPy array"):
        first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(f"{PICKLED} with np.load(path, allow_pickle=True).item()")
    if dtype.kind not in "iuf":
        raise ValueError(f"counts and ids must be real numbers, got dtype {dtype}")
    if math.prod(shape) > MAX_COUNTS:
        raise ValueError(f"{math.prod(shape):,} values is over the limit of {MAX_COUNTS:,}")
    if size - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError(f"truncated: too few bytes for its shape {list(shape)}")
    with parsing("NumPy array"):
        file.seek(start)
        return npy.read_array(file, allow_pickle=False)
