"""Project placing each batch to DeepSeek-V3's experts on 32 to 320 GPUs. Nothing is measured.

python -m benchmarks.projection TRACE.npz       # 58 layers of 256 experts
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from moe_placement.routing.passes import Passes
from moe_placement.routing.routes import Routes
from moe_placement.routing.rule import Split
from moe_placement.timing import hardware
from moe_placement.timing.copies import move_seconds
from moe_placement.timing.model import expert_seconds

GPU, TOKENS_PER_GPU, TOP_K = hardware.GPUS[hardware.DEFAULT_GPU], 4096, 8
LAYOUTS = ((32, 9), (64, 5), (144, 2), (320, 1))  # GPUs and slots
LAYERS = 8  # evenly spaced, of those in the trace


def start_for(shares: np.ndarray, gpus: int, slots: int) -> mp.Placement:
    _, layers, experts = shares.shape
    return mp.Placement.contiguous(layers, experts, gpus, gpus * slots - experts)


def share_of_balanced(
    loads: np.ndarray, start: mp.Placement, cost: mp.CostModel, policy: str, load_first: bool
) -> float:
    """Perfectly balanced expert time over that of serving `loads` levelled, copies included."""
    controller = mp.Controller(start, cost, policy, load_first=load_first)
    slots, seconds, is_levelled = start.slots.copy(), 0.0, start.slots_per_rank > 1
    for index, batch in enumerate(loads):
        before = slots.copy()
        if load_first:
            for layer, counts in enumerate(batch):
                placed = controller.place_layer(
                    layer, counts, slots[layer], 0, is_levelled=is_levelled
                )
                slots[layer] = slots[layer] if placed is None else placed
            controller.learn(batch)
        elif index:
            slots = controller.step(loads[index - 1]).slots
        moves = zip(before, slots, strict=True) if load_first else ()  # each layer stalls alone
        seconds += sum(move_seconds(cost, old[None], new[None]) for old, new in moves)
        seconds += 0 if load_first else move_seconds(cost, before, slots)
        rule, passes = controller.split_rule(), Passes.each(batch[None], np.array([Split.LEVELLED]))
        seconds += passes.price(Routes.of(slots, rule), rule.model).seconds.sum()
    level = np.broadcast_to(
        loads.sum(2)[..., None, None] / slots[0].size, (*loads.shape[:2], *slots.shape[1:])
    )
    return float(expert_seconds(cost, level).max(2).sum() / seconds)


def by_batch(shares: np.ndarray, burstiness: float) -> str:
    """Each step of the trace is one pass, in which each expert's share varies by `burstiness`."""
    shares = shares * np.random.default_rng(0).lognormal(0, burstiness, shares.shape)
    runs = {
        "never moving": ("fixed", False),
        "guarded": ("guarded", False),
        "load first": ("guarded", True),
    }
    rows = []
    for gpus, slots in LAYOUTS:
        loads = np.rint(shares / shares.sum(2, keepdims=True) * gpus * TOKENS_PER_GPU * TOP_K)
        start, cost = start_for(shares, gpus, slots), GPU.cost(hardware.DEEPSEEK_V3, slots)
        each = [share_of_balanced(loads, start, cost, *run) for run in runs.values()]
        rows.append([f"{gpus} x {slots}", *(f"{share:.0%}" for share in each)])
    return tabulate(rows, [f"burstiness {burstiness}", *runs])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    shares = mp.read_trace(parser.parse_args().trace)
    shares = shares[:, np.linspace(0, shares.shape[1] - 1, LAYERS).astype(int)]
    shares = shares / shares.sum(2, keepdims=True)
    print(by_batch(shares, 0), by_batch(shares, 0.5), sep="\n\n")


if __name__ == "__main__":
    main()
