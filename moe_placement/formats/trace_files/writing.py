"""The way out for a layout that no reader knows: a few lines of the user's own Python."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import whole_number
from moe_placement.formats.files import PathLike
from moe_placement.formats.recording import Recording
from moe_placement.formats.trace import check_layer_ids, checked_trace
from moe_placement.formats.trace_files import checks, choices, filler, native
from moe_placement.formats.trace_files.options import ReadOptions

logger = logging.getLogger(__name__)


def write_trace(
    path: PathLike,
    counts: ArrayLike | None = None,
    *,
    ids: ArrayLike | None = None,
    experts: int | None = None,
    layer_ids: Sequence[int] | None = None,
) -> None:
    """Write a trace that every command reads. What looks unlike routing only draws a warning.

    Args:
        counts: whole numbers [steps, layers, experts] or [layers, experts].
        ids: or else each token's experts [tokens, layers, top_k], with -1 for no choice.
        experts: their number, if the last ones never appear.
        layer_ids: the model's number for each layer, dense layers counted.
    """
    if (counts is None) == (ids is None):
        raise ValueError("give either counts or ids")
    if counts is not None:
        trace = checked_trace(counts)
    elif (rows := filler.whole_ids(ids)).ndim == 3:
        as_given = ReadOptions(filler=-1, keep_warm_up=True)
        trace = choices.counted(dict(enumerate(rows.swapaxes(0, 1))), as_given)
    else:
        raise ValueError(f"ids must be [tokens, layers, top_k], got {list(rows.shape)}")
    if trace.loads.dtype != np.int64:
        raise ValueError("counts must be whole numbers: scale shares by their tokens, and round")
    _, layers, width = trace.loads.shape
    trace = trace.widened(width if experts is None else whole_number("experts", experts, width))
    numbers = list(range(layers)) if layer_ids is None else np.asarray(layer_ids).tolist()
    check_layer_ids(numbers, layers)
    for words in (*trace.left_out, *checks.judged(trace, may_act=False).doubts):
        logger.warning("%s: %s", path, words)
    run = Recording(is_from_ids=trace.is_from_ids, is_unnumbered=layer_ids is None)
    with contextlib.closing(native.TraceWriter(path, numbers, trace.loads.shape[2], run)) as file:
        for number, step in enumerate(trace.loads, 1):
            file.append(step, sample=trace.routing if number == len(trace.loads) else None)
