"""From the experts that single tokens chose, to counts in steps."""

from __future__ import annotations

import numpy as np

from moe_placement.formats.input_checks import check_trace_shape
from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import evidence
from moe_placement.formats.trace_files.filler import (
    Layers,
    require_no_doubtful_filler,
    warm_up_tokens,
    whole_ids,
    without_filler,
    without_shared,
)
from moe_placement.formats.trace_files.options import DEFAULT_STEP_TOKENS, ReadOptions


def counted(
    ids: Layers, options: ReadOptions, steps: Layers | None = None, experts: int = 0
) -> Trace:
    """Count `ids`, which come from `whole_ids`.

    `steps` gives each token's step [tokens] if the file does. `experts` is their number, if known.
    """
    if not any((each >= 0).any() for each in ids.values()):
        raise ValueError("no token's choices were recorded")
    ids, left_out = without_filler(dict(sorted(ids.items())))
    if options.filler != -1:
        ids, shared = without_shared(ids)
        left_out += shared
    if options.filler is None:
        require_no_doubtful_filler(ids)
    if not options.keep_warm_up and (dummies := _warm_up(ids)):
        ids = {layer: each[~dummies[layer]] for layer, each in ids.items()}
        steps = steps and {layer: each[~dummies[layer]] for layer, each in steps.items()}
        most = max(dummies.values(), key=np.sum)
        left_out.append(
            f"{most.sum():,} warm-up tokens of {len(most):,}, which all chose alike "
            "(--keep-warm-up keeps them)"
        )

    in_steps = "in the file's own steps"
    if steps is None or options.step_tokens:
        size = options.step_tokens or DEFAULT_STEP_TOKENS
        steps = {layer: np.arange(len(each)) // size for layer, each in ids.items()}
        in_steps = f"in steps of {size:,} tokens"
    numbers = np.unique(np.concatenate([np.unique(each) for each in steps.values()]))
    experts = max(experts, 1 + max(int(each.max(initial=0)) for each in ids.values()))
    check_trace_shape((len(numbers), len(ids), experts))
    loads = np.zeros((len(numbers), len(ids), experts), dtype=np.int64)
    for row, (layer, chosen) in enumerate(ids.items()):
        places = np.searchsorted(numbers, steps[layer])[:, None] * experts + chosen
        counts = np.bincount(places[chosen >= 0], minlength=len(numbers) * experts)
        loads[:, row] = counts.reshape(-1, experts)
    trace = checked_trace(loads, list(ids))._replace(is_from_ids=True, routing=_stacked(ids))
    return trace.noting(f"tokens' choices, {in_steps}", *left_out)


def with_routing(trace: Trace, ids: np.ndarray, options: ReadOptions) -> Trace:
    """`trace` has counted `ids` [tokens, layers, top_k] already, in steps of the file's own."""
    ids = ids[..., (ids >= 0).any((0, 1))]
    if options.step_tokens:
        recut = counted(dict(enumerate(ids.swapaxes(0, 1))), options, None, trace.loads.shape[2])
        trace = trace._replace(loads=recut.loads).noting(recut.reading, *recut.left_out)
    return trace._replace(routing=ids, is_from_ids=True)


def holds_ids(array: np.ndarray) -> bool:
    """Whether the content of `array` [..., top_k] proves that."""
    if array.ndim < 2 or array.shape[-1] > evidence.MOST_TOP_K or evidence.sums_are_equal(array):
        return False
    try:
        ids = cleaned(whole_ids(array))
    except ValueError:
        return False
    if array.shape[-1] == 1:  # no model has one expert, but many choose one
        are_counts = evidence.sums_are_equal(flat := array[..., 0])
        return (
            array.ndim > 2
            and len(array) > 1
            and not (are_counts or evidence.orders_with_equal_sums(flat))
        )
    # The layers may be on any axis, so all rows are also judged as one layer's.
    rows = ids.reshape(-1, 1, ids.shape[-1])
    return evidence.proves_ids(rows) or (array.ndim > 2 and evidence.proves_ids(ids))


def cleaned(ids: np.ndarray) -> np.ndarray:
    """`ids` [..., top_k] as [tokens, layers, top_k], without filler."""
    ids = ids[:, None] if ids.ndim == 2 else ids.reshape(-1, *ids.shape[-2:])
    if ids.shape[2] == 1:
        return ids
    return without_filler({0: ids.reshape(-1, ids.shape[2])})[0][0].reshape(ids.shape)


def _warm_up(ids: Layers) -> Layers:
    """For each layer, which tokens are dummies. It is empty if none is."""
    if (routing := _stacked(ids)) is not None:
        found = dict.fromkeys(ids, warm_up_tokens(routing))
    else:
        found = {layer: warm_up_tokens(each[:, None]) for layer, each in ids.items()}
    return found if any(each.any() for each in found.values()) else {}


def _stacked(ids: Layers) -> np.ndarray | None:
    """[tokens, layers, top_k], if all layers have the same tokens."""
    is_aligned = len({each.shape for each in ids.values()}) == 1
    return np.stack(list(ids.values()), 1) if is_aligned else None
