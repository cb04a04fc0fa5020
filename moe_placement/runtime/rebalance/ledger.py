"""What a model has served and moved. It is added to inside steps, and any thread may read it."""

from __future__ import annotations

import copy
import threading
from typing import Any

import numpy as np

from moe_placement.moves import Copy
from moe_placement.placement import Placement
from moe_placement.records.load_window import LoadWindow
from moe_placement.records.recorder import Recorder
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.load.expert_load import ExpertLoad, read_counts
from moe_placement.runtime.rebalance.pass_times import CountedPass, PassTimes


class Ledger:
    """The open window, with the counts and times that are still on the device.

    The lock is never held while waiting for a device, a file or another rank.
    """

    def __init__(
        self, world: World, window: LoadWindow, load: ExpertLoad, recorder: Recorder
    ) -> None:
        self._world, self.window, self._load, self._recorder = world, window, load, recorder
        self.errors = recorder.errors
        self._times = PassTimes(window.placement.num_layers)
        self._lock = threading.Lock()

    @property
    def has_many_unread_times(self) -> bool:
        return self._times.is_long

    def add_pass(self, served: CountedPass, whole: Stopwatch, since_last_pass: bool) -> None:
        """`whole` began with the pass, or else at the end of the last one."""
        with self._lock:
            self._load.keep_pass()
            self._times.add(whole, served.calls)
            self.window.add_pass(
                "replays" if since_last_pass else "passes" if served.calls is None else "layers"
            )

    def add_move(
        self,
        placement: Placement,
        made: list[Copy],
        expert_bytes: list[int],
        seconds: float,
        in_pass: bool,
    ) -> None:
        self._read_counts()  # these tokens were served on the old placement
        copies = np.bincount([each.layer for each in made], minlength=placement.num_layers)
        with self._lock:
            self.window.add_move(placement, copies, int(copies @ expert_bytes), seconds, in_pass)

    def read_times(self) -> np.ndarray:
        """Every rank calls this together. Returns samples as CostFit takes them."""
        times, samples = self._times.read(self._world, self.window.cost)
        with self._lock:
            self.window.add_times(times)
            self._times = PassTimes(self.window.placement.num_layers)
        return samples

    def close_window(self, last: bool = False) -> tuple[np.ndarray, int]:
        """Record the open window. Returns its loads [layers, experts] and its passes."""
        self._read_counts()
        window = self.window
        with self._lock:
            record = window.record(self.errors.take())
            tokens, loads, passes = window.tokens, window.loads, window.passes
            self._recorder.add(record)
            window.next_window()
        self._recorder.write(record, tokens, window.placement, last)
        return loads, passes

    def close(self) -> None:
        if self.window.has_entries or self.errors.unrecorded:
            self.close_window(last=True)
        self._recorder.close()

    def open_loads(self) -> np.ndarray:
        """The open window's, [layers, experts]. No step may be under way."""
        unread = self._load.unread
        return self.window.loads + (0 if unread is None else read_counts(unread)[1])

    def summary(self) -> dict[str, Any]:
        """The totals, were the open window to close now. Nothing is changed."""
        with self._lock:
            window, totals = copy.deepcopy((self.window, self._recorder.totals))
            times, errors, unread = (
                copy.copy(self._times),
                self.errors.unrecorded,
                self._load.unread,
            )
            unread = None if unread is None else unread.clone()
        if unread is not None:
            window.add_counts(*read_counts(unread))
        if self._world.kind != "distributed":  # else it would need the other ranks
            window.add_times(times.read(self._world, window.cost)[0])
        totals.add(window.record(errors))
        return totals.as_dict()

    def _read_counts(self) -> None:
        if (unread := self._load.unread) is not None:
            counts = read_counts(unread)
            with self._lock:
                self.window.add_counts(*counts)
                self._load.clear_unread()
