"""What a model has served and moved. It is added to inside steps, and any thread may read it."""

from __future__ import annotations

import copy
import itertools
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from moe_placement.batch_mix import BatchMix
from moe_placement.cost import seconds_of_batches
from moe_placement.moves import Copy
from moe_placement.placement import Placement
from moe_placement.planning.traffic import Traffic
from moe_placement.records.load_window import LoadWindow
from moe_placement.records.recorder import Recorder
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.load.expert_load import ExpertLoad, read_counts
from moe_placement.runtime.rebalance.pass_times import CountedPass, PassTimes
from moe_placement.splitting import Split, Splitter, quotas_of

_RECENT_PASSES = 1024


class _Served(NamedTuple):
    """How a pass was served, whose counts are still on the device."""

    placement: Placement
    splitter: Splitter
    split: Split | None


class _Priced(NamedTuple):
    """Some passes, on the host."""

    served: list[_Served]
    tokens: np.ndarray  # real ones, [passes, layers, experts]
    loads: np.ndarray  # computed ones
    splits: np.ndarray  # [passes]
    seconds: np.ndarray  # as placed and unmoved, [2, passes, layers]

    def add_to(self, window: LoadWindow) -> None:
        start = 0
        for _, run in itertools.groupby(self.served, lambda each: id(each.placement)):
            passes = slice(start, start := start + len(list(run)))
            counts = self.tokens[passes].sum(0), self.loads[passes].sum(0)
            window.add_counts(*counts, self.served[passes.start].placement)
        window.add_seconds(*self.seconds.sum(1))


class Ledger:
    """The open window, with the counts and times that are still on the device.

    The lock is never held while waiting for a device, a file or another rank.

    Attributes:
        modelled_passes, measured_passes: the seconds of the open window's passes that were read.
    """

    def __init__(
        self,
        world: World,
        expert_map: ExpertMap,
        choice: ReplicaChoice,
        load: ExpertLoad,
        recorder: Recorder,
        failure: Callable[[], str | None],
    ) -> None:
        """`failure` tells why serving has ended, if it has and nobody asked it to."""
        self._failure = failure
        self._world, self._map, self._choice, self._load = world, expert_map, choice, load
        self._recorder, self.errors = recorder, recorder.errors
        self.window, self._unmoved = (
            LoadWindow(expert_map.placement, choice.cost),
            expert_map.splitter,
        )
        self._shape = self.window.loads.shape
        self._times, self._mix = PassTimes(self._shape[0]), BatchMix.empty(*self._shape)
        self._served: list[_Served] = []
        self.modelled_passes: deque[float] = deque(maxlen=_RECENT_PASSES)
        self.measured_passes: deque[float] = deque(maxlen=_RECENT_PASSES)
        self._lock = threading.Lock()

    @property
    def must_read(self) -> bool:
        """Whether so much has piled up that `read_counts` and `read_times` are due."""
        return self._times.is_long or self._load.unread.is_full

    def add_pass(self, served: CountedPass, whole: Stopwatch, since_last_pass: bool) -> None:
        """`whole` began with the pass, or else at the end of the last one."""
        if self._load.unread.is_full:  # an interrupt has kept it from being read
            self.read_counts()
        with self._lock:
            self._load.keep_pass()
            self._served.append(_Served(self._map.placement, self._map.splitter, served.split))
            self._times.add(whole, served.calls)
            self.window.add_pass(
                "replays" if since_last_pass else "passes" if served.calls is None else "layers"
            )

    def add_move(
        self, made: list[Copy], expert_bytes: list[int], seconds: tuple[float, float], in_pass: bool
    ) -> None:
        """`seconds` are measured and modelled."""
        copies = np.bincount([each.layer for each in made], minlength=self._shape[0])
        with self._lock:
            copied_bytes = int(copies @ expert_bytes)
            self.window.add_move(self._map.placement, copies, copied_bytes, *seconds, in_pass)

    def read_counts(self) -> None:
        self._load.unread.wait()
        if priced := self._price(self._served, self._load.unread.arrived()):
            mix = self._mix + self._mix_of(priced) if self._world.leads else self._mix
            self.modelled_passes.extend(priced.seconds[0].sum(1))
            with self._lock:
                priced.add_to(self.window)
                self._served, self._mix = [], mix
                self._load.unread.clear()

    def read_times(self) -> np.ndarray:
        """Every rank calls this together. Returns samples, as `PassTimes.read` does."""
        times, samples = self._times.read(self._world, self.window.cost)
        self.measured_passes.extend(self._times.whole_seconds())
        with self._lock:
            self.window.add_times(times)
            self._times = PassTimes(self._shape[0])
        return samples

    def close_window(self, last: bool = False) -> Traffic:
        """Record the open window, and return it."""
        self.read_counts()
        window = self.window
        with self._lock:
            record, tokens = window.record(self.errors.take()), window.tokens
            traffic = Traffic(window.loads, window.passes, self._mix)
            self._recorder.add(record)
            window.next_window()
            self._mix = BatchMix.empty(*self._shape)
        self._recorder.write(record, tokens, window.placement, last)
        return traffic

    def close(self) -> None:
        with self._lock:
            last_words, self._failure = self._last_words(), lambda: None
            self.errors.unrecorded = self.errors.unrecorded + last_words
        if self.window.has_entries or self.errors.unrecorded:
            self.close_window(last=True)
        self._recorder.close()

    def open_window(self) -> Traffic:
        """Less the counts that are still on a GPU. No step may be under way."""
        read = Traffic(self.window.loads, self.window.passes, self._mix)
        priced = self._price(self._served, self._load.unread.arrived())
        return read + Traffic(priced.loads.sum(0), 0, self._mix_of(priced)) if priced else read

    def summary(self) -> dict[str, Any]:
        """The totals, were the open window to close now. Nothing is changed or waited for."""
        with self._lock:
            window, totals = copy.deepcopy((self.window, self._recorder.totals))
            times, errors = copy.copy(self._times), self.errors.unrecorded + self._last_words()
            served, unread = list(self._served), self._load.unread.arrived().clone()
        if priced := self._price(served, unread):
            priced.add_to(window)
        if self._world.kind != "distributed" and self._world.device.type != "cuda":
            window.add_times(times.read(self._world, window.cost)[0])
        totals.add(window.record(errors))
        return totals.as_dict()

    def _last_words(self) -> list[str]:
        return [f"serving has ended: {reason}"] if (reason := self._failure()) else []

    def _price(self, served: list[_Served], unread: Tensor) -> _Priced | None:
        """The first of `served`, as far as their counts have arrived in `unread`."""
        if not (served := served[: len(unread)]):
            return None
        (tokens, loads), rule, top_k = read_counts(unread), self._choice.rule, self._load.top_k
        splits = np.array(
            [
                self._choice.first_rule.split_for(choices / top_k, choices, may_read=False)
                if each.split is None
                else each.split
                for each, choices in zip(served, loads.sum(2).max(1).tolist(), strict=True)
            ]
        )
        self._unmoved = unmoved = self._unmoved.updated(self._unmoved.slots, rule.slowness())
        both = [each.splitter for each in served], [unmoved] * len(served)
        seconds = np.stack(
            [seconds_of_batches(rule.cost, quotas_of(x, loads, splits, rule)).max(2) for x in both]
        )
        return _Priced(served, tokens, loads, splits, seconds)

    def _mix_of(self, priced: _Priced) -> BatchMix:
        return BatchMix.of(priced.loads, priced.splits, self._choice.cost)
