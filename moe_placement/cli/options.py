"""What the commands share: checks of their output, progress bars and the layout in words."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

from tabulate import tabulate
from tqdm import tqdm

from moe_placement.placement import Placement


def check_output(output: Path, *sources: Path) -> None:
    """Fail before the long work rather than after it, and never overwrite an input."""
    if not output.parent.is_dir():
        raise ValueError(f"cannot write {output}: the folder {output.parent} does not exist")
    if output.exists() and any(x.exists() and os.path.samefile(output, x) for x in sources):
        raise ValueError(f"the output {output} would overwrite the input")


def progress(total: int, label: str, unit: str) -> tqdm:
    """A bar on standard error that shows only once the work has proved long."""
    pause = 0.2 if sys.stderr.isatty() else 10  # seconds; a log file should not fill with bars
    return tqdm(total=total, desc=label, unit=unit, delay=1 + pause, mininterval=pause, leave=False)


def as_text(table: list[list[str]]) -> str:
    """`table` has a header row. Only the first column is of words."""
    aligned = ["left"] + ["right"] * (len(table[0]) - 1)
    return tabulate(table, "firstrow", disable_numparse=True, colalign=aligned)


def layout_of(placement: Placement) -> dict[str, Any]:
    return {
        "layers": placement.num_layers,
        "experts": placement.num_experts,
        "ranks": placement.num_ranks,
        "slots_per_rank": placement.slots_per_rank,
    }


LAYOUT_TEXT = "{layers} MoE layers, {experts} experts, {ranks} ranks of {slots_per_rank} slots"
