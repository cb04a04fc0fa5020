"""Running the controller off the serving thread. Only the leading process has one."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from moe_placement._support.threads import JobQueue
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.routing.batch_mix import Traffic
from moe_placement.timing.model import TimeModel

logger = logging.getLogger(__name__)

# Traffic is summed up when a plan needs it, off the serving thread, unless this many parts pile up.
_MOST_PARTS = 4
LazyTraffic = Callable[[], Traffic]


@dataclass(eq=False)
class Plan:
    """A step of the controller. Every rank has one; only the leader's is ever filled in."""

    base: int  # the version of the expert map that it starts from
    is_late: bool = False  # serving has waited for it once, and will not again
    traffic: Sequence[LazyTraffic] = ()
    is_over: bool = False
    placement: Placement | None = None  # its result, unless the policy failed


class Memory(NamedTuple):
    """What a restored planner needs. Every load is either known to the controller or unplanned."""

    controller: dict[str, np.ndarray]
    planned: Placement | None
    unplanned: Traffic


class Planner:
    """A worker runs jobs on the controller, in order. A policy may be slow, or never return.

    So nobody needs the controller to save it: the worker copies its state after each job. Windows
    that close while a plan is running are merged into the next.

    `backlog` is what the controller has not seen.

    Attributes:
        has_placed: whether `place` has been called in the pass under way.
    """

    def __init__(self, controller: Controller, backlog: Traffic) -> None:
        self._controller, self._shape = controller, backlog.loads.shape
        self._backlog: list[LazyTraffic] = [lambda: backlog]
        # Counts that were placed in the pass under way, and in earlier ones since `add`.
        self._placed_now, self._placed_before = np.zeros((2, *self._shape))
        self._placed_passes, self.has_placed = 0, False
        self._jobs, self._lock = JobQueue("moe-planner"), threading.Lock()
        self._error: str | None = None
        self._state = self._copy_state()

    def add(self, traffic: LazyTraffic) -> None:
        """Take the passes since the last call."""
        if len(self._backlog) == _MOST_PARTS:
            total = self._total(self._backlog)
            self._backlog = [lambda: total]
        self._backlog.append(self._less_placed(traffic))
        self._placed_before, self._placed_passes = np.zeros(self._shape), 0

    def submit(self, plan: Plan, start: Placement, model: TimeModel) -> None:
        """Begin to fill in `plan`, from the backlog."""
        plan.traffic, self._backlog = self._backlog, []

        def step() -> None:
            self._controller.placement, self._controller.cost = start, model.cost
            self._controller.router = model.router
            seen = self._total(plan.traffic)
            if seen.passes or seen.loads.any():  # else every pass was placed as it ran
                plan.placement = self._controller.close_window(seen)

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
        placed = self._controller.place_layer(layer, loads, slots, copies, is_levelled=is_levelled)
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
        return self._jobs.wait(seconds, until=(lambda: plan.is_over) if plan else None)

    @property
    def busy_seconds(self) -> float:
        return self._jobs.busy_seconds

    def take_error(self) -> str | None:
        """Why some job since the last look gave no result."""
        with self._lock:
            error, self._error = self._error, None
        return error

    def memory(self, plan: Plan | None, latest: LazyTraffic) -> Memory:
        """`plan` has not been applied, and `latest` has not been added."""
        with self._lock:
            state, is_running = self._state, plan is not None and not plan.is_over
        if isinstance(state, Exception):
            raise state
        unplanned = [*self._backlog, self._less_placed(latest)]
        if plan and is_running:
            return Memory(state, None, self._total([*unplanned, *plan.traffic]))
        return Memory(state, plan.placement if plan else None, self._total(unplanned))

    def _less_placed(self, traffic: LazyTraffic) -> LazyTraffic:
        """Without what the controller has already seen in `place`."""
        loads, passes = self._placed_before, self._placed_passes

        def unseen() -> Traffic:
            whole = traffic()
            return Traffic(np.maximum(whole.loads - loads, 0), whole.passes - passes, whole.mix)

        return unseen

    def _total(self, parts: Sequence[LazyTraffic]) -> Traffic:
        return sum((part() for part in parts), Traffic.empty(*self._shape))

    def _copy_state(self) -> dict[str, np.ndarray] | Exception:
        """A policy whose state cannot be read still plans. Only saving it fails."""
        try:
            return {name: np.array(each) for name, each in self._controller.state_dict().items()}
        except Exception as error:
            return error

    def _queue(self, work: Callable[[], None], plan: Plan | None) -> None:
        def job() -> None:
            failure = None
            try:
                work()
            except BaseException as error:
                logger.debug("the policy failed", exc_info=True)
                failure = f"the policy failed ({type(error).__name__}: {error})"
            state = self._copy_state()
            with self._lock:
                self._state, self._error = state, failure or self._error
                if plan:
                    plan.is_over = True

        self._jobs.add(job)
