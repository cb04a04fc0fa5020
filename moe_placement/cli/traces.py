"""The traces that a command is given, as one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from moe_placement.formats.input_checks import check_trace_shape
from moe_placement.formats.recording import BatchSizes, Recording
from moe_placement.formats.trace import Trace, concatenated
from moe_placement.formats.trace_files.detection import read_numbered_trace, read_parts
from moe_placement.formats.trace_files.native import is_native
from moe_placement.formats.trace_files.options import ReadOptions


def read_all(paths: Sequence[Path], options: ReadOptions, notes: list[str]) -> Trace:
    """Those of a job's several ranks are summed. Any others follow one another. Adds to `notes`.

    Other tools' files whose names differ only in numbers are read as their folder would be.
    """
    if len(paths) == 1:
        return read_numbered_trace(paths[0], options)
    are_numbered = len({re.sub(r"\d+", "#", str(path)) for path in paths}) == 1
    if are_numbered and all(path.is_file() and not is_native(path) for path in paths):
        return read_parts(paths[0].with_name(re.sub(r"\d+", "*", paths[0].name)), [*paths], options)
    traces = [read_numbered_trace(path, options) for path in paths]
    notes += [f"{path}: {trace.in_words()}" for path, trace in zip(paths, traces, strict=True)]
    traces = _lined_up(paths, traces)
    ranks = [(trace.recording or {}).get("rank") for trace in traces]
    if None in ranks or len(set(ranks)) == 1:
        notes.append(f"The {len(traces)} traces follow one another, in the order given")
        return _joined(traces)
    if len(set(ranks)) < len(ranks):
        raise ValueError(
            "the traces are of several ranks and of several runs: give those of one run"
        )
    if all(np.array_equal(trace.loads, traces[0].loads) for trace in traces):
        notes.append("The ranks counted the same tokens, so they are counted once")
        return traces[0]
    notes.append(f"The traces are of {len(traces)} ranks, so they are summed step by step")
    return _summed(traces)


def within(trace: Trace, text: str, notes: list[str]) -> Trace:
    """The steps that `text` names: A-B includes B, and A:B does not. Either end may be left out."""
    match, steps = re.fullmatch(r"\s*(\d{0,9})\s*([-:]?)\s*(\d{0,9})\s*", text), len(trace.loads)
    if not match or not (match[1] or match[3]) or (match[3] and not match[2]):
        raise ValueError(f"--steps must be like 100-199, 100:200 or 100-; got {text!r}")
    first = int(match[1] or 0)
    end = int(match[3]) + (match[2] == "-") if match[3] else steps if match[2] else first + 1
    if not first < end <= steps:
        raise ValueError(f"--steps is {text}, but the trace has the steps 0-{steps - 1}")
    if not (loads := trace.loads[first:end]).any():
        raise ValueError(f"the steps {first}-{end - 1} have no counts")
    routing = trace.routing
    if routing is not None:  # tokens are in the order of their steps
        so_far = np.append(0, trace.loads.sum((1, 2)).cumsum())
        start, stop = np.rint(so_far[[first, end]] / so_far[-1] * len(routing)).astype(int)
        routing = routing[start:stop] if stop > start else None
    notes.append(f"Only the steps {first}-{end - 1} of {steps:,} are used")
    return trace._replace(loads=loads, routing=routing)


def _lined_up(paths: Sequence[Path], traces: list[Trace]) -> list[Trace]:
    """With the same experts. A file of ids does not show those after its highest."""
    first, experts = traces[0], max(trace.loads.shape[2] for trace in traces)
    for path, trace in zip(paths, traces, strict=True):
        _, layers, own = trace.loads.shape
        if layers != first.loads.shape[1] or (own < experts and not trace.is_from_ids):
            raise ValueError(
                f"the traces are not of one model: {path} has {layers} layers of {own} experts, "
                f"but the first has {first.loads.shape[1]} layers, and the widest {experts} experts"
            )
        if trace.layer_ids and first.layer_ids and trace.layer_ids != first.layer_ids:
            raise ValueError(f"{path} is of other layers than {paths[0]}")
    check_trace_shape((sum(len(trace.loads) for trace in traces), layers, experts))
    return [trace.widened(experts)._replace(reading="") for trace in traces]


def _joined(traces: list[Trace]) -> Trace:
    whole = concatenated(traces)
    return Trace(
        whole.loads,
        next((trace.layer_ids for trace in traces if trace.layer_ids), None),
        all(trace.is_from_ids for trace in traces),
        whole.routing,
        recording=_recording(traces, 1) if any(x.recording is not None for x in traces) else None,
        is_by_slot=all(trace.is_by_slot for trace in traces),
        doubts=tuple(dict.fromkeys(words for trace in traces for words in trace.doubts)),
    )


def _summed(traces: list[Trace]) -> Trace:
    loads = np.zeros((max(len(trace.loads) for trace in traces), *traces[0].loads.shape[1:]), int)
    for trace in traces:
        loads[: len(trace.loads)] += trace.loads
    recording = _recording(traces, len(traces)) | {"is_data_parallel": True}
    return traces[0]._replace(loads=loads, recording=recording)


def _recording(traces: list[Trace], side_by_side: int) -> Recording:
    """With the batch sizes of all. A pass is made of so many traces' `side_by_side`."""
    recording, sizes = Recording(), BatchSizes()
    for each in (trace.recording or Recording() for trace in traces):
        recording |= each
        sizes.add((side_by_side * size, passes) for size, passes in each.get("batch_sizes", ()))
    return recording | {"batch_sizes": sizes.pairs()}
