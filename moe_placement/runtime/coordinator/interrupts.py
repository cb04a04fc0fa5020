"""Putting off signal handlers, which may raise anywhere, until the work in hand is whole."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, x)]


class _Deferral:
    def __init__(self) -> None:
        self._handlers: dict[int, Callable[..., Any]] = {}
        self._pending: dict[int, FrameType | None] = {}
        self._is_holding = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Run Python's signal handlers after this block. A repeated signal gets through at once."""
        if self._is_holding or threading.current_thread() is not threading.main_thread():
            yield
            return
        try:
            self._is_holding = True
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)) and handler != self._note:
                    self._handlers[number] = handler
                    signal.signal(number, self._note)
            yield
        finally:
            self._release()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._is_holding and number not in self._pending:
            self._pending[number] = frame
        else:
            self._pending.pop(number, None)
            self._handlers[number](number, frame)

    def _release(self) -> None:
        self._is_holding = False
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._note:  # the block may have set its own
                signal.signal(number, handler)
        pending, self._pending = self._pending, {}
        with contextlib.ExitStack() as all_of_them:  # even if one raises
            for number, frame in pending.items():
                all_of_them.callback(self._handlers[number], number, frame)


interrupts_held = _Deferral().held
