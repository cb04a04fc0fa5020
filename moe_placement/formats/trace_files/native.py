"""Our own traces: a safetensors file whose tensor `loads` grows a window at a time.

header, with the Recording | loads [windows, layers, experts] | routing, if a sample is kept
"""

from __future__ import annotations

import json
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from moe_placement.formats.files import PathLike, set_aside, write_atomically
from moe_placement.formats.input_checks import check_trace_shape, check_version, parsing
from moe_placement.formats.recording import Recording, checked_recording
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.choices import with_routing
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions

_FORMAT, _VERSION = "moe-placement-trace", 1
_MAX_HEADER_BYTES = 2**20
_CHANGING_BYTES = 2000  # at the start of the header, and so inside the file's first page


class TraceWriter:
    """Appends a window's bytes, and only then counts it in the header.

    A kill between the two leaves spare bytes at the end, which the reader ignores. It also spoils
    the sample, which that window overwrites: its checksum tells.
    """

    def __init__(
        self, path: PathLike, layer_ids: list[int], experts: int, run: Recording | None = None
    ) -> None:
        self._layer_ids, self._experts, self._steps = layer_ids, experts, 0
        self._window_bytes, self._run = 8 * len(layer_ids) * experts, run or {}
        set_aside(path)
        write_atomically(path, self._header(0, {}, None))
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115 (open for the whole run)

    def append(
        self, loads: np.ndarray, so_far: Recording | None = None, sample: np.ndarray | None = None
    ) -> None:
        """Add one window's counts [layers, experts]. If the disk refuses some, none stay.

        `so_far` and the `sample` of ids [tokens, layers, top_k] replace those of earlier windows.
        """
        sample = None if sample is None else np.ascontiguousarray(sample, "<i4")
        header = self._header(self._steps + 1, so_far or {}, sample)
        end = len(header) + self._steps * self._window_bytes
        tail = loads.astype("<i8").tobytes() + (b"" if sample is None else sample.tobytes())
        try:
            for offset, content in ((end, tail), (0, header)):
                self._file.seek(offset)
                while content:
                    content = content[self._file.write(content) :]
        except OSError:
            self._file.truncate(end)
            raise
        self._steps += 1

    def close(self) -> None:
        self._file.close()

    def _header(self, steps: int, so_far: Recording, sample: np.ndarray | None) -> bytes:
        """The same length for any arguments."""
        end, shape = steps * self._window_bytes, [steps, len(self._layer_ids), self._experts]
        tensors = {"loads": {"dtype": "I64", "shape": shape, "data_offsets": [0, end]}}
        changing = {"so_far": json.dumps(so_far, separators=(",", ":"))}
        if sample is not None:
            offsets = [end, end + sample.nbytes]
            tensors["routing"] = {"dtype": "I32", "shape": sample.shape, "data_offsets": offsets}
            changing["routing_checksum"] = str(zlib.crc32(sample.data))
        lasting = {
            "format": _FORMAT,
            "version": str(_VERSION),
            "layer_ids": json.dumps(self._layer_ids),
            "run": json.dumps(self._run),
        }
        start = json.dumps(tensors | {"__metadata__": changing}).removesuffix("}}")
        assert len(start) <= _CHANGING_BYTES
        text = f"{start:{_CHANGING_BYTES}},{json.dumps(lasting)[1:]}}}"
        text += " " * (-len(text) % 8)
        return struct.pack("<Q", len(text)) + text.encode()


def is_native(path: Path) -> bool:
    """Whether we wrote the file, by its first page."""
    with open(path, "rb") as file:
        return _FORMAT.encode() in file.read(4096)


def read_safetensors_trace(path: Path, options: ReadOptions) -> Trace:
    """Read our own trace, or any safetensors file with a tensor of counts or ids."""
    with parsing("safetensors file"), open(path, "rb") as file:
        (length,) = struct.unpack("<Q", file.read(8))
        header = json.loads(file.read(min(length, _MAX_HEADER_BYTES)))
        metadata = dict(header.get("__metadata__") or {})
    if str(metadata.get("format")).startswith("moe-placement-state"):
        raise ValueError("not a trace, but a run's saved state")
    if metadata.get("format") != _FORMAT:

        def load(name: str) -> np.ndarray:
            with parsing("safetensors file"), safetensors.safe_open(path, "np") as tensors:
                return tensors.get_tensor(name)

        return read_named(header.keys() - {"__metadata__"}, load, options)

    check_version("trace", metadata.get("version"), _VERSION)
    with parsing("trace"):
        steps, layers, experts = (int(size) for size in header["loads"]["shape"])
        layer_ids = json.loads(metadata["layer_ids"])
        described = json.loads(metadata.get("run", "{}")) | json.loads(metadata.get("so_far", "{}"))
    if steps == 0:
        raise ValueError("the trace holds no window yet")
    check_trace_shape((steps, layers, experts), np.inf)
    present = (path.stat().st_size - 8 - length) // (8 * layers * experts)
    if present < steps:
        raise ValueError(f"truncated trace: it holds {max(present, 0)} of its {steps} windows")
    # Mapped rather than read, so that a run of any length opens.
    loads = np.memmap(path, "<i8", "c", 8 + length, (steps, layers, experts))
    trace = checked_trace(loads, None if described.get("is_unnumbered") else layer_ids)
    trace = trace._replace(recording=checked_recording(described))
    trace = trace.noting("a trace that moe_placement wrote")
    if "routing" not in header:
        return trace
    if (sample := _read_sample(path, 8 + length + loads.nbytes, header, loads.shape)) is None:
        return trace.leaving_out("its sample of tokens' choices, which was being written")
    if described.get("is_from_ids"):
        return with_routing(trace, sample, options)
    return trace._replace(routing=sample)


def _read_sample(
    path: Path, offset: int, header: dict[str, Any], sizes: tuple[int, ...]
) -> np.ndarray | None:
    """None unless it is whole. `sizes` are those of the loads."""
    with parsing("sample of tokens' choices"), open(path, "rb") as file:
        tokens, _, top_k = (int(size) for size in header["routing"]["shape"])
        file.seek(offset)
        content = file.read(min(4 * tokens * sizes[1] * top_k, path.stat().st_size))
        if str(zlib.crc32(content)) != header["__metadata__"]["routing_checksum"]:
            return None
        sample = np.frombuffer(content, "<i4").reshape(tokens, sizes[1], top_k)
        if not -1 <= sample.min() <= sample.max() < sizes[2]:
            raise ValueError("it names an expert that the trace does not have")
    return sample
