"""Noticing at once that a rank has died, on gloo.

When a process dies its connections close, and gloo fails the calls that await a message from it.
It forgets those whose message has begun to arrive, so a large copy or sum would wait out its
timeout. Nor does anything tell a rank that waits for a survivor which has given up. So:

    - each rank awaits a message from the one before it, which is never sent
    - if that fails it hangs up, and so the news goes round the ring
    - a long wait is made in slices, and ends once the news has come
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch

from moe_placement._support.threads import start_or_run

_SLICE_SECONDS = 0.25
_SLICE, _FOR_EVER = timedelta(seconds=_SLICE_SECONDS), timedelta(days=36_500)
_UNUSED_TAG = 1
_listening: set[Lifeline] = set()


class Lifeline:
    """The news alone harms nothing: it only ends a wait that a whole further slice does not."""

    def __init__(self) -> None:
        self._is_broken = False
        self._group: Any = None
        self._thread: threading.Thread | None = None

    def start(self, group: Any) -> None:
        """Every rank calls this, with a gloo `group` that has no other use."""
        self._group = group
        _listening.add(self)
        listen = functools.partial(self._listen, group)
        self._thread = threading.Thread(target=listen, name="moe-lifeline", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if (thread := self._thread) and self._group is not None:
            hang_up(self._group)
            thread.join(_SLICE_SECONDS)
        self._group = None
        _listening.discard(self)

    def wait_for_collective(self, work: Any) -> None:
        def is_over() -> bool:
            try:
                work.wait(_SLICE)
            except RuntimeError:
                if not work.is_completed():
                    return False
                work.wait()  # which raises, unless it ended just after the slice
            return True

        self._wait(is_over)

    def wait_for_messages(self, works: Sequence[Any]) -> None:
        """A slice would close a send's connections, so a thread waits, and may be left behind."""
        errors, is_over = list[Exception](), threading.Event()

        def wait() -> None:
            try:
                for work in works:
                    work.wait()
            except Exception as error:
                errors.append(error)
            is_over.set()

        start_or_run("moe-messages", wait)
        self._wait(lambda: is_over.wait(_SLICE_SECONDS))
        if errors:
            raise errors.pop()

    def _wait(self, is_over_after_a_slice: Callable[[], bool]) -> None:
        while True:
            was_broken = self._is_broken
            if is_over_after_a_slice():
                return
            if was_broken:
                raise RankLostError("another rank has gone")

    def _listen(self, group: Any) -> None:
        with contextlib.suppress(RuntimeError):
            _receive(group, (group.rank() - 1) % group.size(), _FOR_EVER)
        self._is_broken = True
        hang_up(group)


class RankLostError(RuntimeError):
    """A wait was given up, and its work may still be under way."""


def hang_up(group: Any) -> None:
    """Close a gloo `group`'s connections. Its `abort` does nothing, but a timeout does that.

    A wait for a dead peer fails before it can time out, so each is tried.
    """
    for peer in range(group.size()):
        with contextlib.suppress(RuntimeError):
            if peer != group.rank():
                _receive(group, peer, timedelta(milliseconds=1))


def _receive(group: Any, peer: int, timeout: timedelta) -> None:
    group.recv([torch.zeros(1, device="cpu")], peer, _UNUSED_TAG).wait(timeout)


@atexit.register  # on import, so that it comes after all that a rank still serves as it exits
def _close_all() -> None:
    """A thread that wakes inside gloo while Python exits would abort the process."""
    for lifeline in list(_listening):
        lifeline.close()
