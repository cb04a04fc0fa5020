"""What attached and watched models share: pauses in the counting."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any


class Pausable(ABC):
    """`lock` is held while a pause begins or ends."""

    def __init__(self, lock: contextlib.AbstractContextManager[Any]) -> None:
        self._lock, self._pauses = lock, 0

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Passes made inside are served but not counted, as for warming up."""
        self._add_pauses(1)
        try:
            yield
        finally:
            self._add_pauses(-1)

    def _add_pauses(self, change: int) -> None:
        with self._lock:
            self._pauses += change
            self._set_counting(self._pauses == 0)

    @abstractmethod
    def _set_counting(self, counting: bool) -> None: ...
