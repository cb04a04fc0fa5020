"""Generated traffic, for benchmarks that are given no recording.

Each kind returns counts [windows, layers, experts]. The forecast was not tuned on them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Traffic = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]

# Tokens for each expert in a window: of a few batches, and of an engine's thousand.
_SMALL, _LARGE = 100, 20_000


def steady(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    return _drawn(rng, np.broadcast_to(_topics(rng, 1, shape), shape), _LARGE)


def shifting(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """Small, bursty windows, whose topic changes three times."""
    topic = np.arange(shape[0]) * 4 // shape[0]
    return _drawn(rng, _topics(rng, 4, shape)[topic] * rng.lognormal(0, 0.25, shape), _SMALL)


def blending(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """Large windows of five topics, whose weights wander."""
    weights = np.exp(rng.normal(0, 0.35, (shape[0], 5)).cumsum(0))
    return _drawn(rng, np.tensordot(weights, _topics(rng, 5, shape), 1), _LARGE)


def wandering(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """Large windows, in which each expert's popularity takes a random walk of its own."""
    return _drawn(rng, _topics(rng, 1, shape) * rng.lognormal(0, 0.06, shape).cumprod(0), _LARGE)


KINDS: dict[str, Traffic] = {f.__name__: f for f in (steady, shifting, blending, wandering)}


def _topics(rng: np.random.Generator, count: int, shape: tuple[int, int, int]) -> np.ndarray:
    return rng.lognormal(0, 0.7, (count, *shape[1:]))


def _drawn(rng: np.random.Generator, popularity: np.ndarray, tokens: int) -> np.ndarray:
    return rng.poisson(tokens * popularity / popularity.mean(2, keepdims=True))
