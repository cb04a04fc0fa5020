"""Noticing that the script has finished with torch.distributed, while the groups still work.

A script ends by exiting, or by destroying its process groups first. Python and PyTorch offer no
hook that tells a clean end from a failure, or that comes before a group's end. So `sys.exit` and
`ProcessGroup.shutdown` are wrapped for as long as anything listens here.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch.distributed as dist


class _Listener(NamedTuple):
    on_end: Callable[[bool], None]
    uses: Callable[[Any], bool]
    process: int  # a forked child inherits listeners that are not its own


class _Exit(SystemExit):
    """Tells an exit that ends the script from one that is caught, as argparse's may be.

    Python reads the code of the first kind after the script's last frame has gone.
    """

    has_failed_the_script = False

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "code" and sys._getframe().f_back is None:
            _Exit.has_failed_the_script = value not in (None, 0)
        return value


class _ScriptEnd:
    def __init__(self) -> None:
        self._listeners: list[_Listener] = []
        self._wrappers = contextlib.ExitStack()

    def listen(
        self, on_end: Callable[[bool], None], uses: Callable[[Any], bool]
    ) -> Callable[[], None]:
        """Call `on_end(is_clean)` once: at exit, or before a group that it `uses` is shut down.

        The result cancels that. Until then `on_end` is kept alive, with all that it refers to.
        """
        if not self._listeners:
            self._wrap()
        listener = _Listener(on_end, uses, os.getpid())
        self._listeners.append(listener)
        return lambda: self._forget(listener)

    def _wrap(self) -> None:
        exit, shutdown = sys.exit, getattr(dist.ProcessGroup, "shutdown", None)

        def noting_exit(status: Any = None, /) -> NoReturn:
            try:
                exit(status)
            except SystemExit as error:
                if threading.current_thread() is not threading.main_thread():
                    raise
                leaving = _Exit(*error.args)
            raise leaving

        def noting_shutdown(group: Any) -> None:
            if any(listener.uses(group) for listener in self._listeners):
                self._end(is_clean=not _is_failure(sys.exc_info()[1]))
            if shutdown:
                shutdown(group)

        self._replace(sys, "exit", noting_exit)
        if shutdown:  # from PyTorch 2.7
            self._replace(dist.ProcessGroup, "shutdown", noting_shutdown)
        atexit.register(self._at_exit)
        self._wrappers.callback(atexit.unregister, self._at_exit)

    def _replace(self, owner: Any, name: str, value: Any) -> None:
        self._wrappers.callback(setattr, owner, name, vars(owner)[name])
        setattr(owner, name, value)

    def _at_exit(self) -> None:
        self._end(is_clean=not (_Exit.has_failed_the_script or _has_uncaught_exception()))

    def _end(self, is_clean: bool) -> None:
        for listener in self._listeners[::-1]:
            self._forget(listener)
            if listener.process == os.getpid():
                listener.on_end(is_clean)

    def _forget(self, listener: _Listener) -> None:
        self._listeners = [each for each in self._listeners if each is not listener]
        if not self._listeners:
            self._wrappers.close()


def _has_uncaught_exception() -> bool:
    """Consoles and test runners set `last_value` too, but catch their exceptions further in."""
    error = getattr(sys, "last_value", None)
    if error is None:
        return False
    return error.__traceback__ is None or error.__traceback__.tb_frame.f_back is None


def _is_failure(error: BaseException | None) -> bool:
    return error.code not in (None, 0) if isinstance(error, SystemExit) else error is not None


at_script_end = _ScriptEnd().listen
