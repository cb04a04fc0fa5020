"""Cutting a trace into batches of given sizes, as a server would have formed them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

# A batch of up to this many tokens is decode: a token from each request. A larger one is prefill,
# of requests that are this long.
REQUEST_TOKENS = 256
_LEAST_PASSES, _LEAST_WINDOWS = 16, 24
_MOST_TOKENS, _MOST_PASSES = 2**20, 1024


def parse_sizes(text: str) -> list[int]:
    """The tokens of successive passes. "32x15,4096" means 15 passes of 32, then one of 4,096."""
    parts = [re.fullmatch(r"\s*(\d{1,7})(?:\s*x\s*(\d{1,4}))?\s*", x) for x in text.split(",")]
    pairs = [(int(part[1]), int(part[2] or 1)) for part in parts if part]
    if not all(parts) or not all(0 < size <= _MOST_TOKENS and times for size, times in pairs):
        raise ValueError(f"--batch-size must be like 16, or 32x15,4096 for a mix; got {text!r}")
    if sum(times for _, times in pairs) > _MOST_PASSES:
        raise ValueError(f"--batch-size may mix at most {_MOST_PASSES:,} passes")
    return [size for size, times in pairs for _ in range(times)]


@dataclass(frozen=True)
class Batches:
    """Windows of passes that go through a trace once. Iterating gives [passes, layers, experts].

    Attributes:
        loads: the trace's counts, [steps, layers, experts].
        routing: its tokens' ids [tokens, layers, top_k], if it has them. Otherwise each batch is
            drawn from a step's shares, as if its tokens chose independently.
    """

    sizes: list[int]
    loads: np.ndarray
    routing: np.ndarray | None
    top_k: int
    seed: int

    @property
    def window_sizes(self) -> np.ndarray:
        """The tokens of each pass in a window, which holds the mix a whole number of times."""
        return np.tile(self.sizes, -(-_LEAST_PASSES // len(self.sizes)))

    def __len__(self) -> int:
        return _LEAST_WINDOWS if self.routing is not None else max(_LEAST_WINDOWS, len(self.loads))

    def __iter__(self) -> Iterator[np.ndarray]:
        rng, sizes = np.random.default_rng(self.seed), self.window_sizes
        for window in range(len(self)):
            if self.routing is None:
                yield self._drawn(self.loads[window * len(self.loads) // len(self)], rng)
                continue
            progress = (window + (np.arange(len(sizes)) + rng.random()) / len(sizes)) / len(self)
            yield np.stack([self._played(*each) for each in zip(sizes, progress, strict=True)])

    def _drawn(self, step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shares = step / np.maximum(step.sum(1, keepdims=True), 1e-300)
        return rng.binomial(self.window_sizes[:, None, None], np.minimum(self.top_k * shares, 1))

    def _played(self, size: int, progress: float) -> np.ndarray:
        """Each request reads its own equal stretch of the trace, and is `progress` through it."""
        assert self.routing is not None
        tokens, (layers, experts) = len(self.routing), self.loads.shape[1:]
        length = 1 if size <= REQUEST_TOKENS else REQUEST_TOKENS
        requests = -(-size // length)
        starts = ((np.arange(requests) + progress) * tokens / requests).astype(int)
        ids = self.routing[(starts[:, None] + np.arange(length)).ravel()[:size] % tokens]
        places = ids + experts * np.arange(layers)[:, None]
        return np.bincount(places[ids >= 0], minlength=layers * experts).reshape(layers, experts)
