"""Reading a trace of any supported kind, recognised by its content."""

from __future__ import annotations

import logging
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import open_text, parsing, read_text, reading
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import engine_counts, numpy_files
from moe_placement.formats.trace_files.csv_files import read_csv
from moe_placement.formats.trace_files.json_files import read_json
from moe_placement.formats.trace_files.names import listed
from moe_placement.formats.trace_files.native import read_safetensors_trace
from moe_placement.formats.trace_files.options import ReadOptions

logger = logging.getLogger(__name__)


def read_trace(
    path: PathLike,
    *,
    holds: str | None = None,
    axes: str | None = None,
    step_tokens: int | None = None,
    columns: str | Mapping[str, str] | None = None,
    filler: int | None = None,
    keep_warm_up: bool = False,
) -> np.ndarray:
    """Token counts [steps, layers, experts], from any file or folder in docs/files.md.

    Raises ValueError, naming the file and the cause, if it cannot be read with certainty.
    Whatever is left out is named in a warning.

    Args:
        holds: "counts", or "ids" for the experts that single tokens chose.
        axes: an array's axes in order, such as "experts,layers" or "layers,tokens,top_k".
        step_tokens: how many tokens make a step, in a file of ids (256).
        columns: which column, field or array has which role, such as "layer=block,count=n".
        filler: an id that stands for no choice.
        keep_warm_up: count an engine's dummy tokens too.
    """
    options = ReadOptions(holds, axes, step_tokens, None, columns, filler, keep_warm_up)
    trace = read_numbered_trace(path, options)
    logger.log(
        logging.WARNING if trace.left_out else logging.INFO, "%s: %s", path, trace.in_words()
    )
    return trace.loads


def read_numbered_trace(path: PathLike, options: ReadOptions | None = None) -> Trace:
    """`read_trace`, together with the layers' numbers."""
    path, options = Path(path), options or ReadOptions()
    with reading(path):
        trace = _read_folder(path, options) if path.is_dir() else _read_file(path, options)
        if options.step_tokens and not trace.is_from_ids:
            raise ValueError("it holds counts, which --step-tokens cannot cut: see --window")
    # Rows of a recorder's buffer that no pass filled are not steps. In our own traces all are.
    is_filled = trace.loads.any((1, 2)) | isinstance(trace.loads.base, np.memmap)
    if is_filled.all():
        return trace
    empty = f"{np.count_nonzero(~is_filled):,} steps with no counts"
    return trace._replace(loads=trace.loads[is_filled]).noting("", empty)


def _read_folder(folder: Path, options: ReadOptions) -> Trace:
    if (folder / "meta_info.json").exists():
        trace, used = (
            engine_counts.read_tensorrt_folder(folder),
            ["meta_info.json", "rank*.safetensors"],
        )
    elif recordings := sorted(folder.glob("*.pt")):
        trace, used = engine_counts.read_sglang_tensors(recordings, options), ["*.pt"]
    elif requests := list(folder.glob("*.npy")):
        trace, used = numpy_files.read_requests(requests, options), ["*.npy"]
    else:
        raise ValueError(
            "a folder needs TensorRT-LLM's meta_info.json, SGLang's .pt files, or a .npy file of "
            "routed_experts for each request"
        )
    others = sorted(each.name for each in folder.iterdir() if not any(map(each.match, used)))
    return trace.noting("", *[listed(others)] * bool(others))


def _read_file(path: Path, options: ReadOptions) -> Trace:
    with open(path, "rb") as file:
        start = file.read(9)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(b"\x93NUMPY") or (len(start) < 9 and path.suffix.lower() == ".npy"):
        return numpy_files.read_npy(path, options)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path, options)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05" and start[4:] != b"\0\0\0\0{":
        raise ValueError(
            "it is a pickle, which can run code when loaded. If you trust it, load it yourself "
            "and np.save the counts as a plain array [steps, layers, experts]"
        )
    if start[4:] == b"\0\0\0\0{" or path.suffix.lower() == ".safetensors":
        return read_safetensors_trace(path, options)
    if start.startswith((b"\x1f\x8b", b"PAR1", b"\x28\xb5\x2f\xfd")):
        raise ValueError("it is compressed, or Parquet: unpack it, or save it as CSV")
    with open_text(path) as text:
        opening = re.sub(r"\A(\s|(#|//).*\n)*(?=[{\[])", "", text.read(4096)).lstrip()
        is_json = (
            opening.startswith(("{", "[[", "[{", "[\n"))
            or bool(re.match(r"\[[\d\s,.-]+\]\s*\[", opening))
            or path.suffix.lower() == ".json"
        )
        if opening and not is_json:
            text.seek(0)
            return read_csv(text, path.stem, options)
    return read_json(read_text(path), path.stem, options)


def _read_archive(path: Path, options: ReadOptions) -> Trace:
    with parsing(".npz or .pt file"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            return engine_counts.read_sglang_tensors([path], options)
        if not any(name.endswith(".npy") for name in names):
            raise ValueError("an archive, but not .npz or .pt. Save a spreadsheet as CSV")
        return numpy_files.read_npz(archive, options)
