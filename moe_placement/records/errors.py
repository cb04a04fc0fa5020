"""Failures that serving outlives."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator

logger = logging.getLogger(__name__)

_RECENT_SECONDS = 60.0


class ErrorLog:
    """They are logged, less often as they repeat, and kept for the next record.

    Attributes:
        count: of all so far. A record keeps only the latest hundred.
        on_error: is called for each.
    """

    def __init__(self) -> None:
        self.count, self.on_error = 0, lambda: None
        self.unrecorded: list[str] = []
        self._lock = threading.Lock()
        self._times: Counter[str] = Counter()
        self._latest = "", -float("inf")  # and when it was

    @property
    def recent(self) -> str | None:
        """The latest, unless it is more than a minute old."""
        message, moment = self._latest
        return message if time.monotonic() - moment < _RECENT_SECONDS else None

    def report(self, message: str, *, aloud: bool = True, with_traceback: bool = False) -> None:
        with self._lock:
            self.unrecorded = [*self.unrecorded[-99:], message]
            self.count += 1
        self._latest = message, time.monotonic()
        self.on_error()
        kind = message.partition("(")[0]
        self._times[kind] += 1
        times = self._times[kind]
        if aloud and times & (times - 1) == 0:
            repeat = f" ({times} times so far)" if times > 1 else ""
            logger.error("%s; serving goes on%s", message, repeat, exc_info=with_traceback)

    def take(self) -> list[str]:
        with self._lock:
            taken, self.unrecorded = self.unrecorded, []
        return taken

    @contextlib.contextmanager
    def surviving(self, activity: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.report(f"{activity} failed ({error})")
