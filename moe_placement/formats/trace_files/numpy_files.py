"""Counts in .npy and .npz files. Headers are checked first, and nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from moe_placement.formats.input_checks import check_trace_shape, parsing
from moe_placement.formats.trace import Trace, checked_trace


def read_npy(path: Path) -> Trace:
    with open(path, "rb") as file:
        return _read_array(file, path.stat().st_size)


def read_npz(archive: zipfile.ZipFile) -> Trace:
    members = {info.filename.lower().removesuffix(".npy"): info for info in archive.infolist()}
    member = members.get("loads") or members.get("logical_count")
    if member is None and len(members) != 1:
        raise ValueError(f"no array is named 'loads'; it has {', '.join(sorted(members)[:8])}")
    member = member or archive.infolist()[0]
    with parsing(".npz file"):
        file = archive.open(member)
    with file:
        return _read_array(file, member.file_size)


def _read_array(file: IO[bytes], size: int) -> Trace:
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
        raise ValueError(f"counts must be real numbers, got dtype {dtype}")
    check_trace_shape(shape)
    if size - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError(f"truncated: too few bytes for its shape {list(shape)}")
    with parsing("NumPy array"):
        file.seek(0)
        counts = npy.read_array(file, allow_pickle=False)
    return checked_trace(counts)
