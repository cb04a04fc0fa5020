"""Where compiled kernels are kept between runs.

Numba's own cache uses the first folder that it can write to, so in a read-only container it does
not even read. This one reads from all its folders and writes to the first that it can. Processes
that miss at the same time, as the ranks of a host do, let one of them compile.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching, compiler, registry
from numba.core.compiler_lock import global_compiler_lock

logger = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_LOCK_SECONDS = 300  # after which a process stops waiting for another's compiler


class KernelCache(caching.NullCache):
    """Takes the place of one Numba dispatcher's cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        python = sys.implementation.cache_tag
        self._name = f"{function.__module__}.{function.__qualname__}.{python}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in _folders():
            with contextlib.suppress(OSError):
                if data := self._index(folder).load((signature, context.codegen().magic_tuple())):
                    return compiler.CompileResult._rebuild(context, *data)
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if (folder := writable_folder()) and not result.library.has_dynamic_globals:
            try:
                self._index(folder).save(
                    (signature, result.codegen.magic_tuple()), result._reduce()
                )
            except OSError as error:  # the kernel is ready all the same
                logger.warning("a compiled kernel could not be kept on disk: %s", error)

    def _index(self, folder: Path) -> Any:
        index = caching.IndexDataCacheFile(str(folder), self._name, None)
        # An index of another version is passed over unread. It might name a type that has moved.
        index._version = numba.__version__, _source_checksum()
        return index


@contextlib.contextmanager
def one_process_at_a_time() -> Iterator[None]:
    """Around looking for a kernel and compiling it. Without a lock, each process compiles."""
    with contextlib.ExitStack() as held:
        held.enter_context(global_compiler_lock)  # first, or two threads could hold one lock each
        # Numba's own start takes a second, which a host's ranks need not spend one after another.
        registry.cpu_target.target_context.refresh()
        if folder := writable_folder():
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
                held.enter_context(_lock(folder, os.getpid()))
        yield


@functools.cache
def writable_folder() -> Path | None:
    for folder in _folders(making_private=True):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _folders(making_private: bool = False) -> Iterator[Path]:
    if numba.config.CACHE_DIR:  # the user's choice, so what is kept elsewhere does not count
        yield Path(numba.config.CACHE_DIR, "moe_placement")
    else:
        yield _PACKAGE / "__pycache__"
        yield Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "moe_placement")
    # Loading a kernel runs it, so a folder where anyone may write must prove to be the user's own.
    with contextlib.suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"moe_placement-{os.getuid()}")
        if making_private:
            private.mkdir(0o700, exist_ok=True)
        found = private.lstat()
        if (found.st_uid, found.st_mode) == (os.getuid(), stat.S_IFDIR | 0o700):
            yield private


@functools.cache
def _lock(folder: Path, process: int) -> FileLock:
    """One object for each `process`, because a kernel may be compiled from inside another."""
    return FileLock(folder / "compiling.lock", _LOCK_SECONDS)


@functools.cache
def _announce() -> None:
    """Say once why the program stands still."""
    folder = writable_folder()
    logger.warning(
        "compiling moe_placement's planner, which can take a minute. %s. To have it ready in a "
        "container, run `moe-placement compile` when you build the image",
        f"The result is kept in {folder}" if folder else "No folder can be written to keep it in",
    )


@functools.cache
def _source_checksum() -> int:
    """Of all the files that define kernels, since one may be built into another."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return zlib.crc32(b"".join(each for each in sources if b".jit import" in each))
