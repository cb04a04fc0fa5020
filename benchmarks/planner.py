"""How the planner scales, compiles and solves offline.

python -m benchmarks.planner TRACE_FOLDER
"""

from __future__ import annotations

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from moe_placement import allocation


def scaling(loads: np.ndarray) -> list[list[str]]:
    """Steps on `loads` [steps, 58, 256], with each dimension ten times larger in turn."""
    rows, base = [], None
    for name, tiles, ranks, spare in (
        ("58 layers, 256 experts, 32 ranks", (1, 1, 1), 32, 32),
        ("580 layers", (1, 10, 1), 32, 32),
        ("2,560 experts", (1, 1, 10), 32, 32),
        ("320 ranks", (1, 1, 1), 320, 320),
    ):
        windows = np.tile(loads, tiles)
        start = mp.Placement.contiguous(windows.shape[1], windows.shape[2], ranks, spare)
        controller = mp.Controller(start, mp.CostModel(1, 0.1 * windows.sum(2).mean() / ranks))
        first_size, times = len(pickle.dumps(controller)), []
        for window in windows:
            begin = time.perf_counter()
            controller.step(window)
            times.append(time.perf_counter() - begin)
        tracemalloc.start()
        controller.step(windows[0])
        working = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        base = base or float(np.median(times))
        sizes = (first_size, len(pickle.dumps(controller)), working)
        relative = (f"{seconds / base:.1f}" for seconds in (np.median(times), max(times)))
        rows.append([name, *relative, *(f"{size / 2**20:.1f}" for size in sizes)])
    return rows


def compile_seconds() -> list[float]:
    """Making the first controller in a new process, with an empty cache and then a full one."""
    script = (
        "import time, moe_placement as mp; start = time.perf_counter();"
        "mp.Controller(mp.Placement([[[0]]]), mp.CostModel(1, 1));"
        "print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [
            float(subprocess.check_output([sys.executable, "-c", script], env=env))
            for _ in range(2)
        ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("traces", type=Path)
    folder = parser.parse_args().traces
    loads = mp.read_trace(folder / "resampled_256e.npz")
    headers = [
        "size",
        "median step",
        "slowest",
        "state MiB, first",
        "state MiB, last",
        "working MiB",
    ]
    print(tabulate(scaling(loads[:60]), headers))
    print("\nCompiling: {:.1f} s, or {:.1f} s from the cache".format(*compile_seconds()))

    dynamic = 0.3 * mp.read_trace(folder / "olmoe_alpaca_64e.npz")[:200, 5]
    static = loads.swapaxes(0, 1).reshape(-1, 256)[:1000]
    for name, solve in (
        ("dynamic, 200 x 64", lambda: allocation.solve_dynamic(dynamic, np.arange(64) // 48)),
        ("static, 1,000 x 256", lambda: allocation.solve_static(static, 64)),
    ):
        begin, found = time.perf_counter(), solve()
        relaxed = (found.fractional_cost or 0) / found.lower_bound
        print(
            f"Offline {name}: {time.perf_counter() - begin:.0f} s; over the bound, the relaxed "
            f"solution costs {relaxed:.4f} and the rounded one {found.cost / found.lower_bound:.2f}"
        )


if __name__ == "__main__":
    main()
