"""The default policy on other layers and window sizes, against replanning on the best timer.

    python -m benchmarks.policies TRACE_FOLDER

Cost is the busiest rank's tokens plus the price of the copies. The peer is the best, in hindsight,
of never moving and `periodic` every 1, 3, 10 or 30 windows, or just once at those points.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from moe_placement.policies import Policy, Window
from moe_placement.policies.fixed import Fixed
from moe_placement.policies.periodic import Periodic
from moe_placement.replay import merge_steps, replay

# Steps in the middle window size, ranks and slots per rank.
LAYOUTS = {
    "dsv2lite_esft_64e": (1, 8, 9),
    "gptoss20b_32e": (3, 8, 5),
    "olmoe_alpaca_64e": (6, 8, 8),
    "mixtral_mtbench_8e": (4, 4, 3),
    "granite_40e": (1, 8, 6),
    "resampled_256e": (1, 32, 9),
}
PRICES = (0.01, 0.1, 1.0)  # of a copy, in a rank's mean load in a window of the middle size


class Timer:
    """`periodic` on the loads of the last `every` windows."""

    def __init__(self, every: int, once: bool) -> None:
        self._every, self._once, self._periodic = every, once, Periodic()
        self._seen: list[np.ndarray] = []

    def plan(self, window: Window) -> mp.Placement:
        self._seen.append(window.loads)
        if len(self._seen) % self._every or (self._once and len(self._seen) > self._every):
            return window.placement
        loads = np.sum(self._seen[-self._every :], axis=0)
        return self._periodic.plan(Window(loads, 1, window.placement, window.cost))


def ratios(loads: np.ndarray, start: mp.Placement, unit: float) -> list[float]:
    """Our cost over the best peer's, at each price."""
    timers: list[Policy] = [
        Timer(every, once) for every in (1, 3, 10, 30) for once in (False, True)
    ]
    peers = [replay(loads, mp.Controller(start, mp.CostModel(1, 1), p)) for p in (Fixed(), *timers)]
    return [
        replay(loads, mp.Controller(start, mp.CostModel(1, price * unit))).totals()["total_seconds"]
        / min(peer.peak_tokens.sum() + price * unit * peer.copies.sum() for peer in peers)
        for price in PRICES
    ]


def tenths(loads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each window's tokens dealt at random into ten."""
    return np.moveaxis(rng.multinomial(loads, [0.1] * 10), -1, 1).reshape(-1, *loads.shape[1:])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("traces", type=Path)
    folder, rng, results = parser.parse_args().traces, np.random.default_rng(0), []
    for name, (steps, ranks, width) in LAYOUTS.items():
        loads = merge_steps(mp.read_trace(folder / f"{name}.npz")[:, [0, 2, -1]], steps)
        start = mp.Placement.contiguous(3, loads.shape[2], ranks, ranks * width - loads.shape[2])
        sizes = (tenths(loads, rng), loads, merge_steps(loads, 10))
        results.append([ratios(windows, start, loads.sum(2).mean() / ranks) for windows in sizes])

    logs = np.log(results)  # [traces, sizes, prices]
    rows = [
        [name, *(f"{np.exp(part.mean()):.3f} (worst {np.exp(part.max()):.3f})" for part in by_size)]
        for name, by_size in zip([*LAYOUTS, "all"], [*logs, logs.swapaxes(0, 1)], strict=True)
    ]
    print(tabulate(rows, ["trace", "windows / 10", "windows", "windows x 10"]))


if __name__ == "__main__":
    main()
