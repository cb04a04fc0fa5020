"""What a recording learns of the traffic beside its counts. Both take constant room."""

from __future__ import annotations

import threading

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.formats.recording import BatchSizes, Recording, checked_recording
from moe_placement.formats.run_log import RunInfo, WindowRecord

_MOST_SAMPLED = 2**16


class RunSoFar:
    """A run's Recording, the same whether taken live or from its log.

    Attributes:
        steps: that the run's seconds are for. An engine may count only some of those that it makes.
    """

    def __init__(self, run: RunInfo) -> None:
        self._sizes, self._latest = BatchSizes(), Recording()
        self._run, self.steps = run, 0
        self._other_seconds, self._timed_passes = 0.0, 0

    def add(self, record: WindowRecord) -> None:
        is_an_engines = record.get("timing") == "modelled"
        self.steps += record.get(
            "steps", self._run["interval"] if is_an_engines else record["passes"]
        )
        self._sizes.add(record.get("batch_sizes", ()))
        if "top_k" in record:
            self._latest["top_k"] = record["top_k"]
        if not is_an_engines:  # an engine's prices are only a named GPU's
            self._latest["cost"] = record["cost"] | {"rank_speeds": None}
        if "other_seconds" in record:
            self._other_seconds += record["other_seconds"]
            self._timed_passes += record["passes"]

    def recording(self) -> Recording:
        return checked_recording(self._run.get("recording", {}) | self.changing())

    def changing(self) -> Recording:
        """The fields that change as the run goes on."""
        recording = self._latest.copy()
        if sizes := self._sizes.pairs():
            recording["batch_sizes"] = sizes
        if self._timed_passes:
            recording["other_seconds"] = self._other_seconds / self._timed_passes
        return recording


class TokenSample:
    """The choices of at most `capacity` tokens. Every token so far is equally likely to be one."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._seen = capacity, 0
        self._rng, self._lock = np.random.default_rng(0), threading.Lock()
        self._kept: dict[int, tuple[int, np.ndarray]] = {}  # by place: when it came, and its ids

    def draw(self, tokens: int) -> np.ndarray:
        """[n, 2]: which of the next `tokens` to `keep`, and in which place. It is often none."""
        numbers = self._seen + np.arange(tokens)
        self._seen += tokens
        places = np.where(numbers < self._capacity, numbers, self._rng.integers(numbers + 1))
        chosen = np.flatnonzero(places < self._capacity)
        return np.column_stack([chosen, places[chosen]])

    def keep(self, drawn: np.ndarray, ids: np.ndarray) -> None:
        """`ids` [n, layers, top_k] are those of the tokens last `drawn`. Padding has only -1."""
        with self._lock:
            for (token, place), row in zip(drawn.tolist(), ids, strict=True):
                if row.max() >= 0:
                    self._kept[place] = (self._seen << 32) + token, row.astype(np.int32)

    def ids(self) -> np.ndarray | None:
        """[tokens, layers, top_k], in the order in which they came. Any thread may ask."""
        with self._lock:
            kept = sorted(self._kept.values(), key=lambda each: each[0])
        return np.stack([row for _, row in kept]) if kept else None


def sample_for(trace: object, tokens: int) -> TokenSample | None:
    """For the arguments `trace` and `trace_tokens`."""
    if not whole_number("trace_tokens", tokens, 0):
        return None
    if trace is None:
        raise ValueError("trace_tokens keeps its sample in the trace, so it needs trace=")
    if tokens > _MOST_SAMPLED:
        raise ValueError(f"trace_tokens may be at most {_MOST_SAMPLED:,}, got {tokens:,}")
    return TokenSample(tokens)
