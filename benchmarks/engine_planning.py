"""The engine plugin's time to plan for reading and sending, over that of vLLM's policy.

    python -m benchmarks.engine_planning TRACE      # 58 layers of 256 experts

Each of the trace's steps gives one window's popularity. Both policies get the same 64 decode steps.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from benchmarks import peer_policies
from benchmarks.cluster import PHASES, TOP_K, Cluster, MapsOnly

CASES = ((32, 9, 4), (32, 9, 128), (144, 2, 32))  # ranks, slots, and tokens on a rank
WINDOWS, STEPS = 30, 64


def over_vllm(loads: np.ndarray, ranks: int, width: int, tokens: int) -> np.ndarray:
    """For each window, over vLLM's median."""
    design = MapsOnly(Cluster(loads.shape[1], loads.shape[2], ranks, width))
    peer, rng = peer_policies.vllm(ranks), np.random.default_rng(0)
    ours, theirs = [], []
    for window in loads[:WINDOWS]:
        chances = np.minimum(TOP_K * window / window.sum(1, keepdims=True), 1)
        counts = rng.binomial(tokens * ranks, chances, (STEPS, *window.shape))
        start = time.perf_counter()
        peer(counts, design.slots)
        theirs.append(time.perf_counter() - start)
        start = time.perf_counter()
        design.plan(counts, PHASES["decode"].interval / STEPS)
        ours.append(time.perf_counter() - start)
    return np.array(ours) / np.median(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    loads, rows = mp.read_trace(parser.parse_args().trace), []
    peer_policies.install(Path(".venv-peers").resolve())
    for case in CASES:
        ratios = over_vllm(loads, *case)
        rows.append([*case, np.median(ratios), ratios.max()])
    print(tabulate(rows, ["ranks", "slots", "tokens a rank", "median", "slowest"], floatfmt=".2f"))


if __name__ == "__main__":
    main()
