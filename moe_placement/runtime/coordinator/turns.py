"""Which of a process's threads speaks for its rank."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(eq=False)
class Place:
    """A thread's place in the queue. It keeps it between roll calls, until its call is over."""

    model: int
    urgency: int = 0


class Turns:
    """One thread has the turn at a time, and may take it again while it has.

    Attributes:
        favoured: the model whose threads go first. All ranks favour the same one, so threads that
            reach two models in different orders on different ranks still meet.
    """

    def __init__(self) -> None:
        self.favoured = 0
        self._changed = threading.Condition()
        self._queue: list[Place] = []
        self._holder: tuple[int, Place] | None = None  # a thread's identity, and its place

    @property
    def is_mine(self) -> bool:
        holder = self._holder
        return holder is not None and holder[0] == threading.get_ident()

    @contextlib.contextmanager
    def queued(self, place: Place) -> Iterator[None]:
        try:
            with self._changed:
                self._queue.append(place)
            yield
        finally:
            with self._changed:
                self._queue = [each for each in self._queue if each is not place]
                self.give_back(place)

    def take(self, place: Place, seconds: float | None = None) -> None:
        """After `seconds`, it returns without the turn."""
        if self.is_mine:
            return
        with self._changed:
            if self._changed.wait_for(lambda: not self._holder and self._next() is place, seconds):
                self._holder = threading.get_ident(), place

    def bar(self, place: Place) -> None:
        """Let no thread that is less urgent than `place` have the turn again."""
        with self._changed:
            self._queue.append(place)

    def take_if_unwanted(self, place: Place) -> bool:
        """Take the turn without queueing, if no thread has it or waits for it."""
        with self._changed:
            if self._queue or self._holder:
                return False
            self._holder = threading.get_ident(), place
            return True

    def give_back(self, place: Place) -> None:
        """Does nothing unless the turn was first taken from `place`."""
        with self._changed:
            if self._holder is not None and self._holder[1] is place:
                self._holder = None
            self._changed.notify_all()

    def _next(self) -> Place:
        return min(self._queue, key=lambda each: (-each.urgency, each.model != self.favoured))
