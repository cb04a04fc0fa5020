"""The measured times of a window's passes, beside what the cost model makes of the same work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.cost import CostModel, seconds_of_work
from moe_placement.planning.speeds import LEAST_CALLS
from moe_placement.records.load_window import Times
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.splitting import Split

# Stopwatches are read when a window closes, or sooner if about this many have piled up.
_MAX_UNREAD = 4096
# The cost model is fitted to about this many calls of all ranks, each time that they are read.
_SAMPLES = 1024


class Call(NamedTuple):
    """This process's part in one call of a layer."""

    layer: int
    slot_counts: Tensor | np.ndarray | list[int]  # tokens for each slot, rank by rank
    stopwatches: list[Stopwatch]  # one for each rank


class CountedPass(NamedTuple):
    """A pass that ended well on some rank that counts. Every rank learns of it."""

    calls: list[Call] | None  # None if its layers could not be timed
    split: Split | None  # None if no Python saw it


class PassTimes:
    """Stopwatches that have not been read, because reading them waits for the device."""

    def __init__(self, layers: int) -> None:
        self._layers = layers
        self._passes: list[tuple[Stopwatch, list[Call]]] = []

    def __copy__(self) -> PassTimes:
        twin = PassTimes(self._layers)
        twin._passes = list(self._passes)
        return twin

    @property
    def is_long(self) -> bool:
        return len(self._passes) * self._layers >= _MAX_UNREAD

    def add(self, whole: Stopwatch, calls: list[Call] | None) -> None:
        self._passes.append((whole, calls or []))

    def whole_seconds(self) -> list[float]:
        """Of each pass, on this rank."""
        return [stopwatch.seconds() for stopwatch, _ in self._passes]

    def read(self, world: World, cost: CostModel) -> tuple[Times, np.ndarray]:
        """The slowest rank's times, and samples of calls. All ranks take part.

        A sample has a call's tokens, active replicas, seconds and rank.
        """
        calls = [call for _, of_pass in self._passes for call in of_pass]
        whole = sum(self.whole_seconds())
        sums = np.zeros((3, self._layers))
        if not calls:
            whole = world.maximum(np.array([whole]))[0] if self._passes else 0.0
            return Times(len(self._passes), whole, *sums), np.zeros((0, 4))
        seconds = np.array([[watch.seconds() for watch in call.stopwatches] for call in calls])
        counts = _slot_counts(calls).reshape(*seconds.shape, -1)
        tokens, replicas = counts.sum(2), np.count_nonzero(counts, axis=2)  # each [calls, ranks]
        ranks = list(world.devices)
        modelled = (
            seconds_of_work(cost, tokens, replicas, tokens > 0) / cost.speeds(world.size)[ranks]
        )

        by_call = [figure.max(1) for figure in (seconds, modelled, tokens)]
        slowest = world.maximum(np.concatenate([*by_call, [whole]]))
        for by_layer, figure in zip(sums, slowest[:-1].reshape(len(sums), -1), strict=True):
            np.add.at(by_layer, [call.layer for call in calls], figure)

        count = min(len(calls), max(2 * LEAST_CALLS, _SAMPLES // world.size))
        chosen = np.linspace(0, len(calls) - 1, count).astype(int)
        columns = tokens, replicas, seconds, np.broadcast_to(ranks, tokens.shape)
        samples = np.stack(columns, axis=2)[chosen].reshape(-1, len(columns))
        samples = world.concatenate(samples)
        return Times(len(self._passes), slowest[-1], *sums), samples[samples[:, 0] > 0]


def _slot_counts(calls: list[Call]) -> np.ndarray:
    """[calls, slots]. Those that are still on the device come over in one read."""
    counts = [call.slot_counts for call in calls]
    on_device = [each for each in counts if isinstance(each, Tensor)]
    arrived = iter(torch.stack(on_device).cpu().numpy() if on_device else ())
    return np.array([next(arrived) if isinstance(each, Tensor) else each for each in counts])
