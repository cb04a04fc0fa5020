"""What a model has served and moved: worked out from the notes, on a thread of its own.

Ranks compare their times there too, over a group that nothing else uses. Only the leading one
prices the passes, and the others learn the result with those times.
"""

from __future__ import annotations

import copy
import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from moe_placement._support.threads import JobQueue
from moe_placement.records.load_window import LoadWindow, Times
from moe_placement.records.recorder import Recorder
from moe_placement.routing.passes import seconds_of_each
from moe_placement.routing.routes import Routes
from moe_placement.routing.rule import Split
from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.rebalance.notes import Notes, Stretch
from moe_placement.runtime.rebalance.pass_times import Exchanges, figures_of_calls
from moe_placement.timing.fit import CostFit
from moe_placement.timing.model import EXCHANGE

logger = logging.getLogger(__name__)

_RECENT_WINDOWS, _RECENT_PASSES = 32, 1024
_SHORT_PASSES = 0.25  # the share of passes that count as short
# A layer of up to this many slots is priced for every pass, one of twice as many for every other.
_SLOTS_PRICED = 48
# Serving waits if this many stretches are still to be entered, as when a disk hangs.
_MOST_WAITING = 16
# Seconds for which a reader, and the end of a failed run, wait for the thread.
_READING_PATIENCE, _CLOSING_PATIENCE = 0.25, 2.0


class _Entry(NamedTuple):
    stretch: Stretch
    errors: list[str] | None  # of the window that it closes, if it closes one


class _Figures(NamedTuple):
    seconds: np.ndarray  # modelled, as placed and unmoved: [2, passes, layers]
    times: Times | None  # None without the other ranks


