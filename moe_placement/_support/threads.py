"""Work beside the serving thread."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable

_WAIT_SLICE = 0.01  # seconds


def start_or_run(
    name: str, work: Callable[[], None], daemon: bool = True
) -> threading.Thread | None:
    """Start `work` in a thread, which cannot keep the process alive if it is a `daemon`.

    A rank goes on serving while Python exits, when no thread can be started. Then it runs here.
    """
    thread = threading.Thread(target=work, name=name, daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        work()
        return None
    return thread


class JobQueue:
    """Runs jobs in order, on a thread that lives only while there are any. None may raise."""

    def __init__(self, name: str) -> None:
        self._name, self._changed = name, threading.Condition()
        self._jobs: deque[tuple[Callable[[], None], float]] = deque()  # the first is running

    def add(self, job: Callable[[], None]) -> None:
        with self._changed:
            self._jobs.append((job, time.monotonic()))
            has_worker = len(self._jobs) > 1
        if not has_worker:
            start_or_run(self._name, self._work)

    def wait(self, seconds: float, until: Callable[[], bool] | None = None) -> bool:
        """Whether all jobs are over, or one has made `until` true, within about `seconds`."""
        is_over = until or (lambda: not self._jobs)
        # In slices, so that a pause of the whole process, as for garbage collection, costs one.
        slices = range(math.ceil(seconds / _WAIT_SLICE))
        with self._changed:
            return any(self._changed.wait_for(is_over, _WAIT_SLICE) for _ in slices) or is_over()

    @property
    def busy_seconds(self) -> float:
        """Since the oldest job that is not over was added."""
        with self._changed:
            return time.monotonic() - self._jobs[0][1] if self._jobs else 0.0

    def _work(self) -> None:
        while True:
            self._jobs[0][0]()
            with self._changed:
                self._jobs.popleft()
                self._changed.notify_all()
                if not self._jobs:
                    return
