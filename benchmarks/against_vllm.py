"""The controller against vLLM's default policy: step time, and copies under steady load.

Run it in the environment that `make test-engines` builds:

    source tests/engines/offline.env
    .venv-engines/vllm/bin/python -m benchmarks.against_vllm TRACE_FOLDER
"""

from __future__ import annotations

import argparse
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tabulate import tabulate

import moe_placement as mp
from moe_placement._engines import EngineBalancer
from moe_placement_vllm._policy import ClassPolicy

# Each trace's first recording, in which the load is steady: (steps, ranks, slots per rank).
STEADY = {
    "dsv2lite_esft_64e": (32, 8, 9),
    "gptoss20b_32e": (200, 8, 5),
    "olmoe_alpaca_64e": (1024, 8, 9),
    "mixtral_mtbench_8e": (80, 4, 3),
    "granite_40e": (16, 8, 6),
    "resampled_256e": (30, 32, 9),
}
CALLS, SETTLING, WINDOW = 40, 10, 1000


def step_times(loads: np.ndarray, default: Any) -> list[list[str]]:
    start, rows = mp.Placement.contiguous(loads.shape[1], loads.shape[2], 32, 32), []
    for price in (0.01, 0.1, 1.0):
        controller = mp.Controller(start, mp.CostModel(1, price * loads.sum(2).mean() / 32))
        current, times = torch.tensor(start.slots).flatten(1), []
        for window in loads:
            begin = time.perf_counter()
            controller.step(window)
            middle = time.perf_counter()
            current = default.rebalance_experts(torch.tensor(window), 288, 1, 1, 32, current)
            times.append((middle - begin, time.perf_counter() - middle))
        median, slowest = np.median(times, axis=0), np.max(times, axis=0)
        rows.append(
            [
                f"{price}",
                *(f"{a / b:.2f} ({1e3 * a:.0f} / {1e3 * b:.0f} ms)" for a, b in (median, slowest)),
            ]
        )
    return rows


def steady_run(
    windows: np.ndarray, ranks: int, width: int, policy: Any
) -> tuple[np.ndarray, float]:
    """Copies at each call, and the imbalance of later windows on the map planned before them."""
    _, layers, experts = windows.shape
    layer, rank = np.arange(layers)[:, None, None], np.arange(ranks)[:, None]

    def holdings(slots: torch.Tensor) -> np.ndarray:
        held = np.zeros((layers, ranks, experts))  # vLLM may put an expert twice on a rank
        np.add.at(held, (layer, rank, slots.numpy().reshape(layers, ranks, width)), 1)
        return held

    current = torch.arange(ranks * width).remainder(experts).repeat(layers, 1)
    copies, imbalance = [], []
    for window in windows:
        held = holdings(current)
        peaks = np.einsum("lre,le->lr", held, window / held.sum(1)).max(1)
        imbalance.append(peaks.sum() * ranks / window.sum())
        current = policy.rebalance_experts(
            torch.tensor(window), ranks * width, 1, 1, ranks, current
        )
        copies.append(((holdings(current) > 0) & (held == 0)).sum())
    return np.array(copies), float(np.mean(imbalance[SETTLING:]))


def steady_rows(folder: Path, default: Any) -> list[list[str]]:
    rng, rows = np.random.default_rng(0), []
    for name, (steps, ranks, width) in STEADY.items():
        loads = mp.read_trace(folder / f"{name}.npz")[:steps]
        # vLLM's window is a thousand steps, so each is that many drawn from the recording.
        windows = np.tensordot(rng.multinomial(WINDOW, np.ones(steps) / steps, CALLS), loads, 1)
        ClassPolicy.balancer = EngineBalancer(__name__)
        (ours, our_balance), (theirs, their_balance) = (
            steady_run(windows, ranks, width, policy) for policy in (ClassPolicy, default)
        )
        fewer = f"{ours.sum():,} / {theirs.sum():,} ({1 - ours.sum() / theirs.sum():.1%} fewer)"
        rows.append([name, f"{ranks}x{width}", fewer, f"{our_balance:.4f} / {their_balance:.4f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("traces", type=Path)
    folder = parser.parse_args().traces
    if "VLLM_HOST_IP" not in os.environ:
        parser.error("source tests/engines/offline.env first, or vLLM probes an outside address")
    from vllm.distributed.eplb.policy import DefaultEplbPolicy

    times = step_times(mp.read_trace(folder / "resampled_256e.npz"), DefaultEplbPolicy)
    print(tabulate(times, ["copy price", "median step, ours / vLLM's", "slowest step"]), end="\n\n")
    headers = ["steady load", "layout", "copies, ours / vLLM's", "imbalance"]
    print(tabulate(steady_rows(folder, DefaultEplbPolicy), headers))


if __name__ == "__main__":
    main()
