"""Where closed windows go: the totals, the run log, the trace and the metrics."""

from __future__ import annotations

import logging
from datetime import datetime

import numpy as np

from moe_placement.formats.files import PathLike
from moe_placement.formats.run_log import RunInfo, RunLogWriter, WindowRecord
from moe_placement.formats.trace_files.native import TraceWriter
from moe_placement.placement import Placement
from moe_placement.policies.moves import changed_slots
from moe_placement.records.errors import ErrorLog
from moe_placement.records.metrics import Metrics
from moe_placement.records.run_totals import RunTotals
from moe_placement.records.silence import SilenceCheck
from moe_placement.records.so_far import RunSoFar, TokenSample

logger = logging.getLogger(__name__)

# A record carries at most about this many expert loads, on average.
_LOADS_PER_RECORD = 256


class Recorder:
    """Every rank keeps totals. Only the leading one is given anywhere to write."""

    def __init__(
        self,
        run: RunInfo,
        log: PathLike | None,
        trace: PathLike | None,
        metrics: Metrics | None,
        expects_silence: bool = False,
        leads: bool = True,
        sample: TokenSample | None = None,
    ) -> None:
        """`expects_silence` says that some layers may be dense, and so count nothing."""
        self._expects_silence, self._leads = expects_silence, leads
        run["started"] = datetime.now().astimezone().isoformat(timespec="seconds")
        self.errors, self.silence = ErrorLog(), SilenceCheck(run["layer_names"])
        self.totals, self.metrics, self._run = RunTotals(), metrics, run
        if metrics:
            self.errors.on_error = metrics.count_error
        self.so_far, self.sample = RunSoFar(run), sample
        self._log: RunLogWriter | None = None
        self._trace: TraceWriter | None = None
        if log is not None:
            with self.errors.surviving("opening the run log"):
                self._log = RunLogWriter(log)
        if trace is not None:
            with self.errors.surviving("opening the trace"):
                self._trace = TraceWriter(
                    trace, run["layer_ids"], run["experts"], run.get("recording")
                )
        self._logged_slots: np.ndarray | None = None  # as a reader of the log knows them
        self._unlogged_loads = np.zeros((len(run["layer_ids"]), run["experts"]), dtype=np.int64)
        self._loads_every = -(-self._unlogged_loads.size // _LOADS_PER_RECORD)
        self._missed_a_record = False

    def add(self, record: WindowRecord) -> None:
        """Take a closed window into the totals. `write` must follow."""
        self.totals.add(record)
        self.so_far.add(record)

    def write(
        self, record: WindowRecord, loads: np.ndarray, placement: Placement, last: bool
    ) -> None:
        """Write a closed window, its counts [layers, experts] and the placement at its end."""
        logger.debug("window %d: %d copies", record["window"], sum(record["copies"]))
        if record["passes"] and not self._expects_silence:
            self.silence.check(loads)
        if self.metrics and self._leads:  # or a sum over the ranks would count each window again
            self.metrics.add(record)
        if self._trace and record["passes"]:
            with self.errors.surviving("writing the trace"):
                sample = self.sample.ids() if self.sample else None
                self._trace.append(loads, self.so_far.changing(), sample)
        if self._log:
            with self.errors.surviving("writing the run log"):
                self._write_record(self._log, record, loads, placement, last)

    def close(self) -> None:
        for sink in (self._log, self._trace, self.metrics and self.metrics.series):
            if sink:
                with self.errors.surviving("closing a file"):
                    sink.close()
        self._log = self._trace = self.metrics = None

    def _write_record(
        self,
        log: RunLogWriter,
        record: WindowRecord,
        loads: np.ndarray,
        placement: Placement,
        last: bool,
    ) -> None:
        known = self._logged_slots
        if known is None:
            record["run"], known = self._run, np.array(self._run["slots"])
        if self._missed_a_record:  # its moves must not be lost with it
            record["moves"] = changed_slots(known, placement.slots)
        self._unlogged_loads += loads
        if last or record["window"] % self._loads_every == 0:
            record["expert_loads"] = self._unlogged_loads.tolist()
        self._missed_a_record = True
        log.append(record)
        self._missed_a_record, self._logged_slots = False, placement.slots
        if "expert_loads" in record:
            self._unlogged_loads[:] = 0
