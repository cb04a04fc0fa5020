"""Writing files so that a crash or a second run loses nothing."""

from __future__ import annotations

import itertools
import logging
import os
import secrets
from pathlib import Path

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path`, so that a reader finds all of the old content or of the new."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def set_aside(path: PathLike) -> None:
    """Rename an earlier run's file at `path` to the first free NAME.1.EXT, NAME.2.EXT, ..."""
    path = Path(path)
    if not path.is_file() or path.stat().st_size == 0:
        return
    names = (path.with_name(f"{path.stem}.{n}{path.suffix}") for n in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    path.rename(kept)
    logger.info("%s already existed and is kept as %s", path, kept)
