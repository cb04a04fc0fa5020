"""From the experts that single tokens chose, to counts in steps."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping

import numpy as np

from moe_placement.formats.input_checks import MAX_EXPERTS, check_trace_shape
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files.options import DEFAULT_STEP_TOKENS, ReadOptions

logger = logging.getLogger(__name__)

# The names that people give to a token's choices, in the form that `plain` gives.
NAMES_OF_IDS = re.compile(
    r"(prompt)?routedexperts?(ids?)?|top_?k(experts?)?(ids?|idx|index|indices)?"
    r"|(selected|chosen)experts?(ids?)?|expert(ids|indices)"
)


def plain(name: object) -> str:
    """A key or a column's name, without its case and separators."""
    return re.sub(r"[\s_#\ufeff-]", "", str(name).lower())


def whole_ids(values: object) -> np.ndarray:
    """`values` as an array of expert ids, in which -1 stands for no choice."""
    try:
        ids = np.asarray(values)
    except ValueError:
        raise ValueError("the expert ids are ragged: tokens differ in their top-k") from None
    if ids.dtype.kind not in "iuf" or (ids.dtype.kind == "f" and (ids != np.rint(ids)).any()):
        raise ValueError("expert ids must be whole numbers")
    if ids.size and not -1 <= ids.min() <= ids.max() < MAX_EXPERTS:
        worst = ids.min() if ids.min() < -1 else ids.max()
        raise ValueError(f"expert ids must be from 0 to {MAX_EXPERTS - 1:,}, or -1; got {worst}")
    return ids.astype(np.int32) if ids.dtype.kind != "i" else ids


def counted(
    ids: Mapping[int, np.ndarray],
    options: ReadOptions,
    steps: Mapping[int, np.ndarray] | None = None,
    experts: int = 0,
) -> Trace:
    """Count `ids`, which has an array [tokens, top_k] for each layer's number.

    `steps` gives each token's step [tokens] if the file does. `experts` is their number, if known.
    """
    if not any(each.size for each in ids.values()):
        raise ValueError("no token's choices were recorded")
    layers = sorted(ids)
    if steps is None or options.step_tokens:
        size = options.step_tokens or DEFAULT_STEP_TOKENS
        steps = {layer: np.arange(len(ids[layer])) // size for layer in layers}
        lengths = {len(each) for each in ids.values()}
        if len(lengths) > 1:
            logger.warning(
                "layers have from %d to %d tokens, so their steps may not line up",
                min(lengths),
                max(lengths),
            )
    numbers = np.unique(np.concatenate([np.unique(each) for each in steps.values()]))
    experts = max(experts, 1 + max(int(each.max(initial=0)) for each in ids.values()))
    check_trace_shape((len(numbers), len(layers), experts))
    loads = np.zeros((len(numbers), len(layers), experts), dtype=np.int64)
    shape, *others = {each.shape for each in ids.values()}
    routing = None if others else np.empty((shape[0], len(layers), shape[1]), np.int32)
    for row, layer in enumerate(layers):
        chosen = ids[layer]
        is_real = chosen >= 0
        if chosen.shape[1] > 1:  # engines leave zeros for dense layers, and for tokens not computed
            is_real &= chosen.any(1, keepdims=True)
        if routing is not None:
            routing[:, row] = np.where(is_real, chosen, -1)
        places = np.searchsorted(numbers, steps[layer])[:, None] * experts + chosen
        loads[:, row] = np.bincount(places[is_real], minlength=len(numbers) * experts).reshape(
            -1, experts
        )
    return checked_trace(loads, layers)._replace(is_from_ids=True, routing=routing)
