"""Writing the saved state now and then without holding up a pass, and never losing a file."""

from __future__ import annotations

import contextlib
import os
import shutil
import threading
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import SavedState, write_state
from moe_placement.records.errors import ErrorLog

_JOIN_SECONDS = 1.0


class Autosave:
    """Keeps `path` at most about `seconds` behind what was learned, whether passes come or not."""

    def __init__(self, path: PathLike, seconds: float, errors: ErrorLog) -> None:
        self._path, self._seconds, self._errors = path, seconds, errors
        self._next, self._is_behind = 0.0, False
        self._writer: threading.Thread | None = None  # it runs for as long as the file is behind
        self._starting, self._writing = threading.Lock(), threading.Lock()
        self._closed = threading.Event()

    def note_change(self, state: Callable[[], SavedState]) -> None:
        """Have `state` called and written by another thread, when that is next due."""
        with self._starting:
            self._is_behind = True
            if self._writer is None:
                name = "moe-autosave"
                writer = threading.Thread(target=self._run, args=[state], name=name, daemon=True)
                with contextlib.suppress(RuntimeError):  # Python is exiting: `write_last` follows
                    writer.start()
                    self._writer = writer

    def write_last(self, state: Callable[[], SavedState]) -> None:
        self._closed.set()
        if writer := self._writer:
            writer.join(_JOIN_SECONDS)  # it may be waiting for a turn that the caller has
        with self._errors.surviving("saving the state"), self._writing:
            write_state(self._path, state())

    def _run(self, state: Callable[[], SavedState]) -> None:
        while not self._closed.wait(max(0.0, self._next - time.monotonic())):
            self._is_behind, self._next = False, time.monotonic() + self._seconds
            with self._errors.surviving("saving the state"):
                now = state()
                with self._writing:
                    if not self._closed.is_set():
                        write_state(self._path, now)
            with self._starting:
                if not self._is_behind:
                    self._writer = None
                    return


def set_aside(path: PathLike) -> Path:
    """Give an autosave that cannot be used a name that nothing has, and return that."""
    path = Path(path)
    names = (path.with_name(f"{path.name}.unreadable{f'.{n}' * (n > 1)}") for n in count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    try:
        path.rename(aside)
    except OSError:  # a file that is mounted into a container cannot be renamed
        shutil.copyfile(path, aside)
    return aside
