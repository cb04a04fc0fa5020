"""The plugins' expert time at DeepSeek-V3's size on an H200, by replay. All of it is modelled.

    python -m benchmarks.engine_decode [TRACE]      # by default, on generated popularity

The plugin is asked for a map as an engine would ask it, and pays for its copies. EPLB packs once,
from the first half of the traffic and for free, and its replicas share tokens evenly. Without
redundant experts, the plugin plans too. The second half is scored.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

import moe_placement as mp
from benchmarks.decode import split_evenly
from moe_placement._engines import EngineBalancer, Layout, ModelFacts, Steps
from moe_placement._engines.planning import EngineWindow
from moe_placement.planning.loop import Servings
from moe_placement.routing.rule import SplitRule
from moe_placement.timing import hardware
from moe_placement.timing.model import expert_seconds

RANKS, EXPERTS, REDUNDANT, TOP_K, LAYERS = 32, 256, 32, 8, 6
INTERVAL, SAMPLED, WINDOWS = 1024, 64, 12
BATCHES = (8, 32, 128, 512)
FACTS = ModelFacts(hardware.DEEPSEEK_V3.parameters, int(hardware.DEEPSEEK_V3.bytes))._replace(
    passes=INTERVAL, top_k=TOP_K
)


def plugin_seconds(windows: np.ndarray, redundant: int, senders: int, chooses: bool) -> float:
    """`windows` is [windows, steps, layers, experts]."""
    balancer, layout = EngineBalancer(__name__), Layout(EXPERTS + redundant, RANKS, 1, None)
    balancer.describe(LAYERS, EXPERTS, FACTS)
    cost = FACTS.cost(balancer.settings, windows[0, 0], RANKS, layout.slots // RANKS)
    held, seconds = mp.Placement.contiguous(LAYERS, EXPERTS, RANKS, redundant).slots, []
    rule, servings = SplitRule.of("auto", cost, held), Servings()
    for counts in windows:
        steps = Steps(counts, INTERVAL / SAMPLED, senders, chooses)
        loads = steps.weight * counts.sum(0)
        passes = EngineWindow(loads, INTERVAL, steps, TOP_K).passes(rule)
        seconds.append(servings.serve(passes, held, rule).seconds)
        answer = balancer.rebalance(loads, held.reshape(LAYERS, -1), layout, steps)
        held = answer.reshape(held.shape)
    return float(sum(seconds[WINDOWS // 2 :]))


def eplb_seconds(windows: np.ndarray, rng: np.random.Generator) -> float:
    start = mp.Placement.contiguous(LAYERS, EXPERTS, RANKS, REDUNDANT)
    cost = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, start.slots_per_rank)
    packed = mp.Controller(start, cost, "periodic").step(windows[: WINDOWS // 2].sum((0, 1))).slots
    steps = np.concatenate(list(windows[WINDOWS // 2 :]))
    slot_counts = [
        split_evenly(*each, rng) for step in steps for each in zip(packed, step, strict=True)
    ]
    return float(expert_seconds(cost, np.array(slot_counts)).max(1).sum()) * INTERVAL / SAMPLED


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", nargs="?", type=Path, help=f"of {EXPERTS} experts")
    trace, rng = parser.parse_args().trace, np.random.default_rng(0)
    totals = mp.read_trace(trace)[0] if trace else rng.lognormal(0, 0.7, (LAYERS, EXPERTS))
    totals = totals[np.linspace(0, len(totals) - 1, LAYERS).astype(int)]
    chances, rows = np.minimum(TOP_K * totals / totals.sum(1, keepdims=True), 1), []
    for tokens in BATCHES:
        windows = rng.binomial(tokens, chances, (WINDOWS, SAMPLED, LAYERS, EXPERTS))
        peers = eplb_seconds(windows, rng), plugin_seconds(windows, 0, 1, False)
        ours = [
            plugin_seconds(windows, REDUNDANT, senders, chooses)
            for senders, chooses in ((1, True), (RANKS, True), (1, False))
        ]
        rows.append([tokens, *(f"{x / peers[0]:.3f} / {x / peers[1]:.3f}" for x in ours)])
    print("Time over EPLB's / over that with no redundant experts\n")
    print(tabulate(rows, ["tokens", "choosing, whole batch", "choosing, own tokens", "maps only"]))


if __name__ == "__main__":
    main()
