"""The last of the checks: a trace's sizes are the model's, and not its slots'."""

from __future__ import annotations

import numpy as np

from moe_placement.formats.trace import Trace, checked_trace
from moe_placement.formats.trace_files import checks, evidence


def by_expert(trace: Trace) -> Trace:
    """Summed by its `slot_map`, if it has one and is by slot.

    The map is [layers, slots] or [layers, ranks, slots], or [steps, layers, slots] if it changes.
    """
    if trace.slot_map is None:
        return trace
    held, (steps, layers, width), says_slots = trace.slot_map, trace.loads.shape, trace.is_by_slot
    trace = trace._replace(slot_map=None, is_by_slot=False).cleared_of(checks.BY_SLOT)
    if held.size and held.ndim in (2, 3) and held.shape[:2] != (steps, layers):
        held = held.reshape(1, len(held), -1)
    if held.ndim != 3 or held.dtype.kind not in "iuf" or held.shape[1] != layers or not held.size:
        return trace.doubted(f"it may be by slot, but its map is not for {layers} layers")
    slots, experts = held.shape[2], int(held.max()) + 1
    if not (evidence.is_whole(held) and held.min() >= 0 and experts <= slots):
        raise ValueError("its map from slots to experts has numbers that are no expert's")
    if trace.is_from_ids and experts < width < slots:
        trace, width = trace.widened(slots), slots
    held = np.broadcast_to(held.astype(np.int64), (steps, layers, slots))
    if width != slots or (held == np.arange(slots)).all():
        return trace
    if slots == experts:  # so only the load can tell: a map is made to level the ranks
        is_level = evidence.is_level(trace.loads.sum(0))
        would_be_level = evidence.is_level(np.take_along_axis(trace.loads, held, 2).sum(0))
        if would_be_level > is_level or not (says_slots or is_level > would_be_level):
            return trace.noting("by expert, and not by the map's slots" * says_slots)
    by_slot = trace._replace(is_by_slot=True)
    trace = checks.judged(by_slot, checks.running_totals, checks.part_of_the_load)
    loads, routing = np.zeros((steps, layers, experts), trace.loads.dtype), trace.routing
    np.add.at(loads, (*np.indices(held.shape, sparse=True)[:2], held), trace.loads)
    if routing is not None:
        routing = np.where(routing < 0, -1, held[-1][np.arange(layers)[:, None], routing])
    trace = trace._replace(routing=routing, is_by_slot=False, doubts=())
    return trace.mended("counts by slot are summed by the map", loads)


def fitted(trace: Trace, experts: int, top_k: int | None, shared: int, zero: int) -> Trace:
    """To a model of these routed `experts`, after which its `shared` and `zero` ones come."""
    width = trace.loads.shape[2]
    if top_k and 2 * width <= experts and not trace.is_from_ids and checks.is_telling(trace.loads):
        raise ValueError(f"the trace has counts for only {width} of the model's {experts} experts")
    if width <= experts:
        return (
            checks.judged(trace.widened(experts), checks.part_of_the_load)
            if width < experts
            else trace
        )
    routed, others = trace.loads[..., :experts].sum(2), trace.loads[..., experts:].sum(2)
    # Each token goes to every shared expert, and to as many routed ones as any other token.
    are_shared = shared and top_k and np.array_equal(routed * shared, others * top_k)
    if others.any() and not are_shared and width > experts + zero:
        raise ValueError(
            f"the trace has {width} experts, more than the model's {experts}. If it is counted by "
            "slot, it needs the map that was in use"
        )
    routing = trace.routing
    if routing is not None:
        routing = np.where(routing < experts, routing, -1)
        routing = routing[..., (routing >= 0).any((0, 1))]
    kind = "shared" if are_shared else "zero-cost" if others.any() else "unused"
    trace = trace._replace(loads=checked_trace(trace.loads[..., :experts]).loads, routing=routing)
    trace = trace.cleared_of(checks.NOT_ROUTED) if are_shared else trace
    return trace.leaving_out(f"the {kind} experts, from {experts} on")
