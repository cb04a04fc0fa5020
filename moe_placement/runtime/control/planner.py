"""Running the controller off the serving thread. Only the leading process has one."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque

import numpy as np

from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.runtime.ranks.threads import start_or_run

logger = logging.getLogger(__name__)

_RECENT_WINDOWS = 32
_WAIT_SLICE = 0.01  # seconds


class Planner:
    """Windows that close while a step is running are merged into the next one.

    Attributes:
        backlog: counts [layers, experts] that the controller has not seen, over `backlog_passes`.
        recent: the last few windows' counts.
    """

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        placement = controller.placement
        self.backlog = np.zeros((placement.num_layers, placement.num_experts))
        self.backlog_passes = 0
        self.recent: deque[np.ndarray] = deque(maxlen=_RECENT_WINDOWS)
        self._done, self._started = threading.Event(), 0.0
        self._done.set()
        self._error: str | None = None

    def add(self, loads: np.ndarray, passes: int) -> None:
        self.backlog = self.backlog + loads
        self.backlog_passes += passes
        self.recent.append(loads)

    def start(self, placement: Placement, cost: CostModel) -> None:
        """Begin a step on the backlog. The previous step must be over."""
        self.controller.placement, self.controller.cost = placement, cost
        arguments = self.backlog, max(1, self.backlog_passes)
        self.backlog, self.backlog_passes = np.zeros_like(self.backlog), 0
        self._error, self._started = None, time.monotonic()
        self._done.clear()
        start_or_run("moe-planner", lambda: self._step(*arguments))

    def wait(self, seconds: float) -> bool:
        """Whether the step is over, after waiting about `seconds` at most."""
        # In slices, so that a pause of the whole process, as for garbage collection, costs one.
        slices = range(math.ceil(seconds / _WAIT_SLICE))
        return any(self._done.wait(_WAIT_SLICE) for _ in slices) or self._done.is_set()

    @property
    def running_seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def error(self) -> str | None:
        """Why the last step gave no placement."""
        return self._error

    def _step(self, loads: np.ndarray, passes: int) -> None:
        try:
            self.controller.step(loads, passes=passes)
        except BaseException as error:
            logger.debug("the policy failed", exc_info=True)
            self._error = f"the policy failed ({type(error).__name__}: {error})"
        finally:
            self._done.set()
