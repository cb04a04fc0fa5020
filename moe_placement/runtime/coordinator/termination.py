"""Making SIGTERM a clean stop. Left to itself it ends Python at once, with nothing written.

A handler runs in the main thread, between any two of its instructions, so it cannot wait for a pass
to end. It only starts a thread. That thread stops whatever listens here, and the process then dies
of the signal as it would have.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
import weakref
from collections.abc import Callable
from types import FrameType

from moe_placement._support.threads import start_or_run

logger = logging.getLogger(__name__)

_MOST_SECONDS = 20.0  # torchrun and Kubernetes kill a process after 30
_LAST_SIGNALS = 10


class _Termination:
    def __init__(self) -> None:
        self._listeners: list[tuple[int, weakref.WeakMethod[Callable[[], None]]]] = []
        self._has_begun = self._is_over = False

    def listen(self, stop: Callable[[], None]) -> Callable[[], None]:
        """Call the method `stop` on SIGTERM, if its object is alive. The result cancels that.

        A script that handles or ignores the signal itself is left to do so.
        """
        listener = os.getpid(), weakref.WeakMethod(stop)
        self._listeners = [*(each for each in self._listeners if each[1]()), listener]
        self._replace_handler(signal.SIG_DFL, self._on_signal)
        return lambda: self._forget(listener)

    def _forget(self, listener: object) -> None:
        self._listeners = [each for each in self._listeners if each is not listener and each[1]()]
        if not self._listeners and not self._has_begun:
            self._replace_handler(self._on_signal, signal.SIG_DFL)

    def _replace_handler(self, old: object, new: signal._HANDLER) -> None:
        is_allowed = threading.current_thread() is threading.main_thread()
        if is_allowed and signal.getsignal(signal.SIGTERM) == old:
            signal.signal(signal.SIGTERM, new)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        # A forked child inherits listeners that are not its own.
        own = {method() for process, method in self._listeners if process == os.getpid()}
        if self._is_over or not (stops := list(filter(None, own))):
            signal.signal(number, signal.SIG_DFL)
            os.kill(os.getpid(), number)
        elif not self._has_begun:  # torchrun and a server inside it may each send one
            self._has_begun = True
            start_or_run("moe-sigterm", lambda: self._stop_and_die(stops), daemon=False)

    def _stop_and_die(self, stops: list[Callable[[], None]]) -> None:
        logger.info("stopping on SIGTERM")
        deadline = time.monotonic() + _MOST_SECONDS
        for thread in filter(None, [start_or_run("moe-stop", stop) for stop in stops]):
            thread.join(max(0.0, deadline - time.monotonic()))
        self._is_over = True
        # Only the main thread can put the default back. It misses a signal that arrives just as
        # it begins to wait for a lock, so there are several.
        for _ in range(_LAST_SIGNALS):
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.1)
        os._exit(128 + signal.SIGTERM)


on_sigterm = _Termination().listen
