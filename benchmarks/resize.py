"""Resizing a cluster, beside vLLM's EPLB planned from scratch.

    python -m benchmarks.resize [TRACE]      # by default generated routing, of DeepSeek-V3's size

A controller serves some windows, and is then resized. EPLB plans from the sum of the same windows.
Both are scored on the next window, with replicas sharing evenly. A copy is an expert that arrives
on a rank, from another rank or from storage.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from benchmarks import peer_policies, traffic
from moe_placement.policies.resizing import held_by

WINDOWS, RANKS_PER_NODE = 8, 8
COST = mp.CostModel(1e-7, 3e-4, seconds_per_cross_node_copy=1.8e-3)  # about an H200's


class Change(NamedTuple):
    before: int  # ranks
    width: int
    after: int
    lost: range = range(0)

    @property
    def survivors(self) -> list[int]:
        return [rank for rank in range(self.before) if rank not in self.lost][: self.after]


CHANGES = {
    "one rank lost": [Change(32, 9, 31, range(5, 6)), Change(72, 4, 71, range(5, 6))],
    "a node lost": [Change(40, 9, 32, range(8, 16)), Change(72, 4, 64, range(8, 16))],
    "a quarter more": [Change(32, 9, 40), Change(128, 3, 160)],
    "a quarter fewer": [Change(32, 12, 24), Change(128, 3, 96)],
}


def imbalance(slots: np.ndarray, loads: np.ndarray) -> float:
    held = peer_policies.holdings(slots)
    tokens = (held * (loads / held.sum(1))[:, None]).sum(2)
    return float((tokens.max(1) / tokens.mean(1)).mean())


def copies(slots: np.ndarray, held: np.ndarray) -> int:
    arrives = (slots[..., None] != held[..., None, :]).all(-1)
    return len(np.unique(np.column_stack([np.argwhere(arrives)[:, :2], slots[arrives]]), axis=0))


def compare(loads: np.ndarray, change: Change) -> list[float]:
    """Our imbalance and EPLB's, and ours over EPLB's in that, in copies and in planning time."""
    (past, coming), (layers, experts) = (loads[:WINDOWS], loads[WINDOWS]), loads.shape[1:]
    spare = change.before * change.width - experts
    start = mp.Placement.contiguous(layers, experts, change.before, spare)
    controller = mp.Controller(start, COST, ranks_per_node=RANKS_PER_NODE)
    for window in past:
        controller.step(window)
    held, peer = (
        held_by(controller.placement, change.survivors, change.after),
        peer_policies.vllm(change.after),
    )
    began = time.process_time()
    ours = controller.resized(change.after, survivors=change.survivors).placement.slots
    between = time.process_time()
    theirs = peer(past, held)
    seconds = (between - began) / (time.process_time() - between)
    both = imbalance(ours, coming), imbalance(theirs, coming)
    return [*both, both[0] / both[1], copies(ours, held) / copies(theirs, held), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path, nargs="?")
    trace = parser.parse_args().trace
    generated = traffic.steady(np.random.default_rng(0), (WINDOWS + 1, 58, 256))
    loads = generated if trace is None else mp.read_trace(trace)
    peer_policies.install(Path(".venv-peers").resolve())
    rows = [
        [name, f"{x.before} to {x.after} of {x.width}", *compare(loads, x)]
        for name, changes in CHANGES.items()
        for x in changes
    ]
    header = ["", "ranks", "imbalance", "EPLB's", "over it", "copies over it", "CPU time over it"]
    print(tabulate(rows, header, floatfmt=".3f"))


if __name__ == "__main__":
    main()
