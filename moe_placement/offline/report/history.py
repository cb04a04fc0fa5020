"""A run log boiled down to a bounded number of time bins, in one pass."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from moe_placement.cost import slow_ranks
from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import parsing, reading
from moe_placement.formats.run_log import RunInfo, WindowRecord, read_run_log
from moe_placement.placement import Placement
from moe_placement.records.run_totals import RunTotals
from moe_placement.records.so_far import RunSoFar

_MAX_BINS = 512
_SERIES = (
    "measured_seconds",
    "modelled_seconds",
    "placed_seconds",
    "unmoved_seconds",
    "measured_exchange_seconds",
    "modelled_exchange_seconds",
    "imbalance",
    "unmoved_imbalance",
    "served_imbalance",
    "copies",
)


class ModelError(NamedTuple):
    """How far modelled times are from measured ones, as shares of the measured."""

    bias: float  # of their sums
    typical: float  # the mean distance in a window, weighted by time


class History:
    """Neighbouring bins merge whenever they run out, so a log of any length takes the same room."""

    def __init__(self, run: RunInfo) -> None:
        self.run, self.totals = run, RunTotals()
        self.so_far, self.cost = RunSoFar(run), dict[str, Any]()  # the latest prices
        self.errors: Counter[str] = Counter()
        self.slow_windows: Counter[int] = Counter()  # by rank
        self.least_speeds: dict[int, float] = {}
        self.timed_whole = 0  # windows whose measured time covers more than the experts
        self.is_modelled = False  # whether nothing was timed at all, as in an engine
        self.elapsed_seconds = 0.0
        self._timed = np.zeros(3)  # of windows timed by layer: measured, modelled, and between them
        first = Placement(run["slots"])
        self.rank_tokens = np.zeros((2, first.num_ranks))  # as placed, and had nothing moved
        self.ranks, self.slots_per_rank = first.num_ranks, first.slots_per_rank
        self._slots, self._counts = first.slots.copy(), first.replica_counts()
        self.windows_per_bin, self._records = 1, 0
        self._windows, self._seconds = np.zeros((2, _MAX_BINS))
        self._series = np.zeros((_MAX_BINS, len(_SERIES), first.num_layers))
        self._loads = np.zeros((_MAX_BINS, *self._counts.shape))
        self._replicas = np.zeros((_MAX_BINS, *self._counts.shape))

    def add(self, record: WindowRecord) -> None:
        fields: dict[str, Any] = dict.fromkeys(_SERIES, [0.0] * len(record["imbalance"]))
        fields |= {"served_imbalance": record["imbalance"], **record}
        self.totals.add(record)
        self.so_far.add(record)
        self.cost = record["cost"]
        timing = record.get("timing", "layers")
        self.timed_whole += timing in ("passes", "replays")
        self.is_modelled |= timing == "modelled"
        if timing == "layers":
            phases = ("", "exchange_") if record["cost"].get("exchange") else ("",)
            measured, modelled = (
                sum(sum(fields[f"{kind}_{phase}seconds"]) for phase in phases)
                for kind in ("measured", "modelled")
            )
            self._timed += measured, modelled, abs(modelled - measured)
        if "rank_tokens" in record:
            self.rank_tokens += record["rank_tokens"], record["unmoved_rank_tokens"]
        for rank, speed in slow_ranks(record["cost"].get("rank_speeds")).items():
            self.slow_windows[rank] += record["passes"] > 0
            self.least_speeds[rank] = min(speed, self.least_speeds.get(rank, 1.0))
        if record["errors"]:
            self.errors.update(map(str, record["errors"]))
        for layer, rank, slot, expert in record["moves"]:
            self._counts[layer, self._slots[layer, rank, slot]] -= 1
            self._counts[layer, expert] += 1
            self._slots[layer, rank, slot] = expert
        if self._records == _MAX_BINS * self.windows_per_bin:
            self._halve()
        index = self._records // self.windows_per_bin
        self._records += 1
        self._windows[index] += 1
        self._seconds[index] += record["elapsed_seconds"] - self.elapsed_seconds
        self.elapsed_seconds = record["elapsed_seconds"]
        self._series[index] += [fields[name] for name in _SERIES]
        self._replicas[index] += self._counts
        if "expert_loads" in record:
            self._loads[index] += record["expert_loads"]

    @property
    def windows(self) -> np.ndarray:
        """The number of records in each bin [bins]."""
        return self._windows[self._windows > 0]

    def end_seconds(self) -> np.ndarray:
        """When each bin ended, from the start of the run [bins]."""
        return self._seconds[: len(self.windows)].cumsum()

    def model_error(self) -> ModelError | None:
        """None if no layer was timed."""
        measured, modelled, distance = self._timed.tolist()
        return ModelError(modelled / measured - 1, distance / measured) if measured > 0 else None

    def series(self, name: str) -> np.ndarray:
        """A per-layer field of the records, summed within bins, [bins, layers]."""
        return self._series[: len(self.windows), _SERIES.index(name)]

    def logged_loads(self) -> np.ndarray:
        """The counts of those bins that have any, [steps, layers, experts]."""
        return self._loads[self._loads.any((1, 2))]

    def loads(self) -> np.ndarray:
        """Each expert's load over the layer's mean, [bins, layers, experts]."""
        loads = self._loads[: len(self.windows)].copy()
        # A record's loads cover all windows since the previous record that had them.
        for index in range(len(loads) - 2, -1, -1):
            if not loads[index].any():
                loads[index] = loads[index + 1]
        return loads / np.maximum(loads.mean(2, keepdims=True), 1e-30)

    def replicas(self) -> np.ndarray:
        """Mean replica counts, [bins, layers, experts]."""
        return self._replicas[: len(self.windows)] / self.windows[:, None, None]

    def _halve(self) -> None:
        for bins in (self._windows, self._seconds, self._series, self._loads, self._replicas):
            bins[: _MAX_BINS // 2] = bins[::2] + bins[1::2]
            bins[_MAX_BINS // 2 :] = 0
        self.windows_per_bin *= 2


def read_history(path: PathLike) -> History:
    history = None
    for record in read_run_log(path):
        try:
            history = history or History(record["run"])
            history.add(record)
        except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError):
            with reading(path), parsing(f"record of window {record['window']}"):
                raise
    if history is None:
        raise ValueError(f"{path}: the log holds no window yet")
    return history
