"""The paper's hard instances."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.allocation.certificate import DualStep, dual_value


class StaticInstance(NamedTuple):
    workloads: np.ndarray  # [steps, experts]
    k: int


class Phase(NamedTuple):
    """A run of unit requests for one expert."""

    expert: int
    steps: int
    online_value: float  # the dual objective that the online player gained in it


def integrality_gap_instance(m: int) -> StaticInstance:
    """`m` equal experts and one spare GPU too few: whole solutions cost 2 - 1/m times more."""
    return StaticInstance(np.ones((1, whole_number("m", m, 1))), m - 1)


def densest_subgraph_instance(
    vertices: int, edges: Sequence[tuple[int, int]], k: int
) -> StaticInstance:
    """A step per edge. The optimum is 2 |E| less the most edges among any `k` vertices."""
    if whole_number("k", k, 0) > whole_number("vertices", vertices, 1):
        raise ValueError(f"k={k} exceeds the {vertices} vertices")
    workloads = np.ones((len(edges), vertices))
    for step, (u, v) in enumerate(edges):
        if u == v or not (0 <= u < vertices and 0 <= v < vertices):
            raise ValueError(f"edge {(u, v)} must join two different vertices below {vertices}")
        workloads[step, [u, v]] = 2
    return StaticInstance(workloads, k)


def dual_adversary(
    player: Callable[[np.ndarray], DualStep], k: int, phases: int, *, constant: float = 16.0
) -> list[Phase]:
    """Play the adaptive adversary, on k + 1 experts, against an online dual `player`.

    A phase requests one expert until, at some step tau >= 4, the player has gained at most
    `constant` * sqrt(tau / ln k). The paper takes 16 and k >= 1024. A step gains at most 1, so with
    16 every phase ends at tau = 4 unless ln k > 64; a smaller constant shows the adaptation.
    """
    longest = max(4, whole_number("k", k, 2) ** 2 // 64)
    played = []
    for phase in range(phases):
        expert, value = phase % (k + 1), 0.0
        request = np.eye(1, k + 1, expert)[0]
        for tau in range(1, longest + 1):
            value += dual_value(request, player(request.copy()), k)
            if tau >= 4 and value <= constant * math.sqrt(tau / math.log(k)):
                break
        played.append(Phase(expert, tau, value))
    return played


def offline_dual_strategy(phases: Sequence[Phase], k: int) -> Iterator[DualStep]:
    """The benchmark's steps, from beta = 1. Knowing each phase's length, it spends beta evenly."""
    beta = np.ones(k + 1)
    for expert, steps, _ in phases:
        beta = np.minimum(beta + 1 / k, 1)
        for t in range(1, steps + 1):
            beta = beta.copy()
            beta[expert] = 1 - t / steps
            yield DualStep(1 / k if t == 1 else 0.0, beta, np.eye(1, k + 1, expert)[0] / steps)
