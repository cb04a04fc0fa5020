"""Reading a trace of any supported kind, recognised by its content."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import parsing, read_text, reading
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import engine_counts
from moe_placement.formats.trace_files.csv_counts import read_csv
from moe_placement.formats.trace_files.native import read_safetensors_trace
from moe_placement.formats.trace_files.numpy_files import read_npy, read_npz


def read_trace(path: PathLike) -> np.ndarray:
    """Token counts [steps, layers, experts], from any file or folder in docs/commands.md.

    Raises ValueError, naming the file and the cause, if it cannot be read with certainty.
    """
    return read_numbered_trace(path).loads


def read_numbered_trace(path: PathLike) -> Trace:
    """`read_trace`, together with the layers' numbers."""
    path = Path(path)
    with reading(path):
        return _read_folder(path) if path.is_dir() else _read_file(path)


def _read_folder(folder: Path) -> Trace:
    if (folder / "meta_info.json").exists():
        return engine_counts.read_tensorrt_folder(folder)
    if recordings := sorted(folder.glob("*.pt")):
        return engine_counts.read_sglang_tensors(recordings)
    raise ValueError("a folder needs TensorRT-LLM's meta_info.json, or SGLang's .pt files")


def _read_file(path: Path) -> Trace:
    with open(path, "rb") as file:
        start = file.read(9)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(b"\x93NUMPY") or (len(start) < 9 and path.suffix.lower() == ".npy"):
        return read_npy(path)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05" and start[4:] != b"\0\0\0\0{":
        raise ValueError(
            "it is a pickle, which can run code when loaded. If you trust it, load it yourself "
            "and np.save the counts as a plain array [steps, layers, experts]"
        )
    if start[4:] == b"\0\0\0\0{" or path.suffix.lower() == ".safetensors":
        return read_safetensors_trace(path)
    text = read_text(path)
    if text.lstrip()[0] == "{" or path.suffix.lower() == ".json":
        return engine_counts.read_sglang_json(text)
    return read_csv(text)


def _read_archive(path: Path) -> Trace:
    with parsing(".npz or .pt file"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            return engine_counts.read_sglang_tensors([path])
        if not any(name.endswith(".npy") for name in names):
            raise ValueError("an archive, but not .npz or .pt. Save a spreadsheet as CSV")
        return read_npz(archive)
