"""The measured times of some passes, beside what the cost model makes of the same work."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.nodes import same_node
from moe_placement.routing.rule import Split
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.timing.model import (
    COLUMNS,
    EXPERTS,
    READS,
    TOKENS,
    TimeModel,
    expert_work,
    with_rows,
)
from moe_placement.timing.speeds import LEAST_CALLS

# The cost model is fitted to about this many calls of all ranks, each time that they are read.
_SAMPLES = 1024


class Exchange(NamedTuple):
    """What this process sent and received in a call, to and from each rank."""

    rows: Sequence[Sequence[float]]  # sent, received, sent back and received back
    row_bytes: tuple[int, int]  # there, and back


class Call(NamedTuple):
    """This process's part in one call of a layer."""

    layer: int
    slot_counts: Tensor | np.ndarray | list[int]  # tokens for each slot, rank by rank
    stopwatches: list[Stopwatch]  # one for each rank
    exchange: Exchange | None = None
    span: Stopwatch | None = None  # from before its dispatch until after its combine


class CountedPass(NamedTuple):
    """A pass that ended well on some rank that counts. Every rank learns of it."""

    calls: list[Call] | None  # None if its layers could not be timed
    split: Split | None  # None if no Python saw it
    choices: int  # in a layer, of all ranks; 0 if no Python saw them


class TimedPass(NamedTuple):
    """A pass whose stopwatches have been read. Lists have an entry for each call."""

    whole_seconds: float
    layers: list[int]
    seconds: list[list[float]]  # of each rank
    slot_counts: list[np.ndarray | list[int] | None]  # None for the next row of `from_device`
    from_device: Tensor | None
    exchanges: list[tuple[Exchange, float]]  # with their spans; none within one process


class PassTimes:
    """Reads each pass's stopwatches once the device has finished it, so that nothing waits.

    Attributes:
        read: the passes for which that has happened.
    """

    def __init__(self) -> None:
        self.read: list[TimedPass] = []
        self._running: deque[tuple[Stopwatch, list[Call]]] = deque()

    def add(self, whole: Stopwatch, calls: list[Call] | None) -> None:
        self._running.append((whole, calls or []))
        while self._running and self._running[0][0].has_stopped():
            self._read_next()

    def on_host(self) -> list[TimedPass]:
        """All passes. It waits for the device."""
        while self._running:
            self._read_next()
        return [
            each if each.from_device is None else each._replace(from_device=each.from_device.cpu())
            for each in self.read
        ]

    def _read_next(self) -> None:
        whole, calls = self._running[0]
        counts = [call.slot_counts for call in calls]
        on_device = [each for each in counts if isinstance(each, Tensor)]
        timed = TimedPass(
            whole.seconds(),
            [call.layer for call in calls],
            [[watch.seconds() for watch in call.stopwatches] for call in calls],
            [None if isinstance(each, Tensor) else each for each in counts],
            torch.stack(on_device) if on_device else None,
            [(call.exchange, call.span.seconds()) for call in calls if call.exchange and call.span],
        )
        self._running.popleft()
        self.read.append(timed)


def figures_of_calls(
    passes: Sequence[TimedPass], world: World, model: TimeModel
) -> tuple[np.ndarray, np.ndarray]:
    """This process's busiest rank in each call, and a sample of the calls for CostFit.

    The first is [3, calls]: measured seconds, modelled seconds and tokens. A row of the second has
    a call's tokens, active replicas, seconds and rank.
    """
    seconds = np.array([row for each in passes for row in each.seconds])
    if not len(seconds):
        return np.zeros((3, 0)), np.zeros((0, 4))
    counts = np.array([row for each in passes for row in _slot_counts(each)])
    counts, ranks = counts.reshape(*seconds.shape, -1), list(world.devices)
    work = expert_work(counts)
    tokens, replicas = work[..., TOKENS], work[..., READS]  # each [calls, ranks]
    modelled = model.usual_seconds(work)[..., EXPERTS] / model.speeds[EXPERTS, ranks]

    count = min(len(seconds), max(2 * LEAST_CALLS, _SAMPLES // world.size))
    chosen = np.linspace(0, len(seconds) - 1, count).astype(int)
    columns = tokens, replicas, seconds, np.broadcast_to(ranks, tokens.shape)
    samples = np.stack([column[chosen].ravel() for column in columns], axis=1)
    return np.stack([seconds, modelled, tokens]).max(2), samples


class Exchanges(NamedTuple):
    """Some calls' dispatch and combine. A process has its own part, and all compare theirs."""

    spans: np.ndarray  # [calls]
    rows: np.ndarray  # [calls]
    # [calls, 4], as an Exchange has them. Where ranks share a link, it is [ranks, calls, 4].
    far_rows: np.ndarray
    far_bytes: np.ndarray  # [ranks]

    @classmethod
    def of(cls, passes: Sequence[TimedPass], world: World, model: TimeModel) -> Exchanges:
        calls, rank = [x for each in passes for x in each.exchanges], next(iter(world.devices))
        rows = np.array([each.rows for each, _ in calls]).reshape(-1, 4, world.size)
        far = rows @ ~same_node(rank, world.size, model.nodes)
        row_bytes = np.array([each.row_bytes for each, _ in calls]).reshape(-1, 2)
        is_own = np.arange(world.size) == rank
        return cls(
            np.array([span for _, span in calls], np.float64),
            _busier_way(rows.sum(2)),
            np.multiply.outer(is_own, far) if model.cost.shared_network else far,
            is_own * (far[:, ::2] * row_bytes).sum(),
        )

    def work(self, nodes: int) -> np.ndarray:
        """On the busiest links, [calls, columns], once all processes' have been compared."""
        far = self.far_rows
        if far.ndim == 3:
            far = np.max([node.mean(0) for node in np.split(far, nodes)], 0)
        return with_rows(np.zeros((len(self.spans), COLUMNS)), self.rows, _busier_way(far))


def _busier_way(rows: np.ndarray) -> np.ndarray:
    """[calls], for [calls, 4]. A row is a trip there and back, and a link's busier way counts."""
    return rows.reshape(-1, 2, 2).max(2).mean(1)


def _slot_counts(timed: TimedPass) -> list[np.ndarray | list[int]]:
    arrived = iter(() if timed.from_device is None else timed.from_device.numpy())
    return [next(arrived) if each is None else each for each in timed.slot_counts]
