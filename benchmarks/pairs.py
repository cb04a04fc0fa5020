"""What knowing which experts are chosen together gains on a trained model, and what counting costs.

    python -m benchmarks.pairs [--layers 6]

Granite routes text on three topics. Two plans for 8 ranks are made from half of its tokens: one
from each token's ids, and one from their counts. The other half is served in decode batches, and
the time is modelled: on an H200, with experts of Granite's size and of DeepSeek-V3's.
"""

from __future__ import annotations

import argparse
import timeit

import numpy as np
import torch
from tabulate import tabulate
from transformers import AutoModelForCausalLM, AutoTokenizer

import moe_placement as mp
from examples.serve_trained import GRANITE
from examples.topics import passages
from moe_placement.offline.batches import Batches
from moe_placement.offline.best_by_time import BestByTime
from moe_placement.offline.replay import windows_of
from moe_placement.policies.topology import Topology
from moe_placement.timing import hardware
from moe_placement.timing.model import expert_seconds

RANKS, EXPERTS, SIZES, JUDGED = 8, 32, (1, 2, 4, 8), 4000
SIZE_OF_GRANITE = hardware.ExpertSize(3 * 1024 * 512, 2 * 3 * 1024 * 512)


def recorded(model: torch.nn.Module) -> np.ndarray:
    """Ids [passages, tokens, layers, top_k]."""
    chosen: list[np.ndarray] = []
    for name, module in model.named_modules():
        if name.endswith(".experts"):
            module.register_forward_pre_hook(lambda _, inputs: chosen.append(inputs[1].numpy()))
    routing = []
    for _, ids in passages(AutoTokenizer.from_pretrained(GRANITE), 8, 256):
        for passage in ids.split(1):
            chosen.clear()
            model(passage, logits_to_keep=1)
            routing.append(np.stack(chosen, 1))
    return np.array(routing)


def over_counts(
    learned: np.ndarray, judged: np.ndarray, size: int, expert: hardware.ExpertSize
) -> float:
    """The time on the plan from ids, over that on the plan from counts."""
    layers, rng = learned.shape[1], np.random.default_rng(0)
    start = mp.Placement.contiguous(layers, EXPERTS, RANKS)
    cost = hardware.GPUS["h200"].cost(expert, EXPERTS // RANKS)
    rule = mp.Controller(start, cost, "fixed").split_rule()
    topology = Topology.of(start, None, None)
    batches = Batches([size], np.ones((1, layers, EXPERTS)), learned, learned.shape[2], 0)
    counts = np.eye(EXPERTS)[judged[rng.integers(len(judged), size=(JUDGED, size))]].sum((1, 3))
    seconds = []
    for routing in (learned, None):
        planner = BestByTime(windows_of(batches, rule), rule, topology, batches, routing)
        served = (counts[:, n][:, planner.layer(n, start.slots[n], 0)] for n in range(layers))
        seconds.append(sum(expert_seconds(cost, each).max(1).sum() for each in served))
    return float(seconds[0] / seconds[1])


def counting_share(model: torch.nn.Module, layers: int) -> float:
    """Of a one-token pass on this CPU, for counting all layers' pairs at its end."""
    ids, pairs = torch.randint(EXPERTS, (layers, 8)), torch.zeros(layers, EXPERTS, EXPERTS)

    def count() -> None:
        is_active = torch.zeros(layers, EXPERTS).scatter_(1, ids, 1)
        pairs.baddbmm_(is_active[:, :, None], is_active[:, None])

    counting, serving = (
        min(timeit.repeat(f, number=1, repeat=30)) for f in (count, lambda: model(ids[:1, :1]))
    )
    return counting / serving


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--layers", type=int, default=6, help="the model's first so many")
    layers = parser.parse_args().layers
    model = AutoModelForCausalLM.from_pretrained(
        GRANITE, dtype=torch.float32, num_hidden_layers=layers
    ).eval()
    share, routing = counting_share(model, layers), recorded(model)
    learned, judged = (np.concatenate(routing[half::2]) for half in range(2))
    rows = [
        [
            size,
            *(
                over_counts(learned, judged, size, x)
                for x in (SIZE_OF_GRANITE, hardware.DEEPSEEK_V3)
            ),
        ]
        for size in SIZES
    ]
    print(
        tabulate(rows, ["tokens in a pass", "Granite's experts", "DeepSeek-V3's"], floatfmt=".3f")
    )
    print(f"Counting pairs takes {share:.2%} of a one-token pass on this CPU")


if __name__ == "__main__":
    main()
