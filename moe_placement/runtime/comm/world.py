"""The ranks, as the rest of the runtime sees them, and the kind that lives in one process."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.device.cpu_timing import CpuStopwatch
from moe_placement.runtime.device.host_memory import copy_bytes
from moe_placement.runtime.device.timing import Stopwatch, synchronize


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
        device: the first of those, which keeps the expert map and the counts.
        leads: whether this process plans and writes files.
        lost: why these ranks can no longer serve, or None while they can.
        nodes: that the ranks form; 0 if those are not equal runs of consecutive ranks.
        simulated_speeds: of simulated devices, [ranks].
    """

    def __init__(self, kind: str, size: int, devices: dict[int, torch.device]) -> None:
        self.kind, self.size, self.devices = kind, size, devices
        self.device, self.leads = next(iter(devices.values())), 0 in devices
        self.lost: str | None = None
        self.nodes, self.simulated_speeds = 1, [1.0] * size

    def require_intact(self) -> None:
        if self.lost:
            raise RankError(f"this runtime can no longer serve: {self.lost}")

    def abandon(self, reason: str) -> None:
        self.lost = self.lost or reason

    def stopwatch(self, rank: int) -> Stopwatch:
        """For the work of `rank`, which must be in this process."""
        if self.devices[rank].type == "cpu":
            return CpuStopwatch(self.simulated_speeds[rank])
        return Stopwatch(self.devices[rank])

    def host_stopwatch(self) -> Stopwatch:
        """For work that the host waits for."""
        return CpuStopwatch(1) if self.kind == "simulated" else Stopwatch(torch.device("cpu"))

    def start_serving(self) -> None:
        """Every rank has loaded its experts, so from now on `timeout` limits each wait."""

    def poll(self, row: Sequence[int]) -> Callable[[], list[list[int]]]:
        """Send `row`, of a few integers. The result waits for every process's, and returns them."""
        return lambda: [list(row)]

    def share(self, value: Any) -> Any:
        """The leading process's `value`, which must suit JSON."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, which must suit JSON."""
        return [value]

    def compare(
        self, figures: Sequence[np.ndarray], samples: np.ndarray
    ) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """Each entry's largest value in any process; and all their `samples`, joined.

        Every process gives the same shapes. One thread may call this while another serves.
        """
        return figures, samples

    def all_reduce(self, tensor: Tensor) -> None:
        """Sum `tensor`, which is on the device, over the processes, in place."""

    def exchange(self, messages: Sequence[Message]) -> None:
        """Deliver `messages`, which every rank lists in the same order."""
        for message in messages:
            for sent, received in zip(message.sent, message.received, strict=True):
                copy_bytes(received, sent)
        self.synchronize()

    def recover(self) -> None:
        """Make `exchange` usable again after it failed on some rank."""

    def synchronize(self) -> None:
        for device in set(self.devices.values()):
            synchronize(device)

    def keep_for_graphs(self) -> None:
        """A graph may hold calls of `all_reduce` from now on, for as long as the process lives."""

    def wait_for_graphs(self, event: torch.cuda.Event | None = None) -> None:
        """Wait a limited time for collectives that graphs have queued, or queued before `event`."""

    def abandon_graphs(self, reason: str) -> None:
        """A graph has queued collectives that some rank will never join."""

    def hang_up(self) -> None:
        """These ranks can no longer serve. End the others' waits for this process."""

    def uses(self, group: Any) -> bool:
        """Whether serving would end with the process group `group`."""
        return False

    def close(self) -> None:
        pass


def digest(*values: object) -> int:
    """A key that differs, all but surely, if any of `values` does."""
    return zlib.crc32(repr(values).encode())
