"""What the serving thread notes of each pass and move. Other threads work out what it means."""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from moe_placement.formats.run_log import Timing
from moe_placement.placement import Placement
from moe_placement.routing.batch_mix import Traffic
from moe_placement.routing.passes import Passes
from moe_placement.routing.routes import Routes
from moe_placement.routing.rule import Split, SplitRule
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.load.expert_load import ExpertLoad, read_counts, read_total
from moe_placement.runtime.rebalance.pass_times import CountedPass, PassTimes, TimedPass


class NotedPass(NamedTuple):
    placement: Placement
    routes: Routes
    split: Split | None
    timing: Timing


class NotedMove(NamedTuple):
    """The arguments of `LoadWindow.add_move`."""

    placement: Placement  # that it led to
    copies: np.ndarray  # [layers]
    copied_bytes: int
    seconds: float
    modelled_seconds: float
    in_pass: bool


@dataclass(frozen=True, eq=False)
class Stretch:
    """A window, or a part of a long one, on the host. Any thread may read it.

    `counts` and `times` are of the first `passes`: all of them, unless a GPU is still at work.
    """

    passes: list[NotedPass]
    counts: Tensor  # as `ExpertLoad.unread` keeps them
    times: list[TimedPass]
    moves: list[NotedMove]
    rule: SplitRule
    rule_in_graphs: SplitRule
    top_k: int

    @functools.cached_property
    def tokens_and_loads(self) -> tuple[np.ndarray, np.ndarray]:
        """Real tokens and computed ones, each [passes, layers, experts]."""
        return read_counts(self.counts)

    def total_loads(self) -> np.ndarray:
        """[layers, experts]. It is quicker than summing `tokens_and_loads`."""
        return read_total(self.counts)

    @functools.cached_property
    def splits(self) -> np.ndarray:
        """The Split of each pass that has counts."""
        choices = self.tokens_and_loads[1].sum(2).max(1).tolist()
        splits = [
            self.rule_in_graphs.split_for(count / self.top_k, count, may_read=False)
            if each.split is None
            else each.split
            for each, count in zip(self.passes, choices, strict=False)
        ]
        return np.array(splits, dtype=np.int64)

    @functools.cached_property
    def traffic(self) -> Traffic:
        return Passes.each(self.tokens_and_loads[1], self.splits).traffic(self.rule.cost)


class Notes:
    """The stretch under way.

    Attributes:
        lock: keeps a reader from seeing half a change. It is never held while waiting.
    """

    def __init__(self, expert_map: ExpertMap, choice: ReplicaChoice, load: ExpertLoad) -> None:
        self._map, self._choice, self._load = expert_map, choice, load
        self._passes: list[NotedPass] = []
        self._moves: list[NotedMove] = []
        self._times, self.lock = PassTimes(), threading.Lock()

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another pass."""
        return self._load.unread.is_full

    def add_pass(self, served: CountedPass, whole: Stopwatch, since_last_pass: bool) -> None:
        """`whole` began with the pass, or else at the end of the last one."""
        timing: Timing = "passes" if served.calls is None else "layers"
        how = self._map.placement, self._map.routes, served.split
        self._choice.set_top_k(self._load.top_k)
        with self.lock:
            self._load.keep_pass()
            self._passes.append(NotedPass(*how, "replays" if since_last_pass else timing))
            self._times.add(whole, served.calls)

    def add_move(self, move: NotedMove) -> None:
        with self.lock:
            self._moves.append(move)

    def so_far(self) -> Stretch:
        """With the lock held. It makes no call to CUDA, so there it has no times."""
        counts, is_on_host = self._load.unread.arrived(), self._load.finished.is_cpu
        return self._stretch(counts, list(self._times.read) if is_on_host else [])

    def wait_for_counts(self) -> None:
        self._load.unread.wait()

    def finished(self) -> Stretch:
        """It waits for the device. `clear` must follow."""
        self.wait_for_counts()
        return self._stretch(self._load.unread.arrived(), self._times.on_host())

    def clear(self) -> None:
        """With the lock held."""
        self._passes, self._moves, self._times = [], [], PassTimes()
        self._load.unread.clear()

    def _stretch(self, counts: Tensor, times: list[TimedPass]) -> Stretch:
        rules = self._choice.rule, self._choice.first_rule
        return Stretch(
            list(self._passes), counts, times, list(self._moves), *rules, self._load.top_k
        )
