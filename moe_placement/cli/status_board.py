"""Carrying a runtime's status and metrics from the model's process to those that speak HTTP.

They go through a file, so that a probe is answered at once even if the model's process is frozen.
"""

from __future__ import annotations

import json
import logging
import os
import signal
import time
from collections.abc import Callable
from pathlib import Path

from moe_placement.records.errors import ErrorLog
from moe_placement.records.status import Status

logger = logging.getLogger(__name__)

_POST_EVERY, _STALE = 0.2, 10.0  # seconds


class StatusBoard:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "status.json"

    def post(self, status: Status, metrics: str | None) -> None:
        draft = self._path.with_suffix(".draft")
        draft.write_text(json.dumps([*status, metrics, time.monotonic()]))
        draft.replace(self._path)

    def read(self) -> tuple[Status | None, str | None]:
        """The status, unless the model's process has fallen silent; and the last metrics."""
        try:
            state, reason, metrics, posted = json.loads(self._path.read_text())
        except OSError:
            return None, None
        is_current = state == "finished" or time.monotonic() - posted < _STALE
        return Status(state, reason) if is_current else None, metrics

    def keep_posted(self, status: Callable[[], Status], metrics: Callable[[], str | None]) -> None:
        """Until the runtime has finished. Then this process stops, and the server with it."""
        errors = ErrorLog()
        while True:
            now = status()
            with errors.surviving("posting the status"):
                self.post(now, metrics())
            if now.state == "finished":
                break
            time.sleep(_POST_EVERY)
        logger.warning("the model's process is stopping: %s", now.reason)
        os.kill(os.getpid(), signal.SIGTERM)
