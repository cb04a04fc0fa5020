"""Measured expert time in decode, over that of experts in order.

    python -m benchmarks.decode_time      # also a part of benchmarks.serving

The ranks share one device and run in turn, so this shows what balance is worth with the device's
real kernels, and needs only one GPU, of 40 GB. A layer takes as long as its busiest rank.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tabulate import tabulate

import moe_placement as mp
from benchmarks.common import Row, ratio
from benchmarks.real_routing import Layers

RANKS, SPARE, EXPERTS, TOP_K, WINDOWS_TO_LEARN, WINDOWS, INTERVAL = 8, 8, 64, 6, 24, 8, 16
# DeepSeek-V2-Lite's experts, or on a GPU DeepSeek-V3's. With small ones, launching takes the time.
SIZES = {"cpu": (2048, 1408), "cuda": (7168, 2048)}
RUNS: dict[str, dict[str, Any]] = {
    "ours": {"spare_slots": SPARE},
    "experts in order": {"policy": "fixed"},
    "an even split": {"spare_slots": SPARE, "split": "even"},
}


def measure(device: torch.device, trace: Path | None) -> Iterator[Row]:
    routing = _generated() if trace is None else np.load(trace)["topk"][:, 12:13]
    for tokens in (4, 16):
        ours, *others = _race(device, torch.from_numpy(routing).long(), tokens)
        for name, theirs in zip(list(RUNS)[1:], others, strict=True):
            label = f"decode of {tokens} on {RANKS} ranks of one {device.type} device"
            yield f"{label}: expert time over {name}", ratio(ours.tolist(), theirs.tolist())


def _generated() -> np.ndarray:
    rng = np.random.default_rng(0)
    waits = rng.exponential(size=(8192, 1, EXPERTS)) / rng.lognormal(0, 0.7, EXPERTS)
    return waits.argsort()[..., :TOP_K]


def _store_transposed(experts: Any) -> None:
    """Only so, and in bfloat16, do a CPU's kernels read an expert once for all its few tokens."""
    experts.is_transposed = True
    for parameter in experts.parameters():
        parameter.data = parameter.data.mT.contiguous()


@torch.no_grad()
def _race(device: torch.device, routing: torch.Tensor, tokens: int) -> np.ndarray:
    """Seconds [runs, windows], after each run has had time to learn. Copies are included."""
    dtype, (width, inner) = torch.bfloat16, SIZES[device.type]
    reference = Layers(int(routing.max()) + 1, width, inner, 1).to(device, dtype)
    if device.type == "cpu":
        _store_transposed(reference.layers[0])
    models = [copy.deepcopy(reference) for _ in RUNS]
    devices: Any = RANKS if device.type == "cpu" else [device] * RANKS
    runtimes = [
        mp.attach(model, devices=devices, interval=INTERVAL, **options)
        for model, options in zip(models, RUNS.values(), strict=True)
    ]
    rng, totals = np.random.default_rng(0), []
    for _ in range(WINDOWS_TO_LEARN + WINDOWS):
        for _ in range(INTERVAL):
            ids = routing[rng.integers(len(routing), size=tokens)].to(device)
            rows = torch.randn(tokens, width).to(device, dtype)
            outputs = {index: models[index](rows, ids) for index in rng.permutation(len(models))}
        for output in outputs.values():
            torch.testing.assert_close(output, reference(rows, ids), atol=0.1, rtol=0)
        summaries = [runtime.summary() for runtime in runtimes]
        totals.append([x["measured_seconds"] + x["measured_copy_seconds"] for x in summaries])
    return np.diff(totals[WINDOWS_TO_LEARN - 1 :], axis=0).T


if __name__ == "__main__":
    on_gpu = torch.cuda.is_available()
    rows = measure(torch.device("cuda:0" if on_gpu else "cpu"), None)
    print(tabulate(list(rows), ["measure", "result (range over quarters)"]))
