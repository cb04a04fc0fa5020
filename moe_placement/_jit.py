"""How the planner's inner loops are compiled."""

from __future__ import annotations

import functools
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

logger = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it would let results depend on the processor's vector width, and every rank of an
# engine must reach the same plan. NumPy's error model drops the checks that stop vectorization.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


class _CompileNotice(event.Listener):
    """Says once why the program stands still. Loading a kernel from the cache raises no event."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not self.has_spoken and module.startswith(f"{__package__}."):
            self.has_spoken = True
            logger.warning(
                "compiling moe_placement's planner, which can take a minute. The result is kept on "
                "disk for later runs; if the package's folder is read-only, set NUMBA_CACHE_DIR"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL while running, and keep the result on disk."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**_OPTIONS)(function)
    if cache := getattr(compiled, "_cache", None):
        # On a full disk Numba would fail the call, although the kernel is ready.
        cache.save_overload = _ignoring_disk_errors(cache.save_overload)
        # Numba notices edits only in a kernel's own file, and fails on an index that names a type
        # which has since moved. It does pass over an index of another version, unread.
        if index := getattr(cache, "_cache_file", None):
            index._version = index._version, _source_checksum()
    return compiled


@functools.cache
def _source_checksum() -> int:
    """Of all the files that define kernels."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return zlib.crc32(b"".join(each for each in sources if b"._jit import" in each))


def _ignoring_disk_errors(save: Callable[..., None]) -> Callable[..., None]:
    def save_if_possible(*args: Any) -> None:
        try:
            save(*args)
        except OSError as error:
            logger.warning("a compiled kernel could not be kept on disk: %s", error)

    return save_if_possible


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call. Without a way in from Python it compiles sooner."""
    return numba.njit(**_INNER_OPTIONS)(function)
