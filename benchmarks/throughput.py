"""Tokens per second against transformers' own expert parallelism. Run by benchmarks.serving."""

from __future__ import annotations

import functools
import itertools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist

import moe_placement as mp
from benchmarks.common import Routing, Row, qwen, ratio, shard_as_transformers_does, timed

PHASES = 4


class Case(NamedTuple):
    name: str
    layers: int
    batch: tuple[int, int]  # over all ranks
    hot_share: float | None
    interval: int
    passes_per_phase: int
    experts_per_rank: int = 8
    top_k: int = 2
    width: int | None = None  # or else the command's
    bursts: bool = False  # every token chooses one expert, which changes at each pass
    load_first: bool = False


CASES = (
    Case("shifting routing, prefill", 2, (8, 128), 0.75, 4, 48),
    Case("uniform routing, prefill", 2, (8, 128), None, 16, 24),
    Case("uniform routing, decode", 6, (16, 1), None, 16, 48),
    Case("skewed routing, decode", 6, (16, 1), 0.75, 16, 96),
    Case("tiny experts, decode", 12, (8, 1), None, 16, 48, 32, 8, 32),
    Case("tiny experts, decode, load first", 12, (8, 1), None, 16, 48, 32, 8, 32, False, True),
    Case("bursts, prefill, load first", 2, (16, 128), None, 4, 16, bursts=True, load_first=True),
)
BLOCK = 4  # passes before the other side takes its turn


def measure(device: torch.device, width: int, split: str, names: str = "") -> Iterator[Row]:
    for case in (case for case in CASES if names in case.name):
        for shared in (False, True):
            with tempfile.TemporaryDirectory() as folder:
                log = Path(folder, "run.jsonl")
                theirs, ours, *without = _race(case, shared, device, width, split, log)
                shape = "shared batch" if shared else "own batches"
                yield f"tokens/s over transformers': {case.name}, {shape}", ratio(theirs, ours)
                for times in without:
                    yield f"over our own without load_first: {shape}", ratio(times, ours)
                if case.hot_share and log.exists():
                    yield f"modelled layer time, median error: {shape}", model_error(log)


def model_error(log: Path) -> str:
    """Modelled against measured time per layer and window, after the first quarter of a run."""
    records = [json.loads(line) for line in log.read_text().splitlines()]
    later = [record for record in records[len(records) // 4 :] if record["passes"]]
    errors = [np.divide(r["modelled_seconds"], r["measured_seconds"]) - 1 for r in later]
    low, median, high = np.quantile(np.abs(errors), [0.25, 0.5, 0.75])
    return f"{median:.1%} (quartiles {low:.1%} to {high:.1%})"


@torch.no_grad()
def _race(
    case: Case, shared: bool, device: torch.device, width: int, split: str, log: Path
) -> list[list[float]]:
    """Seconds per block of passes, taking turns on the same inputs.

    They are transformers', then ours, and after a case with `load_first`, ours without it.
    """
    ranks = dist.get_world_size()
    per_rank, top_k, width = case.experts_per_rank, case.top_k, case.width or width
    peer, *ours = (
        qwen(device, width, per_rank * ranks, top_k, case.layers)
        for _ in range(2 + case.load_first)
    )
    shard_as_transformers_does(peer, device, shared)
    attach = functools.partial(
        mp.attach, spare_slots=ranks, interval=case.interval, shared_batch=shared, split=split
    )
    runtimes = [attach(ours[0], log=log, load_first=case.load_first), *map(attach, ours[1:])]
    routing, rng = Routing(peer, *ours), np.random.default_rng(0 if shared else dist.get_rank())
    rows = case.batch[0] if shared else max(1, case.batch[0] // ranks)
    tokens = torch.from_numpy(rng.integers(256, size=(rows, case.batch[1]))).to(device)
    passes, alike = itertools.count(), np.random.default_rng(0)  # the same on all ranks

    def draw(phase: int) -> torch.Tensor:
        """Ids [layers, tokens, top_k]. In each phase another rank's experts are the hot ones."""
        share = np.full(ranks, 1 / ranks)
        if case.hot_share:
            share[:] = (1 - case.hot_share) / (ranks - 1)
            share[phase % ranks] = case.hot_share
        owners = rng.choice(ranks, (case.layers, tokens.numel(), top_k), p=share)
        within = rng.random((case.layers, tokens.numel(), per_rank)).argsort()[..., :top_k]
        ids = owners * per_rank + within
        if case.bursts:
            hot = (next(passes) % ranks) * per_rank + alike.integers(per_rank, size=case.layers)
            is_missing = (ids != hot[:, None, None]).all(2)
            ids[..., 0] = np.where(is_missing, hot[:, None], ids[..., 0])
        return torch.from_numpy(ids).to(device)

    def serve(served: Any, block: list[torch.Tensor]) -> torch.Tensor:
        for routing.ids in block:
            logits = served(tokens).logits
        return logits

    # Half a block, so that no block ends as planning starts and leaves it to the peer's time.
    warm_up = [draw(0) for _ in range(BLOCK // 2)]

    def check_outputs() -> None:
        slack, expected = 1e-4 if device.type == "cpu" else 0.1, serve(peer, warm_up)
        for model in ours:
            torch.testing.assert_close(serve(model, warm_up), expected, atol=slack, rtol=0)

    check_outputs()
    times: dict[Any, list[float]] = {model: [] for model in (peer, *ours)}
    for index in range(PHASES * case.passes_per_phase // BLOCK):
        block = [draw(index * BLOCK // case.passes_per_phase) for _ in range(BLOCK)]
        for served in list(times)[:: 1 if index % 2 else -1]:
            times[served].append(timed(functools.partial(serve, served, block)))
    check_outputs()
    for runtime in runtimes:
        runtime.detach()
    return list(times.values())
