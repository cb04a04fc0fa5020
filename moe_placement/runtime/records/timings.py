"""The measured times of a window's passes, beside what the cost model makes of the same work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.cost import CostModel
from moe_placement.formats.run_log import Timing
from moe_placement.runtime.comm.timing import Stopwatch
from moe_placement.runtime.comm.world import World

# Stopwatches are read when a window closes, or sooner if about this many have piled up.
_MAX_UNREAD = 4096
# The cost model is fitted to about this many calls of all ranks, each time that they are read.
_SAMPLES = 1024


class Call(NamedTuple):
    """This process's part in one call of a layer."""

    layer: int
    slot_counts: Tensor | np.ndarray | list[int]  # tokens for each slot, rank by rank
    stopwatches: list[Stopwatch]  # one for each rank


class Timings:
    """A compiled or captured pass runs no Python between its layers, so it can only be timed whole.

    A window with any such pass reports all of its passes that way, so that its figure has one
    meaning.
    """

    def __init__(self, layers: int) -> None:
        self._layers = layers
        self._calls: list[Call] = []
        self._passes: list[Stopwatch] = []
        self.next_window()

    def next_window(self) -> None:
        self.timing: Timing = "layers"
        self._measured, self._modelled, self._peak_tokens = np.zeros((3, self._layers))
        self._whole_seconds = 0.0

    @property
    def has_many_unread(self) -> bool:
        return len(self._passes) * self._layers >= _MAX_UNREAD

    @property
    def peak_tokens(self) -> np.ndarray | None:
        """The tokens of each call's busiest rank, summed [layers], if all calls are known."""
        return self._peak_tokens if self.timing == "layers" and not self._passes else None

    def add_pass(self, whole: Stopwatch, calls: list[Call] | None, replayed: bool) -> None:
        self._passes.append(whole)
        self._calls += calls or []
        if replayed:
            self.timing = "replays"
        elif calls is None and self.timing == "layers":
            self.timing = "passes"

    def read(self, world: World, cost: CostModel) -> np.ndarray:
        """Book the times so far, with all ranks. Returns samples as CostFit takes them."""
        calls, passes, self._calls, self._passes = self._calls, self._passes, [], []
        if not passes:
            return np.zeros((0, 3))
        whole = sum(stopwatch.seconds() for stopwatch in passes)
        if not calls:
            self._whole_seconds += world.maximum(np.array([whole]))[0]
            return np.zeros((0, 3))
        seconds = np.array([[watch.seconds() for watch in call.stopwatches] for call in calls])
        counts = _slot_counts(calls).reshape(*seconds.shape, -1)
        tokens, replicas = counts.sum(2), np.count_nonzero(counts, axis=2)  # each [calls, ranks]
        modelled = cost.seconds_per_token * tokens + cost.seconds_per_replica * replicas
        modelled += cost.seconds_per_call * (tokens > 0)

        by_call = [figure.max(1) for figure in (seconds, modelled, tokens)]
        slowest = world.maximum(np.concatenate([*by_call, [whole]]))
        sums = self._measured, self._modelled, self._peak_tokens
        for by_layer, figure in zip(sums, slowest[:-1].reshape(len(sums), -1), strict=True):
            np.add.at(by_layer, [call.layer for call in calls], figure)
        self._whole_seconds += slowest[-1]

        count = min(len(calls), max(1, _SAMPLES // world.size))
        chosen = np.linspace(0, len(calls) - 1, count).astype(int)
        samples = np.stack([tokens, replicas, seconds], axis=2)[chosen].reshape(-1, 3)
        samples = world.concatenate(samples)
        return samples[samples[:, 0] > 0]

    def seconds(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measured and modelled seconds, each [layers].

        `placed` [layers] is the model's price for the window's counts. It stands in when the single
        calls are not known, and whole passes are then shared out over the layers in proportion.
        """
        if self.timing == "layers":
            return self._measured, self._modelled
        if self.timing == "modelled":
            return placed, placed
        shares = placed / placed.sum() if placed.any() else np.full(self._layers, 1 / self._layers)
        return self._whole_seconds * shares, placed


def _slot_counts(calls: list[Call]) -> np.ndarray:
    """[calls, slots]. Those that are still on the device come over in one read."""
    counts = [call.slot_counts for call in calls]
    on_device = [each for each in counts if isinstance(each, Tensor)]
    arrived = iter(torch.stack(on_device).cpu().numpy() if on_device else ())
    return np.array([next(arrived) if isinstance(each, Tensor) else each for each in counts])