class Stats:
    """Any thread may read it.

    Attributes:
        short_pass_seconds: of a short pass lately, which paces moves.
    """

    def __init__(
        self,
        world: World,
        notes: Notes,
        window: LoadWindow,
        unmoved: Routes,
        recorder: Recorder,
        fit: CostFit | None,
        failure: Callable[[], str | None],
    ) -> None:
        """`failure` tells why serving has ended, if it has and nobody asked it to."""
        self._world, self.notes, self._window, self._unmoved = world, notes, window, unmoved
        self._recorder, self.errors, self._fit = recorder, recorder.errors, fit
        self._failure, self._jobs = failure, JobQueue("moe-stats")
        self._lock, self._writing = notes.lock, threading.Lock()
        self._waiting: tuple[_Entry, ...] = ()
        self._recent_loads: deque[np.ndarray] = deque(maxlen=_RECENT_WINDOWS)
        self._pass_seconds: deque[float] = deque(maxlen=_RECENT_PASSES)  # of the open window
        self.short_pass_seconds = 0.0

    def resume(self, recent_loads: Iterable[np.ndarray], short_pass_seconds: float) -> None:
        self._recent_loads.extend(recent_loads)
        self.short_pass_seconds = short_pass_seconds

    def hand_over(self, closes_window: bool, patience: float) -> Stretch:
        """Have the notes so far entered. Every rank calls this together."""
        self._jobs.wait(patience, until=lambda: len(self._waiting) < _MOST_WAITING)
        stretch = self._take_notes(closes_window)
        self._jobs.add(self._enter_all)
        return stretch

    def wait(self, seconds: float = _READING_PATIENCE) -> None:
        """Until all that was handed over has been entered and written, or for `seconds`."""
        self._jobs.wait(seconds)

    def summary(self) -> dict[str, Any]:
        """The totals, were the open window to close now. It changes nothing."""
        self.wait()
        with self._lock:
            window, totals = copy.deepcopy((self._window, self._recorder.totals))
            errors = self.errors.unrecorded + (last_words := self._last_words())
            count = self.errors.count + len(last_words)
            entries = [*self._waiting, _Entry(self.notes.so_far(), errors)]
        for stretch, its_errors in entries:
            _add(window, stretch, self._figures_alone(stretch))
            if its_errors is not None:
                totals.add(window.record(its_errors))
                window.next_window()
        return totals.as_dict() | {"errors": count}

    def recent_loads(self) -> np.ndarray:
        """Of the last few windows, and the open one if it has begun: [windows, layers, experts]."""
        with self._lock:
            recent, loads = list(self._recent_loads), self._window.loads.copy()
            passes, entries = self._window.passes, [*self._waiting, _Entry(self.notes.so_far(), [])]
        for stretch, errors in entries:
            loads, passes = loads + stretch.tokens_and_loads[1].sum(0), passes + len(stretch.passes)
            if errors is not None and passes:
                recent, loads, passes = [*recent, loads], 0 * loads, 0
        return np.array(recent, dtype=np.float64).reshape(-1, *loads.shape)

    def close(self) -> None:
        """Write the last, shorter window, alone. Times that need the other ranks are left out."""
        self.wait(_CLOSING_PATIENCE)
        self._take_notes(closes_window=False)
        for entry in self._waiting:
            self._enter(entry, self._figures_alone(entry.stretch))
        with self._writing:
            with self._lock:
                for words in self._last_words():
                    self.errors.report(words, aloud=False)
                errors, self._failure = self.errors.take(), lambda: None
            if self._window.has_entries or errors:
                with self._lock:
                    closed = self._close_window(errors)
                self._recorder.write(*closed, last=True)
            self._recorder.close()

    def _take_notes(self, closes_window: bool) -> Stretch:
        stretch = self.notes.finished()
        with self._lock:
            self.notes.clear()
            self._waiting += (_Entry(stretch, self.errors.take() if closes_window else None),)
        return stretch

    def _enter_all(self) -> None:
        for entry in self._waiting:
            try:
                self._enter(entry, self._figures_with_others(entry.stretch))
            except RankError:
                return  # serving has ended, and `close` will enter what is left
            except Exception as error:
                logger.debug("keeping the totals failed", exc_info=True)
                self.errors.report(f"keeping the totals failed ({type(error).__name__}: {error})")
                with self._lock:
                    self._waiting = tuple(each for each in self._waiting if each is not entry)

    def _figures_with_others(self, stretch: Stretch) -> _Figures:
        world, shape = self._world, (2, len(stretch.counts), len(self._window.loads))
        seconds = self._price(stretch) if world.leads else np.zeros(shape)
        by_call, samples = figures_of_calls(stretch.times, world, stretch.rule.model)
        whole = np.array([sum(each.whole_seconds for each in stretch.times)])
        own = Exchanges.of(stretch.times, world, stretch.rule.model)
        (seconds, by_call, whole, *compared), samples = world.compare(
            [seconds, by_call, whole, *own], samples
        )
        exchanges = Exchanges(*compared)
        # Phases add, so the exchange took what the slowest rank's experts did not.
        measured = np.maximum(exchanges.spans - by_call[0, : len(exchanges.spans)], 1e-9)
        work = exchanges.work(stretch.rule.model.nodes)
        if world.leads:
            _ = stretch.traffic  # so that the serving thread never has to work it out
        if self._fit:
            self._fit.add_times(samples[samples[:, 0] > 0])
            self._fit.add_exchanges(work, measured)
        modelled = stretch.rule.model.usual_seconds(work)[:, EXCHANGE]
        return _Figures(
            seconds,
            self._times(
                stretch, [*by_call, measured, modelled], whole[0], exchanges.far_bytes.sum()
            ),
        )

    def _figures_alone(self, stretch: Stretch) -> _Figures:
        if self._world.kind == "distributed":
            return _Figures(self._price(stretch), None)
        by_call, _ = figures_of_calls(stretch.times, self._world, stretch.rule.model)
        whole, none = sum(each.whole_seconds for each in stretch.times), np.zeros(0)
        return _Figures(
            self._price(stretch), self._times(stretch, [*by_call, none, none], whole, 0)
        )

    def _times(
        self, stretch: Stretch, by_call: list[np.ndarray], whole: float, far_bytes: float
    ) -> Times:
        """A figure that is empty was not measured."""
        layers = np.array([layer for each in stretch.times for layer in each.layers], np.int64)
        sums = (np.bincount(layers[: len(x)], x, len(self._window.loads)) for x in by_call)
        return Times(len(stretch.times), whole, far_bytes, *sums)

    def _price(self, stretch: Stretch) -> np.ndarray:
        """The busiest rank's modelled seconds, as placed and unmoved: [2, passes, layers]."""
        loads, rule = stretch.tokens_and_loads[1], stretch.rule
        if not len(loads):
            return np.zeros((2, *loads.shape[:2]))
        stands_for = _sample(loads, stretch.splits, -(-rule.ranks * rule.width // _SLOTS_PRICED))
        sampled, of_pass = np.unique(stands_for, return_inverse=True)
        self._unmoved = unmoved = self._unmoved.updated(self._unmoved.slots, rule.cost)
        placed = [stretch.passes[each].routes for each in sampled]
        both = placed, [unmoved._replace(hot_from=each.hot_from) for each in placed]
        prices = (
            seconds_of_each(each, loads[sampled], stretch.splits[sampled], rule.model)
            for each in both
        )
        return np.stack([each.sum(2) for each in prices])[:, of_pass]

    def _enter(self, entry: _Entry, figures: _Figures) -> None:
        stretch, errors = entry
        # Given prices keep a run repeatable, which measured times would not.
        measured = [each.whole_seconds for each in stretch.times]
        with self._writing:
            with self._lock:
                if not self._waiting or self._waiting[0] is not entry:  # `close` came first
                    return
                self._waiting = self._waiting[1:]
                _add(self._window, stretch, figures)
                self._pass_seconds.extend(measured if self._fit else figures.seconds[0].sum(1))
                closed = None if errors is None else self._close_window(errors)
            if closed:
                self._recorder.write(*closed, last=False)

    def _close_window(self, errors: list[str]) -> tuple[Any, np.ndarray, Any]:
        """Returns what the recorder is to write."""
        window = self._window
        record, tokens = window.record(errors), window.tokens
        self._recorder.add(record)
        if window.passes:
            self._recent_loads.append(window.loads)
            self.short_pass_seconds = float(np.quantile(self._pass_seconds, _SHORT_PASSES))
        self._pass_seconds.clear()
        window.next_window()
        return record, tokens, window.placement

    def _last_words(self) -> list[str]:
        return [f"serving has ended: {reason}"] if (reason := self._failure()) else []


def _sample(loads: np.ndarray, splits: np.ndarray, stride: int) -> np.ndarray:
    """For each pass, the one whose price it takes: the middle of `stride` that are like it."""
    sizes = np.rint(4 * np.log2(1 + loads.sum((1, 2)))).astype(np.int64)
    kinds, stands_for = sizes * len(Split) + splits, np.zeros(len(loads), np.int64)
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        for passes in np.array_split(alike, -(-len(alike) // stride)):
            stands_for[passes] = passes[len(passes) // 2]
    return stands_for


def _add(window: LoadWindow, stretch: Stretch, figures: _Figures) -> None:
    window.cost, (tokens, loads), start = stretch.rule.cost, stretch.tokens_and_loads, 0
    for each in stretch.passes:
        window.add_pass(each.timing)
    for _, run in itertools.groupby(stretch.passes[: len(loads)], lambda each: id(each.placement)):
        passes = slice(start, start := start + len(list(run)))
        placement = stretch.passes[passes.start].placement
        window.add_counts(tokens[passes].sum(0), loads[passes].sum(0), placement)
    window.add_sizes(tokens, stretch.top_k)
    window.add_seconds(*figures.seconds.sum(1))
    if figures.times:
        window.add_times(figures.times)
    for move in stretch.moves:
        window.add_move(*move)
