"""Timing a rank on the CPU, so that other programs on the machine disturb it little."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import weakref

import torch

from moe_placement.runtime.device.timing import Stopwatch

_READINGS, _PROMPT_SECONDS = 4, 1e-4


class CpuStopwatch(Stopwatch):
    """For this thread's work, as if done at `speed`.

    A GPU would not have to wait for a core while other programs run. Linux tells how long
    the thread did, and that is left out.
    """

    def __init__(self, speed: float) -> None:
        self._speed = speed
        super().__init__(torch.device("cpu"))

    def seconds(self) -> float:
        return max(super().seconds(), 0.0) / self._speed

    def _mark(self) -> float:
        now = time.perf_counter()
        for _ in range(_READINGS):  # again, if the thread may have lost its core in the middle
            before, queued, now = now, _core_waits.seconds(), time.perf_counter()
            if now - before < _PROMPT_SECONDS:
                break
        return now - queued


class _CoreWaits(threading.local):
    _process = -1
    _file: _Descriptor | None = None

    def seconds(self) -> float:
        """For which this thread has been ready to run, but had no core. 0 if that is not known."""
        if self._process != os.getpid():  # a forked child would read its parent's
            self._process, self._file = os.getpid(), None
            with contextlib.suppress(OSError):
                self._file = _Descriptor("/proc/thread-self/schedstat")
        return int(os.pread(self._file.number, 96, 0).split()[1]) / 1e9 if self._file else 0.0


class _Descriptor:
    """Closed when its thread ends."""

    def __init__(self, path: str) -> None:
        self.number = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.number).atexit = False


_core_waits = _CoreWaits()
