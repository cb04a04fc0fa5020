"""What every reader shares: size limits, text decoding, version checks and one-line errors."""

from __future__ import annotations

import codecs
import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from moe_placement.formats.files import PathLike

MAX_LAYERS = 4096
MAX_EXPERTS = 65_536
MAX_COUNTS = 2**29  # in a trace that must be unpacked: 4 GiB as int64
MAX_TEXT_BYTES = 2**30
MAX_COUNT = 2**53  # the last whole number that float64 holds exactly


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Give any ValueError raised inside the file's name, and keep it to one line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report whatever a third-party parser raises inside as a damaged file of this `kind`."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).split(". ")[0][:200] or type(error).__name__
        raise ValueError(f"truncated or damaged {kind} ({detail})") from None


def check_trace_shape(shape: Sequence[int], max_counts: float = MAX_COUNTS) -> None:
    """Refuse a trace of this shape before any memory is spent on it."""
    if len(shape) not in (2, 3) or min(shape) <= 0:
        raise ValueError(
            "counts must have a non-empty shape [steps, layers, experts] or [layers, experts], "
            f"got {list(shape)}"
        )
    for name, size, limit in (
        ("layers", shape[-2], MAX_LAYERS),
        ("experts", shape[-1], MAX_EXPERTS),
        ("counts", math.prod(shape), max_counts),
    ):
        if size > limit:
            raise ValueError(f"{size:,} {name} is over the limit of {limit:,}")


def check_version(kind: str, found: object, newest: int) -> None:
    if str(found) not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"this {kind} has format version {found!r}, and this release reads up to {newest}: "
            "upgrade moe-placement"
        )


def read_text(path: Path) -> str:
    """The file's text, in the encoding that it marks or evidently has."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"text over the limit of {MAX_TEXT_BYTES:,} bytes: use .npy or .npz")
    data = path.read_bytes()
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"truncated or damaged {encoding} text") from None
        # Only ASCII carries meaning in these files, so a legacy code page cannot be misread.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("not text, nor any binary format that is known here")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def parse_json(text: str) -> Any:
    """Parse JSON, with every object's keys in lower case."""
    with parsing("JSON"):
        return json.loads(text, object_hook=lower_keys)


def lower_keys(mapping: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in mapping.items()}
