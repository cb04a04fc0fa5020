"""Expert time on a named GPU at several batch sizes, beside three peers. All of it is modelled.

    python -m benchmarks.decode                          # generated routing
    python -m benchmarks.decode TRACE --layouts 8x9      # yours; best with each token's experts

A layer takes as long as its busiest rank, for DeepSeek-V3's experts. We learn while serving and
pay for our copies in full. The peers plan from the first half of the traffic and copy for free.
The second half is scored.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.options import ReadOptions
from moe_placement.offline.batches import Batches, parse_sizes
from moe_placement.offline.replay import replay
from moe_placement.timing import hardware
from moe_placement.timing.model import expert_seconds

SIZES = ("4", "16", "64", "256", "32x15,4096", "8192")
GENERATED = ((64, "8x9"), (64, "32x3"), (256, "8x33"), (256, "32x10"))  # experts, and a layout
PEERS = ("in order", "EPLB", "METRO")
LAYERS, TOP_K = 3, 8


def prices(gpu: str, width: int, experts: int) -> mp.CostModel:
    return hardware.GPUS[gpu].cost(hardware.DEEPSEEK_V3, width, experts=experts)


def split_evenly(slots: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As the engines do: each token goes to any of its expert's replicas."""
    slot_counts, held = np.zeros(slots.size, np.int64), slots.ravel()
    for expert in np.flatnonzero(counts):
        holders = rng.permutation(np.flatnonzero(held == expert))
        slot_counts[holders] = (counts[expert] + np.arange(len(holders))) // len(holders)
    return slot_counts.reshape(slots.shape)


def split_greedily(slots: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """METRO (arXiv 2512.09277): in turn, each expert wakes its replica on the idlest rank."""
    slot_counts = np.zeros_like(slots)
    for expert in np.flatnonzero(counts):
        ranks, places = np.nonzero(slots == expert)
        idlest = np.count_nonzero(slot_counts[ranks], axis=1).argmin()
        slot_counts[ranks[idlest], places[idlest]] = counts[expert]
    return slot_counts


def over_peers(batches: Batches, ranks: int, width: int, gpu: str) -> list[float]:
    layers, experts = batches.loads.shape[1:]
    cost, half, rng = prices(gpu, width, experts), len(batches) // 2, np.random.default_rng(0)
    start = mp.Placement.contiguous(layers, experts, ranks, ranks * width - experts)
    run = replay(batches, mp.Controller(start, cost))
    ours = (run.latency_seconds + run.copy_seconds)[half:].sum()

    windows = np.array(list(batches))
    packed = mp.Controller(start, cost, "periodic").step(windows[:half].sum((0, 1))).slots
    scored = np.concatenate(list(windows[half:]))
    in_order = np.pad(scored, [(0, 0), (0, 0), (0, -experts % ranks)]).reshape(
        -1, ranks, -(-experts // ranks)
    )
    calls = [each for batch in scored for each in zip(packed, batch, strict=True)]
    theirs = (
        (prices(gpu, in_order.shape[2], experts), in_order),
        (cost, np.array([split_evenly(*each, rng) for each in calls])),
        (cost, np.array([split_greedily(*each) for each in calls])),
    )
    seconds = np.array([expert_seconds(*each).max(1).sum() for each in theirs])
    seconds[-1] += len(calls) * cost.seconds_to_choose  # METRO chooses for every batch
    return list(ours / seconds)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", nargs="?", type=Path)
    parser.add_argument("--layouts", nargs="+", default=["8x9"], help="for a trace: RANKSxSLOTS")
    parser.add_argument("--gpu", choices=hardware.GPUS, default=hardware.DEFAULT_GPU)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    cases: list[tuple[np.ndarray, np.ndarray | None, str]]
    if args.trace:
        trace = read_numbered_trace(args.trace, ReadOptions())
        routed = np.flatnonzero(trace.loads.any((0, 2)))
        layers = np.unique(routed[np.linspace(0, len(routed) - 1, LAYERS).astype(int)])
        routing = None if trace.routing is None else trace.routing[:, layers]
        total = trace.loads[:, layers].sum(0, keepdims=True)
        cases = [(total, routing, layout) for layout in args.layouts]
    else:
        cases = [(rng.lognormal(0, 0.7, (1, LAYERS, n)), None, layout) for n, layout in GENERATED]

    labels, ratios = [], []
    for loads, routing, layout in cases:
        ranks, width = map(int, layout.split("x"))
        top_k = min(TOP_K, loads.shape[2] // 4) if routing is None else routing.shape[2]
        for size in SIZES:
            batches = Batches(parse_sizes(size), loads, routing, top_k, 0)
            over = over_peers(batches, ranks, width, args.gpu)
            labels.append([f"{loads.shape[2]} experts on {layout}", size])
            ratios.append([*over, max(over)])
    by_size = np.exp(np.log(ratios).reshape(len(cases), len(SIZES), -1).mean(0))
    labels += [["geometric mean", size] for size in (*SIZES, "all")] + [["worst", ""]]
    figures = [*ratios, *by_size, np.exp(np.log(ratios).mean(0)), np.max(ratios, 0)]
    rows = [[*label, *row] for label, row in zip(labels, figures, strict=True)]
    print(tabulate(rows, ["our time over", "tokens a pass", *PEERS, "the best"], floatfmt=".3f"))


if __name__ == "__main__":
    main()
