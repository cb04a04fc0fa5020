"""The books of the open window: tokens, times and copies. Every rank keeps the same ones."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from moe_placement.allocation.greedy import latency
from moe_placement.cost import CostModel, paper_workload
from moe_placement.formats.run_log import RUN_LOG_VERSION, WindowRecord
from moe_placement.moves import changed_slots
from moe_placement.placement import Placement
from moe_placement.runtime.ranks.timing import Stopwatch
from moe_placement.runtime.ranks.world import World

# Stopwatches are read when a window closes, or sooner if this many layer calls have piled up.
_MAX_UNREAD_CALLS = 4096


class Call(NamedTuple):
    """One rank's part in one call of a layer."""

    tokens: int
    replicas: int  # that got any token
    stopwatch: Stopwatch


class OpenWindow:
    """A pass enters the books only when it ends well and is counted.

    Attributes:
        placement: the one that serves now.
        cost: the prices in force.
        loads: the open window's counts, int64 [layers, experts].
        passes: the open window's passes.
    """

    def __init__(self, placement: Placement, cost: CostModel) -> None:
        self.placement = self._first = placement
        self.cost = cost
        self.total_passes = self._number = 0
        self._start = time.monotonic()
        self._this_pass: list[tuple[int, np.ndarray, list[Call]]] = []
        self._unread: list[tuple[int, list[Call]]] = []
        self._open_window()

    def _open_window(self) -> None:
        layers, ranks, _ = self.placement.slots.shape
        self.loads = np.zeros((layers, self.placement.num_experts), dtype=np.int64)
        self._settled_loads = self.loads.copy()
        self.passes = self._settled_passes = self._bytes = 0
        self._rank_tokens, self._rank_seconds = np.zeros((2, 2, layers, ranks))
        self._measured, self._modelled, self._paper_latency = np.zeros((3, layers))
        self._copies, self._distance = np.zeros((2, layers), dtype=np.int64)
        self._copy_seconds = self._modelled_copy_seconds = 0.0
        self._moves: list[list[int]] = []

    @property
    def has_entries(self) -> bool:
        return bool(self.passes or self._moves)

    def add_call(self, layer: int, tally: np.ndarray, calls: list[Call]) -> None:
        self._this_pass.append((layer, tally, calls))

    def end_pass(self, counted: bool) -> None:
        this_pass, self._this_pass = self._this_pass, []
        if counted:
            self.passes += 1
            self.total_passes += 1
            for layer, tally, calls in this_pass:
                self.loads[layer] += tally
                self._unread.append((layer, calls))

    def add_move(
        self, placement: Placement, copies: np.ndarray, copied_bytes: int, seconds: float
    ) -> None:
        """Book `copies` [layers] that led to `placement`."""
        self._settle()
        self._moves += changed_slots(self.placement.slots, placement.slots)
        self._distance += np.abs(placement.replica_counts() - self.placement.replica_counts()).sum(
            1
        )
        self._copies += copies
        self._bytes += copied_bytes
        self._copy_seconds += seconds
        self._modelled_copy_seconds += int(copies.sum()) * self.cost.seconds_per_copy
        self.placement = placement

    def read_stopwatches(self, world: World, *, if_many: bool = False) -> np.ndarray:
        """Book the calls' times, with all ranks. Returns samples as CostFit takes them."""
        if len(self._unread) < (_MAX_UNREAD_CALLS if if_many else 1):
            return np.zeros((0, 3))
        unread, self._unread = self._unread, []
        mine = [
            [(c.tokens, c.replicas, c.stopwatch.seconds()) for c in calls] for _, calls in unread
        ]
        samples = world.gather_ranks(np.array(mine, dtype=np.float64).swapaxes(0, 1))
        tokens, replicas, seconds = samples.transpose(2, 0, 1)  # each [ranks, calls]
        cost, layers = self.cost, [layer for layer, _ in unread]
        modelled = cost.seconds_per_token * tokens + cost.seconds_per_replica * replicas
        np.add.at(self._modelled, layers, (modelled + cost.seconds_per_call * (tokens > 0)).max(0))
        np.add.at(self._measured, layers, seconds.max(0))
        return samples[tokens > 0]

    def record(self, errors: list[str]) -> WindowRecord:
        """The open window so far."""
        self._settle()
        mean = self.loads.sum(1) / self.placement.num_ranks
        peaks = self._rank_tokens.max(2)
        imbalance = np.divide(peaks, mean, out=np.ones_like(peaks), where=mean > 0)
        seconds = self._rank_seconds.max(2)
        return {
            "version": RUN_LOG_VERSION,
            "window": self._number,
            "passes": self.passes,
            "tokens": int(self.loads.sum()),
            "elapsed_seconds": round(time.monotonic() - self._start, 3),
            "measured_seconds": _short(self._measured),
            "modelled_seconds": _short(self._modelled),
            "placed_seconds": _short(seconds[0]),
            "unmoved_seconds": _short(seconds[1]),
            "imbalance": _short(imbalance[0]),
            "unmoved_imbalance": _short(imbalance[1]),
            "paper_latency": _short(self._paper_latency),
            "paper_reconfiguration": self._distance.tolist(),
            "copies": self._copies.tolist(),
            "bytes": self._bytes,
            "measured_copy_seconds": self._copy_seconds,
            "modelled_copy_seconds": self._modelled_copy_seconds,
            "moves": self._moves,
            "cost": dict(vars(self.cost)),
            "errors": errors,
        }

    def next_window(self) -> None:
        self._number += 1
        self._open_window()

    def _settle(self) -> None:
        """Price the tokens served since the placement last changed, on it and on the first one."""
        passes = self.passes - self._settled_passes
        if passes == 0:
            return
        loads = self.loads - self._settled_loads
        self._settled_loads, self._settled_passes = self.loads.copy(), self.passes
        for index, placement in enumerate((self.placement, self._first)):
            self._rank_tokens[index] += placement.rank_loads(loads)
            self._rank_seconds[index] += self.cost.rank_seconds(placement, loads, passes)
        spare = self.placement.replica_counts() - 1
        self._paper_latency += latency(paper_workload(loads, self.cost), spare)


def _short(values: np.ndarray) -> list[float]:
    """Six digits, which halves the size of the log."""
    return [float(f"{value:.6g}") for value in values.tolist()]
