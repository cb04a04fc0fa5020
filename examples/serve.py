"""An ordinary generate() script, plus `attach`.

    python examples/serve.py                            # eight simulated devices
    torchrun --nproc-per-node 2 examples/serve.py       # one process per rank
    torchrun --nproc-per-node 8 examples/serve.py --model allenai/OLMoE-1B-7B-0924

Two copies of the model take turns at the same requests, and their outputs are compared. One never
moves an expert, and lets replicas share evenly. The other has the default settings. The topic
changes, then answers get long, and then a device turns slow.
"""

from __future__ import annotations

import argparse
import os
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from tabulate import tabulate
from transformers import AutoModelForCausalLM, AutoTokenizer, Qwen3MoeConfig

import moe_placement as mp

RANK = int(os.environ.get("RANK", 0))
UNDER_TORCHRUN = "RANK" in os.environ
RUNS = ("never moving", "rebalancing")
TOPICS = (
    "Write a Python function that merges {} sorted lists, and explain its running time.",
    "Traduis en français : the {} ships left the harbour before the storm arrived.",
    "A train travels {} km in two hours. Work out its speed, step by step.",
)


class Phase(NamedTuple):
    name: str
    topics: tuple[int, ...]
    prompts: int  # in a batch
    words: int  # in a prompt of the small model
    new_tokens: int
    has_slow_device: bool = False


PHASES = (
    Phase("prefill, on three topics in turn", (0, 1, 2), 8, 96, 2),
    Phase("decode", (2,), 8, 2, 16),
    Phase("prefill, device 0 at half speed", (2, 2), 8, 96, 2, has_slow_device=True),
)


def small_model() -> Any:
    """A Qwen3-MoE with random weights, the same in every process."""
    torch.manual_seed(0)
    config = Qwen3MoeConfig(
        vocab_size=512,
        hidden_size=128,
        moe_intermediate_size=512,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        num_experts=32,
        num_experts_per_tok=2,
    )
    model = AutoModelForCausalLM.from_config(config)
    # Large embeddings make routing follow the words, as it does in a trained model.
    torch.nn.init.normal_(model.get_input_embeddings().weight)
    return model


def requests(tokenizer: Any, phase: Phase, per_topic: int) -> list[dict[str, torch.Tensor]]:
    """This rank's batches, one topic after another."""
    generator, batches = torch.Generator().manual_seed(RANK), []
    for topic in phase.topics:
        for _ in range(per_topic):
            words = torch.randint(6, (phase.prompts, phase.words), generator=generator)
            if tokenizer is None:
                batch = {"input_ids": words + 100 * topic, "attention_mask": torch.ones_like(words)}
            else:
                prompts = [TOPICS[topic].format(2 + n) for n in words[:, :9].sum(1).tolist()]
                batch = tokenizer(prompts, padding=True, return_tensors="pt")
            batches.append(batch)
    return batches


class Server:
    def __init__(self, name: str | None, **settings: Any) -> None:
        self.model = (AutoModelForCausalLM.from_pretrained(name) if name else small_model()).eval()
        if UNDER_TORCHRUN and torch.cuda.is_available():
            self.model.to(f"cuda:{os.environ['LOCAL_RANK']}")
        self.runtime = mp.attach(self.model, **settings)  # <- the integration

    def answer(self, batch: dict[str, torch.Tensor], tokens: int) -> Any:
        inputs = {name: tensor.to(self.model.device) for name, tensor in batch.items()}
        length = {"min_new_tokens": tokens, "max_new_tokens": tokens}
        return self.model.generate(**inputs, **length, do_sample=False).tolist()

    def seconds(self) -> float:
        """So far, on the busiest device of each layer and on copying."""
        summary = self.runtime.summary()
        return float(summary["measured_seconds"] + summary["measured_copy_seconds"])


