"""Bringing a number from the device to the host without waiting for it."""

from __future__ import annotations

import functools

import torch
from torch import Tensor


class Readback:
    """Holds one number at a time.

    Attributes:
        arrival: on a GPU, the event after which the number may be taken.
    """

    @torch.inference_mode(False)
    def __init__(self, device: torch.device) -> None:
        self._device, on_gpu = device, device.type == "cuda"
        self._tensor = torch.zeros((), dtype=torch.int64, device="cpu", pin_memory=on_gpu)
        self._value, self._is_full = self._tensor.numpy(), False
        self.arrival: torch.cuda.Event | None = None

    def begin(self, number: Tensor) -> None:
        self._tensor.copy_(number, non_blocking=True)
        self._is_full = True
        if self._device.type == "cuda":
            self.arrival = torch.cuda.current_stream(self._device).record_event()

    def keep(self, number: int) -> int:
        """Hold a `number` that is already on the host, and return it."""
        self._value[()], self._is_full = number, True
        return number

    def take(self, default: int) -> int:
        was_full, self._is_full, self.arrival = self._is_full, False, None
        return int(self._value) if was_full else default


class ReadbackQueue:
    """Brings up to `capacity` integer tensors of one `shape` to the host, behind the device's work.

    From a GPU each is sent at once, and a flag after it. So any thread can take what has arrived
    without a call to CUDA, which could wait for a stuck pass or spoil a capture.
    """

    @torch.inference_mode(False)
    def __init__(self, capacity: int, shape: tuple[int, ...], device: torch.device) -> None:
        self._device, self._on_gpu, self._count = device, device.type == "cuda", 0
        where = {"device": "cpu", "pin_memory": True} if self._on_gpu else {"device": device}
        self._new_rows = functools.partial(
            torch.empty, (capacity, *shape), dtype=torch.int32, **where
        )
        self._rows = self._new_rows()
        self._flags = torch.zeros(
            capacity, dtype=torch.int32, device="cpu", pin_memory=self._on_gpu
        )
        self._has_arrived = self._flags.numpy()
        self._one = torch.ones((), dtype=torch.int32, device=device)
        self._last_arrival: torch.cuda.Event | None = None

    @property
    def is_full(self) -> bool:
        return self._count == len(self._rows)

    def put(self, tensor: Tensor) -> None:
        self._rows[self._count].copy_(tensor, non_blocking=True)
        if self._on_gpu:
            self._flags[self._count].copy_(self._one, non_blocking=True)
            self._last_arrival = torch.cuda.current_stream(self._device).record_event()
        else:
            self._has_arrived[self._count] = 1
        self._count += 1

    def wait(self) -> None:
        """Until all have arrived."""
        if arrival := self._last_arrival:
            arrival.synchronize()

    def arrived(self) -> Tensor:
        """[count, *shape], in the order put."""
        return self._rows[: int(self._has_arrived[: self._count].sum())]

    @torch.inference_mode(False)
    def clear(self) -> None:
        """All must have arrived. They stay with whoever has them, which spares a copy."""
        self._rows = self._new_rows()
        self._count, self._has_arrived[:] = 0, 0
