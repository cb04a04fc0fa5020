"""Timing work on a device without waiting for it."""

from __future__ import annotations

import time

import torch


class Stopwatch:
    """Starts when made. On a GPU it records CUDA events, and only `seconds` waits for them."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        self._start = self._end = self._mark()

    def stop(self) -> Stopwatch:
        self._end = self._mark()
        return self

    def seconds(self) -> float:
        start, end = self._start, self._end
        if isinstance(start, float) or isinstance(end, float):
            return end - start  # type: ignore[operator]
        end.synchronize()
        return start.elapsed_time(end) / 1e3

    def _mark(self) -> float | torch.cuda.Event:
        if self._stream is None:
            return time.perf_counter()
        return self._stream.record_event(torch.cuda.Event(enable_timing=True))


def synchronize(device: torch.device) -> None:
    """Wait for the work queued on `device`, so that its errors surface here."""
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()
