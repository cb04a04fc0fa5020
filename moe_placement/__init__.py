"""Live expert placement for Mixture-of-Experts inference that knows what a copy costs."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.timing import hardware as hardware

if TYPE_CHECKING:
    from moe_placement.controller import Controller
    from moe_placement.formats import read_trace, write_trace
    from moe_placement.runtime import ExpertsAdapter, attach, watch

__all__ = [
    "Controller",
    "CostModel",
    "ExpertsAdapter",
    "Placement",
    "attach",
    "read_trace",
    "watch",
    "write_trace",
]

# Loaded on first use, so that planning never imports torch, nor an engine's plugin Numba.
_LAZY = {
    "Controller": "controller",
    "ExpertsAdapter": "runtime",
    "attach": "runtime",
    "read_trace": "formats",
    "watch": "runtime",
    "write_trace": "formats",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
