"""Running the controller off the serving thread. Only the leading process has one."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.policies.base import LayerPolicy
from moe_placement.runtime.comm.threads import start_or_run

logger = logging.getLogger(__name__)

_RECENT_WINDOWS = 32
_WAIT_SLICE = 0.01  # seconds
# A pass waits this many seconds for the planner, and is otherwise served where its experts are.
_PLACING_PATIENCE = 1.0


class LiveController(Controller):
    """With `load_first`, large batches are placed a layer at a time, and the rest planned after."""

    def place(
        self, layer: int, counts: np.ndarray, slots: np.ndarray, copies: int, is_levelled: bool
    ) -> np.ndarray | None:
        return self._place_layer(layer, counts, slots, copies, is_levelled=is_levelled)

    def learn(self, counts: np.ndarray) -> None:
        cast(LayerPolicy, self._policy).learn(counts, self.cost)

    def step(self, loads: ArrayLike, *, passes: int = 1) -> Placement:
        return self._plan(np.asarray(loads, dtype=np.float64), passes)


class Planner:
    """Windows that close while a step is running are merged into the next one.

    Attributes:
        backlog: counts [layers, experts] that the controller has not seen, over `backlog_passes`.
        recent: the last few windows' counts.
    """

    def __init__(self, controller: LiveController) -> None:
        self.controller = controller
        placement = controller.placement
        self.backlog = np.zeros((placement.num_layers, placement.num_experts))
        self.backlog_passes = 0
        self.recent: deque[np.ndarray] = deque(maxlen=_RECENT_WINDOWS)
        # Counts that were placed in the pass under way, and in the open window's earlier passes.
        self._placed_now, self._placed_before = np.zeros((2, *self.backlog.shape))
        self._placed_passes = 0
        self._done, self._started = threading.Event(), 0.0
        self._done.set()
        self._error: str | None = None

    def add(self, loads: np.ndarray, passes: int) -> None:
        """Take a closed window."""
        self.backlog, self.backlog_passes = self.unplanned(loads, passes)
        self._placed_before, self._placed_passes = np.zeros_like(self.backlog), 0
        self.recent.append(loads)

    def unplanned(self, loads: np.ndarray, passes: int) -> tuple[np.ndarray, int]:
        """The backlog and its passes, were the open window to close with `loads` and `passes`."""
        unseen = np.maximum(loads - self._placed_before, 0)
        return self.backlog + unseen, self.backlog_passes + passes - self._placed_passes

    def start(self, placement: Placement, cost: CostModel) -> None:
        """Begin a step on the backlog. The previous step must be over."""
        loads, passes = self.backlog, self.backlog_passes
        self.backlog, self.backlog_passes = np.zeros_like(self.backlog), 0

        def step() -> None:
            self.controller.placement, self.controller.cost = placement, cost
            if passes or loads.any():  # else every pass was placed as it ran
                self.controller.step(loads, passes=max(1, passes))

        self._in_background(step)

    def place(
        self,
        layer: int,
        counts: np.ndarray,
        slots: np.ndarray,
        cost: CostModel,
        copies: int,
        is_levelled: bool,
    ) -> np.ndarray | None:
        """The slots to serve `counts` [experts] on, or None. This runs on the serving thread."""
        if not self.wait(_PLACING_PATIENCE if self.running_seconds < _PLACING_PATIENCE else 0):
            return None
        self.controller.cost, loads = cost, counts.astype(np.float64)
        placed = self.controller.place(layer, loads, slots, copies, is_levelled)
        self._placed_now[layer] += loads
        return placed

    def end_pass(self, counted: bool) -> None:
        """Begin to learn from what `place` was given in it."""
        loads = self._placed_now
        if not loads.any():
            return
        self._placed_now = np.zeros_like(loads)
        if counted:
            self._placed_before += loads
            self._placed_passes += 1
        self._in_background(lambda: self.controller.learn(loads))

    def wait(self, seconds: float) -> bool:
        """Whether the step is over, after waiting about `seconds` at most."""
        # In slices, so that a pause of the whole process, as for garbage collection, costs one.
        slices = range(math.ceil(seconds / _WAIT_SLICE))
        return any(self._done.wait(_WAIT_SLICE) for _ in slices) or self._done.is_set()

    @property
    def running_seconds(self) -> float:
        return time.monotonic() - self._started

    def take_error(self) -> str | None:
        """Why the work since the last look gave no result, once it is over."""
        error, self._error = self._error, None
        return error

    def _in_background(self, work: Callable[[], None]) -> None:
        """Run `work` after any that is still running."""
        earlier, done = self._done, threading.Event()
        self._done, self._started = done, time.monotonic()

        def run() -> None:
            try:
                earlier.wait()
                work()
            except BaseException as error:
                logger.debug("the policy failed", exc_info=True)
                self._error = f"the policy failed ({type(error).__name__}: {error})"
            finally:
                done.set()

        start_or_run("moe-planner", run)
