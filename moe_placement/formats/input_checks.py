"""What every reader shares: size limits, text decoding, version checks and one-line errors."""

from __future__ import annotations

import codecs
import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from moe_placement.formats.files import PathLike

MAX_LAYERS = 4096
MAX_EXPERTS = 65_536
MAX_COUNTS = 2**29  # in a trace that must be unpacked: 4 GiB as int64
MAX_TEXT_BYTES = 2**30
MAX_COUNT = 2**53  # the last whole number that float64 holds exactly
PICKLED = "it holds pickled objects, which can run code when loaded. If you trust it, open it"

Guess = Mapping[str, str]  # options, or the names for some roles of --columns


class Refusal(ValueError):
    """A file cannot be read so. One of the `guesses` might read it, but none has been tried."""

    def __init__(self, cause: str, guesses: Sequence[Guess] = ()) -> None:
        super().__init__(cause)
        self.guesses = guesses


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Give any ValueError raised inside the file's name, and keep it to one line."""
    try:
        yield
    except ValueError as error:
        guesses = error.guesses if isinstance(error, Refusal) else ()
        raise Refusal(f"{path}: {' '.join(str(error).split())}", guesses) from None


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


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file as text, in the encoding that it marks or evidently has."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"text over the limit of {MAX_TEXT_BYTES:,} bytes")
    with open(path, "rb") as file:
        start = file.read(4)
    # Only ASCII carries meaning in these files, so a legacy code page cannot be misread.
    encoding, errors = "utf-8-sig", "replace"
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding, errors = "utf-32", "strict"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding, errors = "utf-16", "strict"
    elif b"\0" in start[:2]:
        encoding, errors = "utf-16-be" if start[0] == 0 else "utf-16-le", "strict"
    try:
        with open(path, encoding=encoding, errors=errors) as text:
            if "\0" in text.read(4096):
                raise ValueError("not text, nor any binary format that is known here")
            text.seek(0)
            yield text
    except UnicodeError:
        raise ValueError(f"truncated or damaged {encoding} text") from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read().lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text


def parse_json(text: str) -> Any:
    """Parse JSON, with every object's keys in lower case."""
    with parsing("JSON"):
        return json.loads(text, object_hook=lower_keys)


def lower_keys(mapping: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in mapping.items()}
