"""A trained model on real text, with the default settings.

    python -m benchmarks.trained simulated    # 8 simulated devices, against never moving
    python -m benchmarks.trained ranks        # 2 processes, also against transformers
    python -m benchmarks.trained predicted    # 2 processes: the gain, and what `replay` foretold
    python -m benchmarks.trained memory

The models of a run take turns at each pass. Prefill is passes of 256 tokens, and decode one further
token for each of 8 sequences; both are on three topics in turn. A CPU without bfloat16 instructions
needs an hour for that prefill, so there use --layers or --dtype float32.
"""

from __future__ import annotations

import argparse
import functools
import gc
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import moe_placement as mp
from benchmarks.common import (
    Row,
    against_prediction,
    join_ranks,
    ratio,
    relaunch,
    shard_as_transformers_does,
    timed,
)
from examples.serve_trained import GRANITE, busy_seconds
from examples.topics import passages

TOKENS, SEQUENCES, CONTEXT, DEVICES = 256, 8, 8, 8
Pass = Callable[[Any], torch.Tensor]  # from a model to its logits


class Subject:
    def __init__(self, args: argparse.Namespace, device: torch.device) -> None:
        self._args, self.device = args, device
        self._tokenizer = AutoTokenizer.from_pretrained(args.model)

    def load(self) -> Any:
        args = self._args
        fewer = {"num_hidden_layers": args.layers} if args.layers else {}
        model = AutoModelForCausalLM.from_pretrained(args.model, dtype=args.dtype, **fewer)
        return model.eval().to(self.device)

    def prefill(self, part: slice) -> Iterator[Pass]:
        """`part` is this rank's share of two sequences."""
        for _, ids in passages(self._tokenizer, 2 * self._args.passes, TOKENS // 2):
            for batch in ids.to(self.device).split(2):
                yield lambda model, x=batch[part]: model(x, logits_to_keep=1).logits  # type: ignore[misc]

    def decode(self, part: slice) -> Iterator[Pass]:
        """The first pass on each topic brings a few tokens of context."""
        for _, ids in passages(self._tokenizer, SEQUENCES, TOKENS):
            caches: dict[Any, DynamicCache] = {}
            steps = [CONTEXT] + [1] * (self._args.passes - 1)
            for tokens in ids[part, : sum(steps)].to(self.device).split(steps, dim=1):
                yield functools.partial(_with_cache, caches, tokens)


def _with_cache(caches: dict[Any, DynamicCache], tokens: torch.Tensor, model: Any) -> torch.Tensor:
    cache = caches.setdefault(model, DynamicCache())
    return model(tokens, cache=cache, logits_to_keep=1).logits


def race(models: dict[str, Any], passes: Iterator[Pass]) -> tuple[dict[str, list[float]], str]:
    """Each model's seconds for each pass, and how often ours gave the never moving one's logits."""
    seconds: dict[str, list[float]] = {name: [] for name in models}
    alike = []
    for index, serve in enumerate(passes):
        logits: dict[str, torch.Tensor] = {}
        for name in list(models)[:: 1 if index % 2 else -1]:
            work = functools.partial(_keep, logits, name, serve, models[name])
            seconds[name].append(timed(work, together=dist.is_initialized()))
        alike.append(torch.equal(logits["ours"], logits["never moving"]))
    return seconds, f"{sum(alike)} of {len(alike)}"


def _keep(logits: dict[str, torch.Tensor], name: str, serve: Pass, model: Any) -> None:
    logits[name] = serve(model)


def against_never_moving(label: str, never: Any, ours: Any, alike: str) -> Iterator[Row]:
    for runtime in (never, ours):
        runtime.detach()
    totals = ours.summary()
    yield (
        f"{label}: busiest device plus copying, over never moving",
        f"{busy_seconds(ours) / busy_seconds(never):.3f}",
    )
    priced, measured = totals["modelled_copy_seconds"], totals["measured_copy_seconds"]
    yield f"{label}: copies", f"{totals['copies']}, priced {priced:.3f} s, took {measured:.3f} s"
    yield f"{label}: passes with identical logits", alike


def simulated(subject: Subject, phases: list[str]) -> Iterator[Row]:
    for phase in phases:
        models = {"never moving": subject.load(), "ours": subject.load()}
        never = mp.attach(models["never moving"], devices=DEVICES, policy="fixed")
        ours = mp.attach(models["ours"], devices=DEVICES, spare_slots=DEVICES)
        _, alike = race(models, getattr(subject, phase)(slice(None)))
        yield from against_never_moving(phase, never, ours, alike)


def on_ranks(subject: Subject, phases: list[str]) -> Iterator[Row]:
    ranks = dist.get_world_size()
    for phase, shared in ((phase, shared) for phase in phases for shared in (True, False)):
        models = {name: subject.load() for name in ("never moving", "ours", "inexact", "peer")}
        shard_as_transformers_does(models["peer"], subject.device, shared)
        attach = functools.partial(mp.attach, shared_batch=shared)
        never = attach(models["never moving"], policy="fixed")
        ours = attach(models["ours"], spare_slots=ranks)
        inexact = attach(models["inexact"], spare_slots=ranks, exact=False)
        part = slice(None) if shared else slice(dist.get_rank() % 2, None, 2)
        seconds, alike = race(models, getattr(subject, phase)(part))
        inexact.detach()
        label = f"{phase}, {'shared batch' if shared else 'own batches'}"
        yield from against_never_moving(label, never, ours, alike)
        yield f"{label}: tokens/s over transformers'", ratio(seconds["peer"], seconds["ours"])
        yield f"{label}: time over exact=False", ratio(seconds["ours"], seconds["inexact"])


def predicted(subject: Subject, phases: list[str]) -> Iterator[Row]:
    """Like the prediction, it scores the second half of the run."""
    ranks, rank = dist.get_world_size(), dist.get_rank()
    for phase in phases:
        models = {name: subject.load() for name in ("never moving", "ours")}
        with tempfile.TemporaryDirectory() as folder:
            trace = Path(folder, "loads.safetensors")
            never = mp.attach(models["never moving"], policy="fixed", trace=trace, interval=4)
            ours = mp.attach(models["ours"], spare_slots=ranks)
            seconds, _ = race(models, getattr(subject, phase)(slice(rank % 2, None, 2)))
            never.detach()
            ours.detach()
            later = (each[len(each) // 2 :] for each in seconds.values())
            result = against_prediction(trace, ranks, *later) if rank == 0 else ""
        yield f"{phase}: tokens/s over never moving", result


def memory(subject: Subject) -> Iterator[Row]:
    """Resident memory, beyond what the process held before it loaded the model."""
    process = psutil.Process()
    mp.Controller(mp.Placement([[[0]]]), mp.CostModel(1, 1))
    before, model = process.memory_info().rss, subject.load()
    size = sum(each.nbytes for each in model.parameters())

    def held() -> str:
        gc.collect()
        return f"{(process.memory_info().rss - before) / size:.2f}"

    runtime = mp.attach(model, devices=DEVICES, spare_slots=DEVICES, interval=1)
    for serve in list(subject.decode(slice(None)))[:8]:
        serve(model)
    yield f"memory while serving with {DEVICES} spare slots, over the model's", held()
    runtime.detach()
    yield "memory after detach, over the model's", held()


@torch.no_grad()
def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("simulated", "ranks", "predicted", "memory"))
    parser.add_argument("--model", default=GRANITE)
    parser.add_argument("--dtype", default="auto")
    parser.add_argument("--layers", type=int, help="keep only the first few")
    parser.add_argument("--passes", type=int, default=32, help="on each topic")
    parser.add_argument("--phases", nargs="+", default=["prefill", "decode"])
    args = parser.parse_args()
    has_ranks = args.part in ("ranks", "predicted")
    if has_ranks and "RANK" not in os.environ:
        return relaunch("benchmarks.trained", 2)

    subject = Subject(args, join_ranks() if has_ranks else torch.device("cpu"))
    measure = {"ranks": on_ranks, "predicted": predicted}.get(args.part, simulated)
    for name, result in memory(subject) if args.part == "memory" else measure(subject, args.phases):
        if int(os.environ.get("RANK", 0)) == 0:
            print(f"{name:72} {result}", flush=True)
    if dist.is_initialized():
        dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(main())
