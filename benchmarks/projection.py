"""Project gain and copy time to DeepSeek-V3 on 32 to 320 GPUs, by replay. Nothing here is measured.

python -m benchmarks.projection TRACE.npz       # 58 layers of 256 experts
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from moe_placement.levelling import Leveller
from moe_placement.planning.planner import LiveController
from moe_placement.replay import replay

PARAMETERS = 3 * 7168 * 2048  # of an expert, at one byte each
FLOPS, BANDWIDTH = 800e12, 25e9  # achieved, per GPU
FAST_BANDWIDTH, COPIES_AT_ONCE = 150e9, 8  # inside one NVLink domain
PASSES, TOKENS_PER_GPU, TOP_K = 16, 4096, 8
LAYOUTS = ((32, 9), (64, 5), (144, 2), (320, 1))  # GPUs and slots
LAYERS_BY_BATCH = 8  # evenly spaced, of those in the trace


def start_for(shares: np.ndarray, gpus: int, slots: int) -> mp.Placement:
    _, layers, experts = shares.shape
    return mp.Placement.contiguous(layers, experts, gpus, gpus * slots - experts)


def by_window(shares: np.ndarray) -> str:
    """Each step of the trace is a window of many passes."""
    cost, rows = mp.CostModel(2 * PARAMETERS / FLOPS, PARAMETERS / BANDWIDTH), []
    for gpus, slots in LAYOUTS:
        loads = shares * PASSES * gpus * TOKENS_PER_GPU * TOP_K
        fixed, *moving = (
            replay(loads, mp.Controller(start_for(shares, gpus, slots), cost, policy)).totals()
            for policy in ("fixed", "guarded", "periodic")
        )
        row = [f"{gpus} x {slots}", f"{fixed['imbalance']:.2f}"]
        for run in moving:
            copying = 1e3 * run["copy_seconds"] / len(loads)
            row += [f"{run['total_seconds'] / fixed['total_seconds']:.2f}", f"{copying:,.0f}"]
        rows.append(row)
    headers = [
        "fixed: imbalance",
        "guarded / fixed",
        "ms copying",
        "periodic / fixed",
        "ms copying",
    ]
    return tabulate(rows, ["GPUs x slots", *headers], disable_numparse=True)


def share_of_balanced(
    loads: np.ndarray, start: mp.Placement, cost: mp.CostModel, policy: str, load_first: bool
) -> float:
    """Perfectly balanced expert time over that of serving `loads` levelled, copies included."""
    controller = LiveController(start, cost, policy, load_first=load_first)
    slots, seconds, is_levelled = start.slots.copy(), 0.0, start.slots_per_rank > 1
    for index, batch in enumerate(loads):
        before = mp.Placement(slots)
        if load_first:
            for layer, counts in enumerate(batch):
                placed = controller.place(layer, counts, slots[layer], 0, is_levelled)
                slots[layer] = slots[layer] if placed is None else placed
            controller.learn(batch)
        elif index:
            slots = controller.step(loads[index - 1]).slots
        seconds += cost.seconds_per_copy * mp.Placement(slots).copies_from(before).sum()
        for held, counts in zip(slots, batch, strict=True):
            quotas, _ = Leveller(held).level(np.append(counts, 0).astype(np.int64), cost, 0)
            seconds += cost.seconds_per_token * quotas[:-1].reshape(held.shape).sum(1).max()
    return cost.seconds_per_token * loads.sum() / start.num_ranks / seconds


def by_batch(shares: np.ndarray, burstiness: float) -> str:
    """Each step of the trace is one pass, in which each expert's share varies by `burstiness`."""
    shares = shares[:, np.linspace(0, shares.shape[1] - 1, LAYERS_BY_BATCH).astype(int)]
    shares = shares * np.random.default_rng(0).lognormal(0, burstiness, shares.shape)
    serial, parallel = (
        mp.CostModel(2 * PARAMETERS / FLOPS, PARAMETERS / FAST_BANDWIDTH / at_once)
        for at_once in (1, COPIES_AT_ONCE)
    )
    runs = {
        "never moving": (serial, "fixed", False),
        "guarded": (serial, "guarded", False),
        "load first": (serial, "guarded", True),
        f"the same, {COPIES_AT_ONCE} copies at once": (parallel, "guarded", True),
    }
    rows = []
    for gpus, slots in LAYOUTS:
        loads = np.rint(shares / shares.sum(2, keepdims=True) * gpus * TOKENS_PER_GPU * TOP_K)
        each = [
            share_of_balanced(loads, start_for(shares, gpus, slots), *run) for run in runs.values()
        ]
        rows.append([f"{gpus} x {slots}", *(f"{share:.0%}" for share in each)])
    return tabulate(rows, [f"burstiness {burstiness}", *runs])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    shares = mp.read_trace(parser.parse_args().trace)
    shares = shares / shares.sum(2, keepdims=True)
    print(by_window(shares), by_batch(shares, 0), by_batch(shares, 0.5), sep="\n\n")


if __name__ == "__main__":
    main()
