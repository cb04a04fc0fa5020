"""Writing the saved state now and then, without holding up a pass."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from moe_placement._threads import start_or_run
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import SavedState, write_state
from moe_placement.records.errors import ErrorLog


class Autosave:
    """Keeps `path` at most about `seconds` behind what the policy has learned."""

    def __init__(self, path: PathLike, seconds: float, errors: ErrorLog) -> None:
        self._path, self._seconds, self._errors = path, seconds, errors
        self._next = 0.0
        self._writer: threading.Thread | None = None

    @property
    def is_due(self) -> bool:
        is_writing = self._writer is not None and self._writer.is_alive()
        return not is_writing and time.monotonic() >= self._next

    def begin_writing(self, state: Callable[[], SavedState]) -> None:
        self._next = time.monotonic() + self._seconds
        with self._errors.surviving("saving the state"):
            now = state()
            self._writer = start_or_run("moe-autosave", lambda: self._write(lambda: now))

    def write_last(self, state: Callable[[], SavedState]) -> None:
        if self._writer is not None:
            self._writer.join()
        self._write(state)

    def _write(self, state: Callable[[], SavedState]) -> None:
        with self._errors.surviving("saving the state"):
            write_state(self._path, state())
