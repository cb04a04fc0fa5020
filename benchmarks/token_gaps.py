"""The time between tokens while experts move, beside a run that never moves them.

It is the part `gaps` of benchmarks.serving. Four other experts turn hot in every phase.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

import moe_placement as mp
from benchmarks.common import Routing, Row, qwen, timed

LAYERS, EXPERTS_PER_RANK, TOP_K, TOKENS, HOT_SHARE = 12, 8, 2, 8, 0.9
PHASES, BLOCKS, PASSES = 6, 4, 48  # a run serves a block of whole windows, then the next run does
RUNS: dict[str, dict[str, Any]] = {
    "never moving": {"policy": "fixed"},
    "by default": {},
    "in pauses of 50 ms": {"stall_budget": 0.05},
}


@torch.no_grad()
def measure(device: torch.device, width: int) -> Iterator[Row]:
    ranks, rng = dist.get_world_size(), np.random.default_rng(0)
    models = [qwen(device, width, EXPERTS_PER_RANK * ranks, TOP_K, LAYERS) for _ in RUNS]
    runtimes = [
        mp.attach(model, spare_slots=ranks, shared_batch=True, **options)
        for model, options in zip(models, RUNS.values(), strict=True)
    ]
    routing, tokens = Routing(*models), torch.ones(TOKENS, 1, dtype=torch.long, device=device)
    gaps: list[list[float]] = [[] for _ in RUNS]

    def decode(run: int, block: torch.Tensor) -> None:
        for routing.ids in block:
            start = time.perf_counter()
            models[run](tokens).logits.argmax(-1).cpu()
            gaps[run].append(time.perf_counter() - start)

    for index in range(PHASES * BLOCKS):
        block = _routing(rng, ranks, index // BLOCKS).to(device)
        for run in np.roll(range(len(RUNS)), index):
            timed(functools.partial(decode, run, block))
    for runtime in runtimes:
        runtime.detach()

    def figures(run: int) -> np.ndarray:
        return np.percentile(gaps[run][PASSES:], [50, 99, 99.9])  # the first block warms up

    for run, name in list(enumerate(RUNS))[1:]:
        copies, over = runtimes[run].summary()["copies"], figures(run) / figures(0)
        label = f"time between tokens over never moving, {copies} copies {name}"
        yield label, "median {:.2f}, 99th percentile {:.2f}, 99.9th {:.2f}".format(*over)


def _routing(rng: np.random.Generator, ranks: int, phase: int) -> torch.Tensor:
    """Ids [passes, layers, tokens, top_k]."""
    experts = EXPERTS_PER_RANK * ranks
    hot = np.random.default_rng(phase).permutation(experts)[: EXPERTS_PER_RANK // 2]
    shares = np.full(experts, (1 - HOT_SHARE) / (experts - len(hot)))
    shares[hot] = HOT_SHARE / len(hot)
    waits = rng.exponential(size=(PASSES, LAYERS, TOKENS, experts)) / shares
    return torch.from_numpy(waits.argsort()[..., :TOP_K].copy())
