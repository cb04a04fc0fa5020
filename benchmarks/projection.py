"""Project gain and copy time to DeepSeek-V3 on 32 to 320 GPUs, by replay. Nothing here is measured.

python -m benchmarks.projection TRACE.npz       # 58 layers of 256 experts
"""

from __future__ import annotations

import argparse
from pathlib import Path

from tabulate import tabulate

import moe_placement as mp
from moe_placement.replay import replay

PARAMETERS = 3 * 7168 * 2048  # of an expert, at one byte each
FLOPS, BANDWIDTH = 800e12, 25e9  # achieved, per GPU
PASSES, TOKENS_PER_GPU, TOP_K = 16, 4096, 8


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    shares = mp.read_trace(parser.parse_args().trace)
    shares = shares / shares.sum(2, keepdims=True)
    cost, rows = mp.CostModel(2 * PARAMETERS / FLOPS, PARAMETERS / BANDWIDTH), []
    for gpus, slots in ((32, 9), (64, 5), (144, 2), (320, 1)):
        loads = shares * PASSES * gpus * TOKENS_PER_GPU * TOP_K
        start = mp.Placement.contiguous(
            loads.shape[1], loads.shape[2], gpus, gpus * slots - loads.shape[2]
        )
        fixed, *moving = (
            replay(loads, mp.Controller(start, cost, policy)).totals()
            for policy in ("fixed", "guarded", "periodic")
        )
        row = [f"{gpus} x {slots}", f"{fixed['imbalance']:.2f}"]
        for run in moving:
            copying = 1e3 * run["copy_seconds"] / len(loads)
            row += [f"{run['total_seconds'] / fixed['total_seconds']:.2f}", f"{copying:,.0f}"]
        rows.append(row)
    headers = [
        "GPUs x slots",
        "fixed: imbalance",
        "guarded / fixed",
        "ms copying",
        "periodic / fixed",
        "ms copying",
    ]
    print(tabulate(rows, headers, disable_numparse=True))


if __name__ == "__main__":
    main()
