"""Whose turn it is to talk to the other ranks: the script's, or the thread that stands by."""

from __future__ import annotations

import threading
import time

import torch


class Turns:
    """A reentrant lock, used with `with`, that the standby thread takes only if nobody wants it.

    Attributes:
        lock: the lock itself, for those who hold it already.
        last_contact: when the ranks last did anything together, by `time.monotonic`.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.last_contact = time.monotonic()
        self._waiting: list[None] = []  # a list, because appending to one is atomic

    @torch.compiler.disable
    def __enter__(self) -> None:
        self._waiting.append(None)
        try:
            self.lock.acquire()
        finally:
            self._waiting.pop()

    @torch.compiler.disable
    def __exit__(self, *exception: object) -> None:
        self.lock.release()

    def take_if_free(self) -> bool:
        """If this returns True, the caller must release `lock`."""
        return not self._waiting and self.lock.acquire(blocking=False)
