"""Serve a trained model on simulated devices, with the default settings, and check its answers.

    python -m examples.serve_trained                 # downloads Granite, 2.7 GB
    python -m examples.serve_trained MODEL           # another hub id, or a folder

Two copies take turns at the same text, whose topic changes twice. One keeps its experts in order,
with no spare slots. The other has a spare slot on each device, and rebalances. Afterwards it
answers a few questions, which the untouched model has answered before.
"""

from __future__ import annotations

import argparse
import sys
import time
from typing import Any

import numpy as np
import torch
from tabulate import tabulate
from tqdm import tqdm
from transformers import AutoModelForCausalLM, AutoTokenizer

import moe_placement as mp
from examples.topics import QUESTIONS, TEXTS, passages

GRANITE = "ibm-granite/granite-3.1-1b-a400m-instruct"
RUNS = "never moving", "rebalancing"
MOST_TOKENS, FEWEST_PASSES, MOST_PASSES = 256, 8, 32  # in a pass; and on each topic


def answers(model: Any, tokenizer: Any) -> list[str]:
    prompts = list(QUESTIONS)
    if tokenizer.chat_template:
        brief = {"role": "system", "content": "Be brief."}
        chats = [[brief, {"role": "user", "content": question}] for question in QUESTIONS]
        prompts = tokenizer.apply_chat_template(chats, tokenize=False, add_generation_prompt=True)
    inputs = tokenizer(prompts, padding=True, return_tensors="pt")
    output = model.generate(**inputs, max_new_tokens=24, do_sample=False)
    return tokenizer.batch_decode(output[:, inputs.input_ids.shape[1] :], skip_special_tokens=True)


def affordable(model: Any, minutes: float) -> tuple[int, int]:
    """The passes on each topic, and their tokens. Some CPUs take twenty times as long as others."""
    start = time.perf_counter()
    model(torch.arange(64)[None], logits_to_keep=1)
    tokens = int(60 * minutes / (time.perf_counter() - start) * 64 / (2 * len(TEXTS)))
    passes = min(max(tokens // MOST_TOKENS, FEWEST_PASSES), MOST_PASSES)
    return passes, min(max(tokens // passes, 8), MOST_TOKENS)


def busy_seconds(runtime: Any) -> float:
    """So far, on the busiest device of each layer and on copying."""
    summary = runtime.summary()
    return float(summary["measured_seconds"] + summary["measured_copy_seconds"])


def table(so_far: np.ndarray) -> str:
    """`so_far` [passes + 1, 2] has each copy's `busy_seconds` at the start and after each pass."""
    by_topic = np.diff(so_far, axis=0).reshape(len(TEXTS), -1, 2).sum(1)
    named = [*zip(TEXTS, by_topic, strict=True), ("all", so_far[-1])]
    rows = [[name, never, ours, ours / never] for name, (never, ours) in named]
    return tabulate(rows, ["topic", *RUNS, "ratio"], floatfmt=".2f")


def draw(so_far: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure, seconds = Figure((8, 2.8), dpi=110, layout="constrained"), np.diff(so_far, axis=0)
    axes, each = figure.subplots(), len(seconds) // len(TEXTS)
    for name, column, colour in zip(RUNS, seconds.T, ("grey", "tab:blue"), strict=True):
        axes.plot(np.arange(len(seconds)) + 1, column, ".-", color=colour, label=name)
    for index, topic in enumerate(TEXTS):
        axes.axvline(index * each + 0.5, color="lightgrey", zorder=0)
        axes.text((index + 0.5) * each + 0.5, 1.12 * seconds.max(), topic, ha="center")
    axes.set(xlabel="forward pass", ylabel="busiest device + copies (s)")
    axes.set(xlim=(0.5, len(seconds) + 0.5), ylim=(0, 1.25 * seconds.max()))
    axes.legend(loc="lower left", ncols=2, frameon=False)
    figure.savefig(path)


@torch.no_grad()
def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", nargs="?", default=GRANITE)
    parser.add_argument("--devices", type=int, default=8)
    parser.add_argument("--minutes", type=float, default=4, help="to spend on the text, at most")
    parser.add_argument("--run-log", help="write the rebalanced run's log here")
    parser.add_argument("--picture", help="draw each pass's time into this PNG file")
    args = parser.parse_args()

    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    models = [AutoModelForCausalLM.from_pretrained(args.model).eval() for _ in range(2)]
    print("Asking the untouched model...", file=sys.stderr)
    expected = answers(models[1], tokenizer)
    passes, tokens = affordable(models[0], args.minutes)
    runtimes = [
        mp.attach(models[0], devices=args.devices, policy="fixed"),
        mp.attach(models[1], devices=args.devices, spare_slots=args.devices, log=args.run_log),
    ]

    so_far, alike = [[0.0, 0.0]], 0
    for topic, batches in passages(tokenizer, passes, tokens):
        for index, ids in enumerate(tqdm(batches, topic, unit="pass")):
            in_turn = models[:: 1 if index % 2 else -1]  # so that both meet the same disturbances
            alike += torch.equal(*(each(ids[None], logits_to_keep=8).logits for each in in_turn))
            so_far.append([busy_seconds(runtime) for runtime in runtimes])
    print("Asking the rebalanced model...", file=sys.stderr)
    with runtimes[1].paused():
        given = answers(models[1], tokenizer)
    for runtime in runtimes:
        runtime.detach()

    for question, answer in zip(QUESTIONS, given, strict=True):
        print(f"\n> {question}\n{answer.strip()}")
    never, ours = (runtime.summary() for runtime in runtimes)
    print(
        f"\n{ours['passes']} passes of {tokens} tokens in {models[0].dtype}, on {args.devices} "
        "simulated devices.\nMeasured seconds of each layer's busiest device, plus all copying:\n"
    )
    print(table(np.array(so_far)))
    if args.picture:
        draw(np.array(so_far), args.picture)
    print(
        f"\n{ours['copies']} experts were copied, in {ours['measured_copy_seconds']:.2f} s. The "
        f"busiest device had {ours['served_imbalance']:.2f} times the mean load, rather than "
        f"{never['served_imbalance']:.2f}."
    )
    same = sum(one == other for one, other in zip(given, expected, strict=True))
    print(f"Logits identical bit for bit, in {alike} of {ours['passes']} passes")
    print(f"Answers identical to the untouched model's: {same} of {len(QUESTIONS)}")
    return int(same < len(QUESTIONS))


if __name__ == "__main__":
    sys.exit(main())
