"""A thread that answers roll calls while the script is doing something else.

That is how a quiet rank is told from a dead one. If it may, the thread also lends this rank's
experts, so that a request which reaches only one rank is served.
"""

from __future__ import annotations

import logging
import os
import threading
import time
from collections.abc import Sequence
from typing import Protocol

from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.coordinator.roll_call import Answer, Intent, Verdict
from moe_placement.runtime.device.timing import on_device

logger = logging.getLogger(__name__)

# Ranks that run in step should stay in step when one is a little late. So until some rank has had
# to lend, a rank is quiet this many seconds before it answers, and as long again before it lends.
_GRACE = 0.5
# Seconds between answers: at first, and after a second of quiet. A request waits about one of them.
_SHORT_PAUSE, _LONG_PAUSE = 0.01, 0.05
# A roll call costs each rank a message for each other rank, so many ranks call it less often.
_PAUSE_PER_RANK = 0.001
_STOP_SECONDS = 5.0
_EXIT_SECONDS = 1.0  # for a script to end in its own way. The whole job waits for it


class Speaker(Protocol):
    """The coordinator, as the heartbeat needs it."""

    timeout: float

    @property
    def why_finished(self) -> str | None: ...

    @property
    def failure(self) -> str | None: ...

    def hang_up(self) -> None: ...

    def answer_for_script(self, lends: bool) -> Verdict | None: ...

    def finish(self, reason: str) -> None: ...

    def stop(self) -> None: ...


class Heartbeat:
    """Decides only when to answer, and whether to offer to lend."""

    def __init__(self, coordinator: Speaker, world: World) -> None:
        self._coordinator, self._device, self._ranks = coordinator, world.device, world.size
        self._last_step = time.monotonic()
        self._has_been_offered = False  # whether any rank's heartbeat has ever offered to lend
        self._last_step_was_lent = False
        self._wanted_since: float | None = None  # when another rank's pass began to wait
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="moe-heartbeat", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Python must not exit while the thread is inside a collective, so this waits for it."""
        self._stopped.set()
        self._thread.join(_STOP_SECONDS)

    def note_answers(self, answers: Sequence[Answer]) -> None:
        if any(each.intent is Intent.AWAY and each.lends for each in answers):
            self._has_been_offered = True
        if any(each.intent is Intent.OWN_PASS for each in answers):
            self._wanted_since = self._wanted_since or time.monotonic()
        else:
            self._wanted_since = None

    def note_step(self, was_lent: bool) -> None:
        """The ranks have just finished something together."""
        self._last_step, self._last_step_was_lent = time.monotonic(), was_lent
        self._wanted_since = None

    def _run(self) -> None:
        coordinator, verdict = self._coordinator, None
        try:
            with on_device(self._device):
                while not coordinator.why_finished:
                    # After a pass that was lent, the next may follow at once.
                    if self._stopped.wait(0 if verdict is Verdict.LEND else self._pause()):
                        return
                    verdict = (
                        coordinator.answer_for_script(self._lends()) if self._is_due() else None
                    )
        except Exception as error:
            coordinator.finish(f"its heartbeat failed ({error!r})")
            logger.error("serving has stopped: %s", error, exc_info=type(error) is not RankError)
        if coordinator.failure:
            coordinator.hang_up()
        if int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)) > 0:
            self._make_way_for_a_restart()

    def _make_way_for_a_restart(self) -> None:
        """torchrun restarts a node only when a process on it fails. A server may never do so."""
        if not self._stopped.wait(_EXIT_SECONDS):
            logger.error("this rank can no longer serve, and exits so that torchrun restarts it")
            self._coordinator.stop()
            os._exit(1)

    @property
    def _grace(self) -> float:
        return min(_GRACE, self._coordinator.timeout / 8)

    def _pause(self) -> float:
        if self._has_been_offered and time.monotonic() - self._last_step < 1:
            return _SHORT_PAUSE
        return min(max(_LONG_PAUSE, _PAUSE_PER_RANK * self._ranks), self._grace)

    def _is_due(self) -> bool:
        least = _SHORT_PAUSE if self._has_been_offered else self._grace
        return self._last_step_was_lent or time.monotonic() - self._last_step >= least

    def _lends(self) -> bool:
        since = self._wanted_since
        has_waited = since is not None and time.monotonic() - since >= self._grace
        return self._has_been_offered or has_waited
