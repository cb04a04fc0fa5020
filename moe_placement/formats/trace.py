"""A trace in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.formats.input_checks import MAX_COUNT, MAX_LAYERS, check_trace_shape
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

    def noting(self, reading: str, *left_out: str) -> Trace:
        joined = ", ".join(filter(None, (self.reading, reading)))
        return self._replace(reading=joined, left_out=(*self.left_out, *left_out))

    def in_words(self) -> str:
        """One line."""
        return f"Read as {self.reading}" + f". Left out: {'; '.join(self.left_out)}" * bool(
            self.left_out
        )

    def numbered(self, first_layer: int | None) -> list[int]:
        """Each layer's number in the model, counted from `first_layer` if that is given."""
        ids = self.layer_ids or list(range(self.loads.shape[1]))
        return ids if first_layer is None else [i - ids[0] + first_layer for i in ids]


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
