"""Bringing a number from the device to the host without waiting for it."""

from __future__ import annotations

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
