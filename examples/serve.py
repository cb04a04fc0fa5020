"""An ordinary generate() script, plus `attach`.

    python examples/serve.py                            # eight simulated devices
    torchrun --nproc-per-node 2 examples/serve.py       # one process per rank
    torchrun --nproc-per-node 8 examples/serve.py --model allenai/OLMoE-1B-7B-0924

The same requests are served twice, without and with rebalancing, and the outputs are compared.
"""

from __future__ import annotations

import argparse
import os
from typing import Any

import torch
import torch.distributed as dist
from tabulate import tabulate
from transformers import AutoModelForCausalLM, AutoTokenizer, Qwen3MoeConfig

import moe_placement as mp

RANK = int(os.environ.get("RANK", 0))
UNDER_TORCHRUN = "RANK" in os.environ
TOPICS = (
    "Write a Python function that merges {} sorted lists, and explain its running time.",
    "Traduis en français : the {} ships left the harbour before the storm arrived.",
    "A train travels {} km in two hours. Work out its speed, step by step.",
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


def requests(tokenizer: Any, per_topic: int) -> list[dict[str, torch.Tensor]]:
    """This rank's batches, one topic after another."""
    generator, batches = torch.Generator().manual_seed(RANK), []
    for topic, text in enumerate(TOPICS):
        for _ in range(per_topic):
            words = torch.randint(6, (8, 96), generator=generator)
            if tokenizer is None:
                batch = {"input_ids": words + 100 * topic, "attention_mask": torch.ones_like(words)}
            else:
                prompts = [text.format(2 + number) for number in words[:, :9].sum(1).tolist()]
                batch = tokenizer(prompts, padding=True, return_tensors="pt")
            batches.append(batch)
    return batches


def serve(
    model: Any, batches: list[dict[str, torch.Tensor]], **settings: Any
) -> tuple[list[Any], dict[str, Any]]:
    runtime = mp.attach(model, **settings)  # <- the integration

    def generate(batch: dict[str, torch.Tensor]) -> Any:
        inputs = {name: tensor.to(model.device) for name, tensor in batch.items()}
        return model.generate(**inputs, max_new_tokens=2, do_sample=False).tolist()

    with runtime.paused():
        generate(batches[0])
    outputs = [generate(batch) for batch in batches]
    runtime.detach()  # waits for the other ranks
    return outputs, runtime.summary()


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
    model = (
        AutoModelForCausalLM.from_pretrained(args.model) if args.model else small_model()
    ).eval()
    if UNDER_TORCHRUN and torch.cuda.is_available():
        model.to(f"cuda:{os.environ['LOCAL_RANK']}")

    ranks = int(os.environ["WORLD_SIZE"]) if UNDER_TORCHRUN else args.devices
    if not UNDER_TORCHRUN and not args.model:
        torch.set_num_threads(1)  # a simulated device is one core, which also steadies its timing
    batches = requests(tokenizer, args.batches)
    spare = ranks if ranks > 1 else 0  # both runs get the same, so that only moving differs
    settings = {"devices": None if UNDER_TORCHRUN else ranks, "interval": 4, "spare_slots": spare}
    before, fixed = serve(model, batches, policy="fixed", **settings)
    after, guarded = serve(model, batches, log=args.run_log, trace=args.trace, **settings)
    if RANK == 0:
        where = "ranks" if UNDER_TORCHRUN else "simulated devices"
        same = sum(old == new for old, new in zip(before, after, strict=True))
        print(f"{guarded['passes']} forward passes on {ranks} {where}, with {spare} spare slots\n")
        print(results_table({"never moving": fixed, "rebalancing": guarded}))
        print(f"\nIdentical outputs in {same} of {len(batches)} batches")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
