"""Cutting a trace into batches of given sizes, as a server would have formed them."""

from __future__ import annotations

import functools
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from moe_placement.formats.recording import MOST_TOKENS
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.exchange import depends_on_placement
from moe_placement.timing.hardware import MOST_LOW_LATENCY

# A batch of up to this many tokens is decode: a token from each request. A larger one is prefill,
# of requests that are this long.
REQUEST_TOKENS = 256
_LEAST_PASSES, _LEAST_WINDOWS = 16, 24
_MOST_PASSES, _PREFILL_OVER_DECODE, _USUAL_TOP_K = 1024, 8, 8
# A window is priced from as many passes of each size as have this many counts, or else from two.
_COUNTS_PRICED = 2**15


def parse_sizes(text: str, option: str = "--batch-size") -> list[int]:
    """The tokens of successive passes. "32x15,4096" means 15 passes of 32, then one of 4,096."""
    parts = [re.fullmatch(r"\s*(\d{1,7})(?:\s*x\s*(\d{1,4}))?\s*", x) for x in text.split(",")]
    pairs = [(int(part[1]), int(part[2] or 1)) for part in parts if part]
    if not all(parts) or not all(0 < size <= MOST_TOKENS and times for size, times in pairs):
        raise ValueError(f"{option} must be like 16, or 32x15,4096 for a mix; got {text!r}")
    if sum(times for _, times in pairs) > _MOST_PASSES:
        raise ValueError(f"{option} may mix at most {_MOST_PASSES:,} passes")
    return [size for size, times in pairs for _ in range(times)]


def sizes_like(pairs: list[list[float]]) -> list[int]:
    """Successive passes, in the proportions of some pairs of a size and its number of passes.

    Sizes with under a hundredth of the passes and of the tokens are left out.
    """
    sizes, passes = np.array(pairs, dtype=np.float64).T
    matters = 100 * np.maximum(passes / passes.sum(), sizes * passes / (sizes @ passes)) >= 1
    sizes, passes = sizes[matters], passes[matters]
    times = np.maximum(
        passes / max(passes.min() / min(len(sizes), 4), passes.sum() / _MOST_PASSES), 1
    )
    return sizes.astype(int).repeat(times.round().astype(int)).tolist()


def prefill_from(sizes: list[int], ranks: int, most_decoding: int = MOST_LOW_LATENCY) -> float:
    """The size from which a pass is prefill: too large for decode, or far above the rest."""
    apart = max(REQUEST_TOKENS + 1, _PREFILL_OVER_DECODE * statistics.median_low(sizes))
    return min(most_decoding * ranks + 1, apart)


def usual_top_k(experts: int) -> int:
    return min(_USUAL_TOP_K, max(1, experts // 4))


def in_words(sizes: list[int]) -> str:
    """As `parse_sizes` reads them."""
    counted = Counter(sizes)
    return ",".join(f"{n}x{times}" if len(counted) > 1 else str(n) for n, times in counted.items())


@dataclass(frozen=True)
class Batches:
    """Windows of passes that go through a trace once. Iterating gives the `sample`'s counts.

    Attributes:
        loads: the trace's counts, [steps, layers, experts].
        routing: its tokens' ids [tokens, layers, top_k], if it has them. Otherwise each batch is
            drawn from a step's shares, as if its tokens chose independently.
        windows: their number; by default one for each step, and at least 24.
    """

    sizes: list[int]
    loads: np.ndarray
    routing: np.ndarray | None
    top_k: int
    seed: int
    windows: int | None = None

    @property
    def window_sizes(self) -> np.ndarray:
        """The tokens of each pass in a window, which holds the mix a whole number of times."""
        return np.tile(self.sizes, -(-_LEAST_PASSES // len(self.sizes)))

    @functools.cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the passes that are priced in a window, and how many each stands for."""
        sizes = self.window_sizes
        is_alike = sizes[:, None] == sizes
        most = np.clip(_COUNTS_PRICED // self.loads[0].size, 2, _LEAST_PASSES)
        is_priced, alike = np.tril(is_alike).sum(1) <= most, is_alike.sum(1)
        return sizes[is_priced], (alike / np.minimum(alike, most))[is_priced]

    def __len__(self) -> int:
        steps = len(self.loads) if self.routing is None else 0
        return self.windows or max(_LEAST_WINDOWS, steps)

    def __iter__(self) -> Iterator[np.ndarray]:
        """[passes, layers, experts]"""
        return (counts[:-1] for counts in self._counts())

    def passes(self, rule: SplitRule) -> Iterator[Passes]:
        number, splits, weights = len(self.window_sizes), self.splits(rule), self.sample[1]
        return (Passes(x.sum(0), number, x[:-1], splits, weights) for x in self._counts())

    def splits(self, rule: SplitRule) -> np.ndarray:
        """Of the `sample`."""
        senders = rule.ranks if depends_on_placement(rule.cost.exchange) else 1
        own = self.sample[0] / senders
        return np.array([rule.split_for(n, n * self.top_k, senders) for n in own.tolist()])

    def _counts(self) -> Iterator[np.ndarray]:
        """Of the `sample`, and last of all the window's other passes together."""
        rng, priced = np.random.default_rng(self.seed), self.sample[0]
        others = int(self.window_sizes.sum() - priced.sum())
        for window in range(len(self)):
            step = self.loads[window * len(self.loads) // len(self)]
            if self.routing is None:
                counts = self._drawn(step, priced, rng)
            else:
                times = (window + (np.arange(len(priced)) + rng.random()) / len(priced)) / len(self)
                counts = np.stack([self._played(*x) for x in zip(priced, times, strict=True)])
                step = self.loads.sum(0) if others else step  # requests read all over the trace
            yield np.concatenate([counts, self._drawn(step, np.array([others]), rng)])

    def _drawn(self, step: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shares = step / np.maximum(step.sum(1, keepdims=True), 1e-300)
        return rng.binomial(sizes[:, None, None], np.minimum(self.top_k * shares, 1))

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
