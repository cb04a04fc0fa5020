"""Work beside the serving thread."""

from __future__ import annotations

import threading
from collections.abc import Callable


def start_or_run(
    name: str, work: Callable[[], None], daemon: bool = True
) -> threading.Thread | None:
    """Start `work` in a thread, which cannot keep the process alive if it is a `daemon`.

    A rank goes on serving while Python exits, when no thread can be started. Then it runs here.
    """
    thread = threading.Thread(target=work, name=name, daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        work()
        return None
    return thread
