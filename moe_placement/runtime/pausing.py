"""What attached and watched models share: one pass at a time, and pauses in the counting."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator


class Pausable:
    def __init__(self) -> None:
        self._lock, self._pauses = threading.RLock(), 0

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Passes made inside are served but not counted, as for warming up."""
        with self._lock:
            self._pauses += 1
        try:
            yield
        finally:
            with self._lock:
                self._pauses -= 1