def race(servers: list[Server], batches: list[Any], tokens: int) -> tuple[list[float], int]:
    """Each server's seconds for `batches`, and how many they answered alike."""
    before, alike = [server.seconds() for server in servers], 0
    for index, batch in enumerate(batches):
        in_turn = servers[:: 1 if index % 2 else -1]  # so that both meet the same disturbances
        first, second = (server.answer(batch, tokens) for server in in_turn)
        alike += first == second
    return [each.seconds() - start for each, start in zip(servers, before, strict=True)], alike


def phases_table(seconds: dict[str, list[float]]) -> str:
    rows = [[name, old, new, new / old if old else None] for name, (old, new) in seconds.items()]
    return tabulate(rows, ["measured seconds", *RUNS, "ratio"], floatfmt=("", ".3f", ".3f", ".2f"))


def results_table(runs: dict[str, dict[str, Any]]) -> str:
    rows = {
        "imbalance (busiest / mean)": lambda run: f"{run['served_imbalance']:.2f}",
        "busiest device, measured (s)": lambda run: f"{run['measured_seconds']:.3f}",
        "busiest device, modelled (s)": lambda run: f"{run['modelled_seconds']:.3f}",
        "experts copied": lambda run: f"{run['copies']}",
        "copying, measured (s)": lambda run: f"{run['measured_copy_seconds']:.3f}",
        "copying, modelled (s)": lambda run: f"{run['modelled_copy_seconds']:.3f}",
        "busiest device + copying (s)": lambda run: (
            f"{run['measured_seconds'] + run['measured_copy_seconds']:.3f}"
        ),
    }
    cells = [[label, *map(show, runs.values())] for label, show in rows.items()]
    return tabulate(cells, ["", *runs], disable_numparse=True, colalign=("left", "right", "right"))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--model", help="a folder or hub id; default: a small random model")
    parser.add_argument(
        "--devices", type=int, default=8, help="simulated devices, without torchrun"
    )
    parser.add_argument("--batches", type=int, default=24, help="for each topic")
    parser.add_argument("--run-log", help="write the rebalanced run's log here")
    parser.add_argument("--trace", help="write its token counts here")
    args = parser.parse_args()

    tokenizer = None
    if args.model:
        tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    ranks = int(os.environ["WORLD_SIZE"]) if UNDER_TORCHRUN else args.devices
    if not UNDER_TORCHRUN and not args.model:
        torch.set_num_threads(1)  # a simulated device is one core, which also steadies its timing
    spare = ranks if ranks > 1 else 0  # both runs get the same
    settings = {"devices": None if UNDER_TORCHRUN else ranks, "interval": 4, "spare_slots": spare}
    servers = [
        Server(args.model, policy="fixed", split="even", **settings),
        Server(args.model, log=args.run_log, trace=args.trace, **settings),
    ]
    for server in servers:
        with server.runtime.paused():
            server.answer(requests(tokenizer, PHASES[0], 1)[0], 2)

    seconds, alike, served = {}, 0, 0
    for phase in PHASES:
        if phase.has_slow_device and UNDER_TORCHRUN:
            continue  # only a simulated device can be slowed
        for server in servers if phase.has_slow_device else ():
            server.runtime.simulate_speeds([0.5] + [1] * (ranks - 1))
        batches = requests(tokenizer, phase, args.batches)
        seconds[phase.name], same = race(servers, batches, phase.new_tokens)
        alike, served = alike + same, served + len(batches)
    status = servers[1].runtime.status()
    for server in servers:
        server.runtime.detach()  # waits for the other ranks

    if RANK == 0:
        runs = {name: each.runtime.summary() for name, each in zip(RUNS, servers, strict=True)}
        where, passes = "ranks" if UNDER_TORCHRUN else "simulated devices", runs[RUNS[1]]["passes"]
        print(f"{passes} forward passes on {ranks} {where}, with {spare} spare slots\n")
        print(phases_table(seconds), results_table(runs), sep="\n\n")
        print(f"\nStatus at the end: {': '.join(filter(None, status))}")
        print(f"Identical outputs in {alike} of {served} batches")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
