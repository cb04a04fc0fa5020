"""Keeping other threads' requests out of the layers while their experts are taken away."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import StandIn, set_own_attribute

_POLL_SECONDS = 0.005


@contextlib.contextmanager
def requests_held(model: nn.Module, layers: Sequence[MoeLayer], timeout: float) -> Iterator[None]:
    """Stop each request at its next MoE layer. It goes on with whatever method is there after."""
    opened, held = threading.Event(), set[int]()

    def gate_for(layer: MoeLayer) -> StandIn:
        def wait_and_call(*args: Any, **kwargs: Any) -> Any:
            held.add(threading.get_ident())
            opened.wait()
            return getattr(layer.module, layer.method)(*args, **kwargs)

        return StandIn(wait_and_call, vars(layer.module).get(layer.method))

    gates = {layer: gate_for(layer) for layer in layers}
    try:
        for layer, gate in gates.items():
            vars(layer.module)[layer.method] = gate
        deadline, methods = time.monotonic() + timeout, {layer.method for layer in layers}
        while _threads_inside(model, methods) - held:
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"another thread has been inside the model for {timeout:g} s, and might still "
                    "read the experts: stop the requests, and attach again"
                )
            time.sleep(_POLL_SECONDS)
        yield
    finally:
        for layer, gate in gates.items():
            if vars(layer.module).get(layer.method) is gate:
                set_own_attribute(layer.module, layer.method, gate.previous)
        opened.set()


def _threads_inside(model: nn.Module, methods: set[str]) -> set[int]:
    """Those that entered before the gates were there left no trace but their stacks."""
    modules, names = {id(each) for each in model.modules()}, {"forward", "_call_impl", *methods}
    return {
        thread
        for thread, innermost in sys._current_frames().items()
        if thread != threading.get_ident()
        for frame, _ in traceback.walk_stack(innermost)
        if frame.f_code.co_name in names and frame.f_code.co_argcount
        if id(frame.f_locals.get(frame.f_code.co_varnames[0])) in modules
    }
