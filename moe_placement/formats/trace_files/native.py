"""Our own traces: a safetensors file with one tensor, `loads`, that grows a window at a time."""

from __future__ import annotations

import json
import struct
from pathlib import Path

import numpy as np
import safetensors

from moe_placement.formats.files import PathLike, set_aside, write_atomically
from moe_placement.formats.input_checks import check_trace_shape, check_version, parsing
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.named_arrays import read_named
from moe_placement.formats.trace_files.options import ReadOptions

_FORMAT, _VERSION = "moe-placement-trace", 1
_MAX_HEADER_BYTES = 2**20


class TraceWriter:
    """Appends a window's bytes, and only then counts it in the header.

    A kill between the two leaves spare bytes at the end, which the reader ignores.
    """

    def __init__(self, path: PathLike, layer_ids: list[int], experts: int) -> None:
        self._layer_ids, self._experts, self._steps = layer_ids, experts, 0
        self._window_bytes = 8 * len(layer_ids) * experts
        set_aside(path)
        write_atomically(path, self._header(0))
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115 (open for the whole run)

    def append(self, loads: np.ndarray) -> None:
        """Add one window's counts [layers, experts]. If the disk refuses some, none stay."""
        header = self._header(self._steps + 1)
        end = len(header) + self._steps * self._window_bytes
        try:
            for offset, content in ((end, loads.astype("<i8").tobytes()), (0, header)):
                self._file.seek(offset)
                while content:
                    content = content[self._file.write(content) :]
        except OSError:
            self._file.truncate(end)
            raise
        self._steps += 1

    def close(self) -> None:
        self._file.close()

    def _header(self, steps: int) -> bytes:
        """The same length for any `steps`, with all that changes inside the first disk sector."""
        tensor = {
            "dtype": "I64",
            "shape": [steps, len(self._layer_ids), self._experts],
            "data_offsets": [0, steps * self._window_bytes],
        }
        metadata = {
            "format": _FORMAT,
            "version": str(_VERSION),
            "layer_ids": json.dumps(self._layer_ids),
        }
        text = f'{{"loads":{json.dumps(tensor):160},"__metadata__":{json.dumps(metadata)}}}'
        text += " " * (-len(text) % 8)
        return struct.pack("<Q", len(text)) + text.encode()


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
    if steps == 0:
        raise ValueError("the trace holds no window yet")
    check_trace_shape((steps, layers, experts), np.inf)
    present = (path.stat().st_size - 8 - length) // (8 * layers * experts)
    if present < steps:
        raise ValueError(f"truncated trace: it holds {max(present, 0)} of its {steps} windows")
    # Mapped rather than read, so that a run of any length opens.
    loads = np.memmap(path, "<i8", "c", 8 + length, (steps, layers, experts))
    return checked_trace(loads, layer_ids).noting("a trace that moe_placement wrote")
