"""The open window's tokens, times and copies. Every rank has the same."""

from __future__ import annotations

import operator
import time
from typing import NamedTuple

import numpy as np

from moe_placement.allocation.greedy import latency
from moe_placement.cost import CostModel, paper_workload, slow_ranks
from moe_placement.formats.recording import BatchSizes
from moe_placement.formats.run_log import RUN_LOG_VERSION, Timing, WindowRecord
from moe_placement.placement import Placement
from moe_placement.policies.moves import changed_slots

# A compiled or captured pass runs no Python between its layers, so it can only be timed whole. A
# window reports all its passes in the coarsest way that any needs, so its figure has one meaning.
_FINEST_FIRST: tuple[Timing, ...] = ("layers", "passes", "replays", "modelled")


class Times(NamedTuple):
    """Of the slowest rank in some passes. The arrays are sums over calls, [layers]."""

    passes: int
    whole_seconds: float
    cross_node_bytes: float
    measured_seconds: np.ndarray
    modelled_seconds: np.ndarray
    peak_tokens: np.ndarray
    measured_exchange_seconds: np.ndarray
    modelled_exchange_seconds: np.ndarray


class LoadWindow:
    """A pass is added only when it ends well and is counted.

    Attributes:
        placement: the one that serves now.
        cost: the prices in force.
        tokens: the open window's real tokens, int64 [layers, experts].
        loads: all that its experts computed, padding included. This is what costs time.
        passes: the open window's passes.
        number: how many windows have closed.
    """

    def __init__(self, placement: Placement, cost: CostModel) -> None:
        self.placement = self._first = placement
        self.cost = cost
        self.number = 0
        self._start = time.monotonic()
        self._open_window()

    def _open_window(self) -> None:
        layers, ranks, _ = self.placement.slots.shape
        self.loads = np.zeros((layers, self.placement.num_experts), dtype=np.int64)
        self.tokens, self.passes, self._bytes = self.loads.copy(), 0, 0
        # Each as served, and had the first placement stayed.
        self._rank_tokens, self._seconds = np.zeros((2, layers, ranks)), np.zeros((2, layers))
        self._paper_latency = np.zeros(layers)
        self._copies, self._in_pass_copies, self._distance = np.zeros((3, layers), dtype=np.int64)
        self._copy_seconds = self._in_pass_seconds = self._modelled_copy_seconds = 0.0
        self._moves: list[list[int]] = []
        self._timing: Timing = "layers"
        self._sizes, self._top_k = BatchSizes(), 0
        self._times = Times(0, 0.0, 0.0, *np.zeros((5, layers)))

    @property
    def has_entries(self) -> bool:
        return bool(self.passes or self._moves)

    def add_pass(self, timing: Timing, passes: int = 1) -> None:
        self.passes += passes
        self._timing = max(self._timing, timing, key=_FINEST_FIRST.index)

    def add_times(self, times: Times) -> None:
        self._times = Times._make(map(operator.add, self._times, times))

    def add_counts(self, tokens: np.ndarray, loads: np.ndarray, served_on: Placement) -> None:
        """Add the counts [layers, experts] of some of the `passes`."""
        self.tokens += tokens
        self.loads += loads
        self._rank_tokens += [served_on.rank_loads(loads), self._first.rank_loads(loads)]
        spare = served_on.replica_counts() - 1
        self._paper_latency += latency(paper_workload(loads, self.cost), spare)

    def add_sizes(self, counts: np.ndarray, top_k: int, weight: float = 1) -> None:
        """Of single passes' `counts` [passes, layers, experts], which each stand for `weight`."""
        sizes, passes = np.unique(counts.sum(2).max(1) / top_k, return_counts=True)
        self._sizes.add(zip(sizes.tolist(), (weight * passes).tolist(), strict=True))
        self._top_k = top_k

    def add_seconds(self, placed: np.ndarray, unmoved: np.ndarray) -> None:
        """The busiest rank's modelled time [layers], summed pass by pass."""
        self._seconds += [placed, unmoved]

    def add_move(
        self,
        placement: Placement,
        copies: np.ndarray,
        copied_bytes: int,
        seconds: float,
        modelled_seconds: float,
        in_pass: bool,
    ) -> None:
        """Add `copies` [layers] that led to `placement`, inside a pass or between two."""
        self._moves += changed_slots(self.placement.slots, placement.slots)
        self._distance += np.abs(placement.replica_counts() - self.placement.replica_counts()).sum(
            1
        )
        self._copies += copies
        self._in_pass_copies += in_pass * copies
        self._in_pass_seconds += in_pass * seconds
        self._bytes += copied_bytes
        self._copy_seconds += seconds
        self._modelled_copy_seconds += modelled_seconds
        self.placement = placement

    def record(self, errors: list[str]) -> WindowRecord:
        """The open window so far."""
        mean = self.loads.sum(1) / self.placement.num_ranks
        peaks = self._rank_tokens.max(2)
        imbalance = np.divide(peaks, mean, out=np.ones_like(peaks), where=mean > 0)
        seconds = self._seconds
        measured, modelled = self._timed_seconds(seconds[0])
        record: WindowRecord = {
            "version": RUN_LOG_VERSION,
            "window": self.number,
            "passes": self.passes,
            "tokens": int(self.tokens.sum()),
            "computed_tokens": int(self.loads.sum()),
            "elapsed_seconds": round(time.monotonic() - self._start, 3),
            "timing": self._timing,
            "measured_seconds": _short(measured),
            "modelled_seconds": _short(modelled),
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
            "rank_tokens": np.rint(self._rank_tokens[0].sum(0)).astype(int).tolist(),
            "unmoved_rank_tokens": np.rint(self._rank_tokens[1].sum(0)).astype(int).tolist(),
        }
        if self._timing == "layers" and self._times.passes == self.passes:
            served = np.divide(
                self._times.peak_tokens, mean, out=np.ones_like(mean), where=mean > 0
            )
            record["served_imbalance"] = _short(served)
        times = self._times
        if self._timing == "layers" and times.measured_exchange_seconds.any():
            record["measured_exchange_seconds"] = _short(times.measured_exchange_seconds)
            record["modelled_exchange_seconds"] = _short(times.modelled_exchange_seconds)
            record["cross_node_bytes"] = round(times.cross_node_bytes)
            in_layers = times.measured_seconds.sum() + times.measured_exchange_seconds.sum()
            record["other_seconds"] = max(float(times.whole_seconds - in_layers), 0.0)
        if sizes := self._sizes.pairs():
            record["top_k"], record["batch_sizes"] = self._top_k, sizes
        if slow := slow_ranks(self.cost.rank_speeds):
            record["slow_ranks"] = list(slow)
        if self._in_pass_seconds:
            record["load_first_copies"] = self._in_pass_copies.tolist()
            record["load_first_copy_seconds"] = self._in_pass_seconds
        return record

    def next_window(self) -> None:
        self.number += 1
        self._open_window()

    def _timed_seconds(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measured and modelled seconds, each [layers].

        `placed` [layers] is the model's price for the window's counts. It stands in when the single
        calls are not known, and whole passes are then shared out over the layers in proportion.
        """
        if self._timing == "layers":
            return self._times.measured_seconds, self._times.modelled_seconds
        if self._timing == "modelled":
            return placed, placed
        shares = placed / placed.sum() if placed.any() else np.full(len(placed), 1 / len(placed))
        return self._times.whole_seconds * shares, placed


def _short(values: np.ndarray) -> list[float]:
    """Six digits, which halves the size of the log."""
    return [float(f"{value:.6g}") for value in values.tolist()]
