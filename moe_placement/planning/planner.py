"""Running the controller off the serving thread. Only the leading process has one."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._threads import start_or_run
from moe_placement.batch_mix import BatchMix
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.planning.traffic import Traffic
from moe_placement.policies.base import LayerPolicy

logger = logging.getLogger(__name__)

_RECENT_WINDOWS = 32
_WAIT_SLICE = 0.01  # seconds


class LiveController(Controller):
    """With `load_first`, large batches are placed a layer at a time, and the rest planned after."""

    def place(
        self, layer: int, counts: np.ndarray, slots: np.ndarray, copies: int, is_levelled: bool
    ) -> np.ndarray | None:
        return self._place_layer(layer, counts, slots, copies, is_levelled=is_levelled)

    def learn(self, counts: np.ndarray) -> None:
        cast(LayerPolicy, self._policy).learn(counts, self.cost)

    def step(self, loads: ArrayLike, *, passes: int = 1, mix: BatchMix | None = None) -> Placement:
        return self._plan(np.asarray(loads, dtype=np.float64), passes, mix)


@dataclass(eq=False)
class Plan:
    """A step of the controller. Every rank has one; only the leader's is ever filled in."""

    base: int  # the version of the expert map that it starts from
    is_late: bool = False  # serving has waited for it once, and will not again
    traffic: Traffic | None = None
    is_over: bool = False
    placement: Placement | None = None  # its result, unless the policy failed


class Memory(NamedTuple):
    """What a restored planner needs. Every load is either known to the controller or unplanned."""

    controller: dict[str, np.ndarray]
    planned: Placement | None
    unplanned: Traffic


class _Job(NamedTuple):
    work: Callable[[], None]
    plan: Plan | None
    queued_at: float


class Planner:
    """A worker runs jobs on the controller, in order. A policy may be slow, or never return.

    So nobody needs the controller to save it: the worker copies its state after each job. Windows
    that close while a plan is running are merged into the next.

    `backlog` is what the controller has not seen.

    Attributes:
        recent: the last few windows' counts.
        has_placed: whether `place` has been called in the pass under way.
    """

    def __init__(self, controller: LiveController, backlog: Traffic) -> None:
        self._controller, self._backlog = controller, backlog
        self.recent: deque[np.ndarray] = deque(maxlen=_RECENT_WINDOWS)
        # Counts that were placed in the pass under way, and in the open window's earlier passes.
        self._placed_now, self._placed_before = np.zeros((2, *backlog.loads.shape))
        self._placed_passes, self.has_placed = 0, False
        self._changed = threading.Condition()
        self._jobs: deque[_Job] = deque()  # the first is running
        self._error: str | None = None
        self._state = self._copy_state()

    def add(self, window: Traffic) -> None:
        """Take a closed window."""
        self._backlog = self._unplanned(window)
        self._placed_before, self._placed_passes = np.zeros_like(self._placed_before), 0
        self.recent.append(window.loads)

    def submit(self, plan: Plan, start: Placement, cost: CostModel) -> None:
        """Begin to fill in `plan`, from the backlog."""
        plan.traffic = seen = self._backlog
        self._backlog = Traffic.empty(*seen.loads.shape)

        def step() -> None:
            self._controller.placement, self._controller.cost = start, cost
            if seen.passes or seen.loads.any():  # else every pass was placed as it ran
                passes = max(1, seen.passes)
                plan.placement = self._controller.step(seen.loads, passes=passes, mix=seen.mix)

        self._queue(step, plan)

    def place(
        self,
        layer: int,
        counts: np.ndarray,
        slots: np.ndarray,
        cost: CostModel,
        copies: int,
        is_levelled: bool,
    ) -> np.ndarray | None:
        """The slots to serve `counts` [experts] on, or None. The worker must be idle."""
        self._controller.cost, loads = cost, counts.astype(np.float64)
        placed = self._controller.place(layer, loads, slots, copies, is_levelled)
        self._placed_now[layer] += loads
        self.has_placed = self.has_placed or bool(loads.any())
        return placed

    def end_pass(self, counted: bool) -> None:
        """Begin to learn from what `place` was given in it."""
        loads, self.has_placed = self._placed_now, False
        self._placed_now = np.zeros_like(loads)
        if counted:
            self._placed_before += loads
            self._placed_passes += 1
        self._queue(lambda: self._controller.learn(loads), None)

    def wait(self, seconds: float, plan: Plan | None = None) -> bool:
        """Whether `plan`, or else every job, is over, after waiting about `seconds` at most."""

        def is_over() -> bool:
            return plan.is_over if plan else not self._jobs

        # In slices, so that a pause of the whole process, as for garbage collection, costs one.
        slices = range(math.ceil(seconds / _WAIT_SLICE))
        with self._changed:
            return any(self._changed.wait_for(is_over, _WAIT_SLICE) for _ in slices) or is_over()

    @property
    def busy_seconds(self) -> float:
        """Since the oldest job that is not over was queued."""
        with self._changed:
            return time.monotonic() - self._jobs[0].queued_at if self._jobs else 0.0

    def take_error(self) -> str | None:
        """Why some job since the last look gave no result."""
        with self._changed:
            error, self._error = self._error, None
        return error

    def memory(self, plan: Plan | None, open_window: Traffic) -> Memory:
        """`plan` has not landed."""
        with self._changed:
            state, is_running = self._state, plan is not None and not plan.is_over
        if isinstance(state, Exception):
            raise state
        unplanned = self._unplanned(open_window)
        if plan and plan.traffic and is_running:
            return Memory(state, None, unplanned + plan.traffic)
        return Memory(state, plan.placement if plan else None, unplanned)

    def _unplanned(self, window: Traffic) -> Traffic:
        """The backlog, were `window` to close."""
        unseen = np.maximum(window.loads - self._placed_before, 0)
        return self._backlog + Traffic(unseen, window.passes - self._placed_passes, window.mix)

    def _copy_state(self) -> dict[str, np.ndarray] | Exception:
        """A policy whose state cannot be read still plans. Only saving it fails."""
        try:
            return {name: np.array(each) for name, each in self._controller.state_dict().items()}
        except Exception as error:
            return error

    def _queue(self, work: Callable[[], None], plan: Plan | None) -> None:
        with self._changed:
            self._jobs.append(_Job(work, plan, time.monotonic()))
            has_worker = len(self._jobs) > 1
        if not has_worker:
            start_or_run("moe-planner", self._work)

    def _work(self) -> None:
        while True:
            (work, plan, _), failure = self._jobs[0], None
            try:
                work()
            except BaseException as error:
                logger.debug("the policy failed", exc_info=True)
                failure = f"the policy failed ({type(error).__name__}: {error})"
            state = self._copy_state()
            with self._changed:
                self._state, self._error = state, failure or self._error
                if plan:
                    plan.is_over = True
                self._jobs.popleft()
                self._changed.notify_all()
                if not self._jobs:
                    return
