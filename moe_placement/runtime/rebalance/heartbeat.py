"""A thread that answers roll calls while the script is doing something else.

That is how a quiet rank is told from a dead one. If it may, the thread also lends this rank's
experts, so that a request which reaches only one rank is served.
"""

from __future__ import annotations

import logging
import os
import threading
import time

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.timing import on_device
from moe_placement.runtime.comm.world import RankError, Step
from moe_placement.runtime.rebalance.passes import Passes

logger = logging.getLogger(__name__)

# Ranks that run in step should stay in step when one is a little late. So until some rank has had
# to lend, a rank is quiet this many seconds before it answers, and as long again before it lends.
_GRACE = 0.5
# Seconds between answers: at first, and after a second of quiet. A request waits about one of them.
_SHORT_PAUSE, _LONG_PAUSE = 0.01, 0.05
# A roll call costs each rank a message for each other rank, so many ranks call it less often.
_PAUSE_PER_RANK = 0.001
_STOP_SECONDS = 5.0


class Heartbeat:
    def __init__(self, world: ProcessWorld, passes: Passes, may_lend: bool) -> None:
        self._world, self._passes, self._may_lend = world, passes, may_lend
        self._grace = min(_GRACE, world.timeout / 8)
        self._wanted_since: float | None = None  # when another rank's pass began to wait
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="moe-heartbeat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Python must not exit while the thread is inside a collective, so this waits for it."""
        self._stopped.set()
        self._thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        has_lent = False
        try:
            with on_device(self._world.device):
                while not self._world.is_broken:
                    if self._stopped.wait(0 if has_lent else self._pause()):
                        return
                    has_lent = self._answer_if_quiet()
        except Exception as error:
            self._world.mark_broken(f"it failed while standing by ({error!r})")
            logger.error("serving has stopped: %s", error, exc_info=type(error) is not RankError)
        if self._world.is_broken and int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)) > 0:
            self._make_way_for_a_restart()

    def _make_way_for_a_restart(self) -> None:
        """torchrun restarts a node only when a process on it fails. A server may never do so."""
        if not self._stopped.wait(_STOP_SECONDS):  # time for the script to end in its own way
            logger.error("this rank can no longer serve, and exits so that torchrun restarts it")
            os._exit(1)

    def _pause(self) -> float:
        if self._world.has_been_lent and self._quiet_seconds() < 1:
            return _SHORT_PAUSE
        return min(max(_LONG_PAUSE, _PAUSE_PER_RANK * self._world.size), self._grace)

    def _quiet_seconds(self) -> float:
        return time.monotonic() - self._passes.turns.last_contact

    def _answer_if_quiet(self) -> bool:
        """Returns whether a pass was lent, after which the next may follow at once."""
        turns, world = self._passes.turns, self._world
        least = _SHORT_PAUSE if world.has_been_lent else self._grace
        if not turns.take_if_free():
            return False
        try:
            if world.is_broken:
                return False
            if self._quiet_seconds() < least and not self._passes.last_was_lent:
                self._wanted_since = None
                return False
            step = Step.LENDING if self._is_ready_to_lend() else Step.AWAY
            steps = self._passes.answer_roll_call(step)
            if Step.OWN_PASS not in steps:
                self._wanted_since = None
                return False
            self._wanted_since = self._wanted_since or time.monotonic()
            return Step.AWAY not in steps
        finally:
            turns.lock.release()

    def _is_ready_to_lend(self) -> bool:
        since = self._wanted_since
        has_waited = since is not None and time.monotonic() - since >= self._grace
        return self._may_lend and (self._world.has_been_lent or has_waited)
