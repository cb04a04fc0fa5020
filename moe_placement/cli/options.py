"""What the commands share: the trace and layout arguments, and progress bars."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from tqdm import tqdm

from moe_placement._checks import whole_number
from moe_placement.formats.input_checks import MAX_EXPERTS, MAX_LAYERS, check_trace_shape
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.placement import Placement
from moe_placement.replay import example_trace

_MAX_RANKS = 16_384
_MAX_SLOTS = 2 * MAX_EXPERTS


def add_trace_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("trace", nargs="?", type=Path, help="a file or folder of token counts")
    add("--example", action="store_true", help="use a generated trace instead (8 ranks by default)")
    add("--ranks", type=int, metavar="R", help="number of devices")
    add("--spare-slots", type=int, default=0, metavar="K", help="slots beyond one per expert")
    add("--experts", type=int, metavar="E", help="if the last experts never appear in the trace")
    add("--first-layer", type=int, metavar="N", help="the model's number for the first row")
    add("--seed", type=int, default=0)


def load_trace(args: argparse.Namespace) -> tuple[Trace, list[int], Placement]:
    """The trace's MoE layers, the numbers of all its layers, and the contiguous placement."""
    if args.example == (args.trace is not None):
        raise ValueError("give either a trace or --example")
    if args.ranks is None and not args.example:
        raise ValueError("--ranks is required")
    ranks = whole_number("--ranks", 8 if args.ranks is None else args.ranks, 1)
    whole_number("--spare-slots", args.spare_slots, 0)
    whole_number("--seed", args.seed, 0)
    if ranks > _MAX_RANKS or args.spare_slots > _MAX_SLOTS:
        raise ValueError(f"over the limit of {_MAX_RANKS:,} ranks or {_MAX_SLOTS:,} spare slots")
    if args.first_layer is not None and not 0 <= args.first_layer < MAX_LAYERS:
        raise ValueError(f"--first-layer must be from 0 to {MAX_LAYERS - 1}")

    trace = (
        Trace(example_trace(args.seed), None) if args.example else read_numbered_trace(args.trace)
    )
    loads, numbers = trace.loads, trace.numbered(args.first_layer)
    if args.experts is not None:
        check_trace_shape(
            (*loads.shape[:2], whole_number("--experts", args.experts, loads.shape[2]))
        )
        loads = np.pad(loads, [(0, 0), (0, 0), (0, args.experts - loads.shape[2])])
    # Every token passes every MoE layer, so a layer with no load at all is a dense one.
    routed = loads.any((0, 2))
    moe = Trace(loads if routed.all() else loads[:, routed], np.array(numbers)[routed].tolist())
    return (
        moe,
        numbers,
        Placement.contiguous(int(routed.sum()), loads.shape[2], ranks, args.spare_slots),
    )


def check_output(output: Path, source: Path | None) -> None:
    """Fail before the long work rather than after it, and never overwrite the input."""
    if not output.parent.is_dir():
        raise ValueError(f"cannot write {output}: the folder {output.parent} does not exist")
    if (
        source is not None
        and output.exists()
        and source.exists()
        and os.path.samefile(output, source)
    ):
        raise ValueError(f"the output {output} would overwrite the input")


def progress(total: int, label: str, unit: str) -> tqdm:
    """A bar on standard error that shows only once the work has proved long."""
    pause = 0.2 if sys.stderr.isatty() else 10  # seconds; a log file should not fill with bars
    return tqdm(total=total, desc=label, unit=unit, delay=1 + pause, mininterval=pause, leave=False)


def layout_of(placement: Placement) -> dict[str, int]:
    return {
        "layers": placement.num_layers,
        "experts": placement.num_experts,
        "ranks": placement.num_ranks,
        "slots_per_rank": placement.slots_per_rank,
    }


LAYOUT_TEXT = "{layers} MoE layers, {experts} experts, {ranks} ranks of {slots_per_rank} slots"
