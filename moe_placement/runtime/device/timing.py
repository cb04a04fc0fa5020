"""A device's queue of work: timing it without waiting, waiting for it, and recording it."""

from __future__ import annotations

import contextlib
import time
from typing import Any

import torch
from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, get_proxy_mode

_SPIN_SECONDS, _POLL_SECONDS = 1.0, 0.01


class Stopwatch:
    """Starts when made. On a GPU it records CUDA events, and only `seconds` waits for them."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        self._start = self._end = self._mark()

    def stop(self) -> Stopwatch:
        self._end = self._mark()
        return self

    def has_stopped(self) -> bool:
        """Whether `seconds` would not have to wait."""
        return isinstance(self._end, float) or self._end.query()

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


def finishes_within(device: torch.device, seconds: float, event: torch.cuda.Event | None) -> bool:
    """Wait for the work queued on `device`, or that before `event`, for `seconds` at most."""
    if device.type != "cuda":
        return True
    done, start = event or torch.cuda.current_stream(device).record_event(), time.monotonic()
    while not done.query():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        if waited > _SPIN_SECONDS:  # until then, a sleep would add to the time of a healthy pass
            time.sleep(_POLL_SECONDS)
    return True


def on_device(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Make `device` the current one, which each thread has for itself."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def is_capturing() -> bool:
    """Whether operations are being recorded, to be replayed without the Python around them."""
    on_gpu = torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
    return on_gpu or get_proxy_mode() is not None


def is_in_graph() -> bool:
    return torch.compiler.is_compiling() or is_capturing()


def unrecorded() -> contextlib.AbstractContextManager[Any]:
    """Around operations on host tensors, which a CUDA graph would not record either."""
    return contextlib.nullcontext() if get_proxy_mode() is None else disable_proxy_modes_tracing()
