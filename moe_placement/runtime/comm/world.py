"""The ranks, as the rest of the runtime sees them, and the kind that lives in one process."""

from __future__ import annotations

import contextlib
import enum
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.comm.timing import synchronize


class Step(enum.IntEnum):
    """What a rank is about to do. All ranks announce it before they do anything together."""

    IDLE = 0  # draining: it follows the others
    FAILED = 1
    OWN_PASS = 2
    SHARED_PASS = 3
    END_OF_PASS = 4
    APPLY = 5
    VOTE = 6
    DETACH = 7
    LEAVING = 8  # its script has finished: it follows the others until theirs have too
    LENDING = 9  # its script is busy with something else, and a thread follows the others' passes
    AWAY = 10  # the same, but the thread only shows that the rank is alive
    PLACE = 11  # inside a pass, to hear whether a layer moves before it is served


class RankError(RuntimeError):
    """A failure that every rank already knows of, or will learn of by itself."""


class Message(NamedTuple):
    """Byte tensors that go from one rank to another. A side in another process is empty."""

    source: int
    destination: int
    sent: Sequence[Tensor]
    received: Sequence[Tensor]


class World:
    """Every rank in this process: simulated CPU devices, or several real ones.

    Attributes:
        kind: "simulated", "local" or "distributed".
        size: the number of ranks.
        devices: the device of each rank that this process serves.
        device: the first of those, which keeps the routing tables and the tally.
        leads: whether this process plans and writes files.
    """

    def __init__(self, kind: str, size: int, devices: dict[int, torch.device]) -> None:
        self.kind, self.size, self.devices = kind, size, devices
        self.device, self.leads = next(iter(devices.values())), 0 in devices
        self._broken: str | None = None

    @property
    def is_broken(self) -> bool:
        return self._broken is not None

    def require_intact(self) -> None:
        if self._broken:
            raise RankError(f"this runtime can no longer serve: {self._broken}")

    def mark_broken(self, reason: str) -> None:
        self._broken = self._broken or reason

    @contextlib.contextmanager
    def indivisibly(self) -> Iterator[None]:
        """Around work that the other ranks cannot finish without this one, nor be told about."""
        try:
            yield
        except BaseException as error:
            if self.kind == "distributed" and not isinstance(error, RankError):
                self.mark_broken(f"it was interrupted by {error!r}")
            raise

    def start_serving(self) -> None:
        """Every rank has loaded its experts, so from now on `timeout` limits each wait."""

    def announce(self, step: Step, key: int = 0, flags: int = 0) -> int:
        """Check that all ranks are at this `step` and `key`. Returns the `flags` that any set."""
        return flags

    def announce_failure(self) -> None:
        """Let the other ranks, which wait for this one's next step, raise instead."""

    def share(self, value: Any) -> Any:
        """The leading process's `value`, which must suit JSON."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, which must suit JSON."""
        return [value]

    def concatenate(self, array: np.ndarray) -> np.ndarray:
        """Every process's `array`, all of one shape, joined along dimension 0."""
        return array

    def maximum(self, array: np.ndarray) -> np.ndarray:
        """Each entry's largest value in any process."""
        return array

    def all_reduce(self, tensor: Tensor) -> None:
        """Sum `tensor`, which is on the device, over the processes, in place."""

    def exchange(self, messages: Sequence[Message]) -> None:
        """Deliver `messages`, which every rank lists in the same order."""
        for message in messages:
            for sent, received in zip(message.sent, message.received, strict=True):
                received.copy_(sent)
        self.synchronize()

    def recover(self) -> None:
        """Make `exchange` usable again after it failed on some rank."""

    def synchronize(self) -> None:
        for device in set(self.devices.values()):
            synchronize(device)

    def close(self) -> None:
        pass


def digest(*values: object) -> int:
    """A key for `announce` that differs, all but surely, if any of `values` does."""
    return zlib.crc32(repr(values).encode())
