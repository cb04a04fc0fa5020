"""Compile the planner ahead of time, as when building a container image."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from moe_placement._support.kernel_cache import writable_folder
from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.planning.best_fixed import best_fixed_layer
from moe_placement.routing.routes import compile_routing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The result goes into the package's folder, or into NUMBA_CACHE_DIR if set."


def run(args: argparse.Namespace) -> dict[str, Any]:
    if (folder := writable_folder()) is None:
        raise OSError("no folder can be written to: set NUMBA_CACHE_DIR to one that can")
    placement, loads = Placement.contiguous(1, 4, 2, 2), np.array([[9.0, 5, 2, 1]])
    Controller(placement, CostModel(1, 1)).step(loads)
    best_fixed_layer(loads, placement.slots[0], 0)
    compile_routing()
    return {"folder": str(folder)}


def describe(result: dict[str, Any]) -> str:
    return f"The planner is compiled, and kept in {result['folder']}"
