"""Reading a trace of any supported kind, recognised by its content."""

from __future__ import annotations

import logging
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import PICKLED, open_text, parsing, read_text, reading
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import checks, engine_counts, folders, metrics, numpy_files
from moe_placement.formats.trace_files.advice import read_or_advise
from moe_placement.formats.trace_files.csv_files import read_csv
from moe_placement.formats.trace_files.json_files import read_json
from moe_placement.formats.trace_files.native import read_safetensors_trace
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.formats.trace_files.sizes import by_expert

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
    Whatever is mended, left out or doubtful is named in a warning.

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
    has_remarks = trace.mends or trace.left_out or trace.doubts
    logger.log(logging.WARNING if has_remarks else logging.INFO, "%s: %s", path, trace.in_words())
    return trace.loads


def read_numbered_trace(path: PathLike, options: ReadOptions | None = None) -> Trace:
    """`read_trace`, together with the layers' numbers."""
    path = Path(path)
    return read_parts(path, sorted(path.iterdir()) if path.is_dir() else [path], options)


def read_parts(whole: Path, paths: list[Path], options: ReadOptions | None) -> Trace:
    """One recording, which is in the files `paths`, and is called `whole`."""

    def read(options: ReadOptions) -> Trace:
        if paths == [whole]:
            trace = _read_file(whole, options)
        else:
            trace = folders.read_files(paths, options, _read_file)
        if options.step_tokens and not trace.is_from_ids:
            raise ValueError("it holds counts, which --step-tokens cannot cut")
        if trace.recording is not None:  # ours were judged as they were written
            return trace
        return checks.judged(by_expert(trace).without_empty_steps()).without_empty_steps()

    with reading(whole):
        size = sum(path.stat().st_size for path in paths if path == whole or path.is_file())
        return read_or_advise(read, options or ReadOptions(), size)


def _read_file(path: Path, options: ReadOptions) -> Trace:
    with open(path, "rb") as file:
        start = file.read(9)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(numpy_files.MAGIC) or (len(start) < 9 and path.suffix.lower() == ".npy"):
        return numpy_files.read_npy([path], path.stem, options)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path, options)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05" and start[4:] != b"\0\0\0\0{":
        raise ValueError(f"{PICKLED} yourself")
    if start[4:] == b"\0\0\0\0{" or path.suffix.lower() == ".safetensors":
        return read_safetensors_trace(path, options)
    if start.startswith((b"\x1f\x8b", b"PAR1", b"\x28\xb5\x2f\xfd")):
        raise ValueError("it is compressed, or Parquet: unpack it, or save it as CSV")
    with open_text(path) as text:
        opening = re.sub(r"\A(\s|(#|//).*\n)*(?=[{\[])", "", text.read(4096)).lstrip()
        if metrics.OPENING.search(opening):
            return metrics.read_scrapes(read_text(path), options)
        is_json = re.match(r"\{|\[[\[{\n]|\[[\d\s,.-]+\]\s*\[", opening)
        if opening and not is_json and path.suffix.lower() != ".json":
            text.seek(0)
            return read_csv(text, path.stem, options)
    return read_json(read_text(path), path.stem, options)


def _read_archive(path: Path, options: ReadOptions) -> Trace:
    with parsing(".npz or .pt file"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            return engine_counts.read_tensors(path, options)
        if not any(name.endswith(".npy") for name in names):
            raise ValueError("an archive, but not .npz or .pt. Save a spreadsheet as CSV")
        return numpy_files.read_npz(archive, options)
