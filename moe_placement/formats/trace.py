"""A trace in memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.formats.input_checks import MAX_COUNT, MAX_LAYERS, Guess, check_trace_shape
from moe_placement.formats.recording import Recording


class Trace(NamedTuple):
    """Token counts, and the model's number for each layer if the file gave them."""

    loads: np.ndarray  # [steps, layers, experts]: int64, or float64 if not whole
    layer_ids: list[int] | None
    is_from_ids: bool = False  # so experts that no token chose may be missing from the end
    routing: np.ndarray | None = None  # each token's ids or -1, [tokens, layers, top_k], if known
    reading: str = ""  # how the file was read, in words
    left_out: tuple[str, ...] = ()
    recording: Recording | None = None  # in our own traces, whose `routing` is only a sample
    slot_map: np.ndarray | None = None  # each slot's expert, if the file has that too
    is_by_slot: bool = False  # by the file's word, and not yet summed by a map
    mends: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    rivals: Sequence[Guess] = ()  # other ways to read the file, should there be doubts

    def noting(self, reading: str, *left_out: str) -> Trace:
        joined = ", ".join(filter(None, (self.reading, reading)))
        return self._replace(reading=joined).leaving_out(*left_out)

    def leaving_out(self, *parts: str) -> Trace:
        """Empty `parts` are none."""
        return self._replace(left_out=(*self.left_out, *filter(None, parts)))

    def mended(self, words: str, loads: np.ndarray | None = None) -> Trace:
        """New `loads` may lack the last layer."""
        loads = self.loads if loads is None else loads
        layer_ids = self.layer_ids and self.layer_ids[: loads.shape[1]]
        return self._replace(loads=loads, layer_ids=layer_ids, mends=(*self.mends, words))

    def doubted(self, words: str) -> Trace:
        return self if words in self.doubts else self._replace(doubts=(*self.doubts, words))

    def cleared_of(self, doubt: str) -> Trace:
        return self._replace(doubts=tuple(words for words in self.doubts if words != doubt))

    def with_map(self, slot_map: np.ndarray) -> Trace:
        return self._replace(slot_map=slot_map, is_by_slot=True)

    def totals(self) -> np.ndarray:
        """[layers, experts], of the layers that have any load."""
        totals = self.loads.sum(0)
        return totals[totals.any(1)]

    def widened(self, experts: int) -> Trace:
        check_trace_shape((*self.loads.shape[:2], experts))
        if not (more := experts - self.loads.shape[2]):
            return self
        return self._replace(loads=np.pad(self.loads, [(0, 0), (0, 0), (0, more)]))

    def without_empty_steps(self) -> Trace:
        """Rows of a recorder's buffer that no pass filled are not steps."""
        if (is_filled := self.loads.any((1, 2))).all():
            return self
        empty = f"{np.count_nonzero(~is_filled):,} steps with no counts"
        return self._replace(loads=self.loads[is_filled]).leaving_out(empty)

    def in_words(self) -> str:
        """One line."""
        parts = {"Mended": self.mends, "Left out": self.left_out, "Doubtful": self.doubts}
        remarks = [f"{title}: {'; '.join(each)}" for title, each in parts.items() if each]
        return ". ".join([f"Read as {self.reading}", *remarks])

    def numbered(self, first_layer: int | None) -> list[int]:
        """Each layer's number in the model, counted from `first_layer` if that is given."""
        ids = self.layer_ids or list(range(self.loads.shape[1]))
        return ids if first_layer is None else [i - ids[0] + first_layer for i in ids]


def concatenated(traces: Sequence[Trace]) -> Trace:
    """The first, with the steps of all in turn, and their tokens' ids if all have alike ones."""
    first, experts = traces[0], max(trace.loads.shape[2] for trace in traces)
    check_trace_shape((sum(len(trace.loads) for trace in traces), first.loads.shape[1], experts))
    routings = [trace.routing for trace in traces if trace.routing is not None]
    has_routing = len(routings) == len(traces) and len({each.shape[2] for each in routings}) == 1
    return first._replace(
        loads=np.concatenate([trace.widened(experts).loads for trace in traces]),
        routing=np.concatenate(routings) if has_routing else None,
    )


def checked_trace(counts: ArrayLike, layer_ids: list[int] | None = None) -> Trace:
    """Validate `counts` [steps, layers, experts] or [layers, experts]."""
    try:
        loads = np.asarray(counts)
    except ValueError:
        raise ValueError("the counts are ragged: rows differ in length") from None
    if loads.dtype.kind not in "iuf":
        raise ValueError(f"some count is text, null or otherwise not a number ({loads.dtype})")
    check_trace_shape(loads.shape, np.inf)
    loads = loads if loads.ndim == 3 else loads[None]
    if not (loads.min() >= 0 and float(loads.max()) <= MAX_COUNT):
        step, layer, expert = np.argwhere(~(loads >= 0) | (loads.astype(float) > MAX_COUNT))[0]
        value = loads[step, layer, expert]
        problem = "NaN" if np.isnan(value) else "negative" if value < 0 else "too large"
        raise ValueError(
            f"the count at step {step}, layer {layer}, expert {expert} is {problem} ({value})"
        )
    if loads.max() == 0:
        raise ValueError("every count is zero: no load was recorded")
    if layer_ids is not None:
        check_layer_ids(layer_ids, loads.shape[1])
    whole = loads.dtype.kind != "f" or bool((loads == np.rint(loads)).all())
    return Trace(loads.astype(np.int64 if whole else np.float64, copy=False), layer_ids)


def check_layer_ids(layer_ids: object, layers: int) -> None:
    if not (
        isinstance(layer_ids, list)
        and all(type(number) is int and 0 <= number < MAX_LAYERS for number in layer_ids)
        and len(layer_ids) == len(set(layer_ids)) == layers
    ):
        raise ValueError(f"expected {layers} different layer numbers from 0 to {MAX_LAYERS - 1}")
