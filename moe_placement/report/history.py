"""A run log boiled down to a bounded number of time bins, in one pass."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import parsing, reading
from moe_placement.formats.run_log import RunInfo, WindowRecord, read_run_log
from moe_placement.placement import Placement
from moe_placement.run_totals import RunTotals

_MAX_BINS = 512
_SERIES = ("measured_seconds", "modelled_seconds", "imbalance", "unmoved_imbalance", "copies")


class History:
    """Neighbouring bins merge whenever they run out, so a log of any length takes the same room."""

    def __init__(self, run: RunInfo) -> None:
        self.run, self.totals = run, RunTotals()
        self.errors: Counter[str] = Counter()
        self.timed_whole = 0  # windows whose measured time covers more than the experts
        first = Placement(run["slots"])
        self.ranks, self.slots_per_rank = first.num_ranks, first.slots_per_rank
        self._slots, self._counts = first.slots.copy(), first.replica_counts()
        self.windows_per_bin, self._records = 1, 0
        self._windows = np.zeros(_MAX_BINS)
        self._series = np.zeros((_MAX_BINS, len(_SERIES), first.num_layers))
        self._loads = np.zeros((_MAX_BINS, *self._counts.shape))
        self._replicas = np.zeros((_MAX_BINS, *self._counts.shape))

    def add(self, record: WindowRecord) -> None:
        fields: Any = record
        self.totals.add(record)
        self.timed_whole += record.get("timing", "layers") != "layers"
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
        self._series[index] += [fields[name] for name in _SERIES]
        self._replicas[index] += self._counts
        if "expert_loads" in record:
            self._loads[index] += record["expert_loads"]

    @property
    def windows(self) -> np.ndarray:
        """The number of records in each bin [bins]."""
        return self._windows[self._windows > 0]

    def series(self, name: str) -> np.ndarray:
        """A per-layer field of the records, summed within bins, [bins, layers]."""
        return self._series[: len(self.windows), _SERIES.index(name)]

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
        for bins in (self._windows, self._series, self._loads, self._replicas):
            bins[: _MAX_BINS // 2] = bins[::2] + bins[1::2]
            bins[_MAX_BINS // 2 :] = 0
        self.windows_per_bin *= 2


def read_history(path: PathLike) -> History:
    history = None
    for record in read_run_log(path):
        try:
            history = history or History(record["run"])
            history.add(record)
        except (LookupError, TypeError, ValueError, ArithmeticError):
            with reading(path), parsing(f"record of window {record['window']}"):
                raise
    if history is None:
        raise ValueError(f"{path}: the log holds no window yet")
    return history
