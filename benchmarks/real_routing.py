"""Replay recorded top-k choices through DeepSeek-V2's experts on 8 simulated devices.

    python -m benchmarks.real_routing TRACE.npz     # with the keys `topk` and `loads`

Checks the counts against the trace and every output against untouched experts, then compares the
policies' measured time.
"""

from __future__ import annotations

import argparse
import copy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from tabulate import tabulate
from torch import Tensor, nn
from transformers import DeepseekV2Config
from transformers.models.deepseek_v2.modeling_deepseek_v2 import DeepseekV2Experts

import moe_placement as mp
from benchmarks.common import Row, ratio
from benchmarks.throughput import model_error

RANKS, LAYERS, WIDTH = 8, 2, 256
# Policy, interval and spare slots.
RUNS = (
    ("guarded", 1, 8),
    ("load first", 1, 8),
    ("fixed", 1, 8),
    ("fixed", 1, 0),
    *(("periodic", n, 8) for n in (1, 3, 10, 30)),
)


class Layers(nn.Module):
    """DeepSeek-V2's experts with random weights: by default at an eighth of V2-Lite's width."""

    def __init__(
        self, experts: int, width: int = WIDTH, inner: int = 176, layers: int = LAYERS
    ) -> None:
        super().__init__()
        config = DeepseekV2Config(
            hidden_size=width, moe_intermediate_size=inner, n_routed_experts=experts
        )
        config._experts_implementation = "grouped_mm"
        self.layers = nn.ModuleList(DeepseekV2Experts(config) for _ in range(layers))
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=width**-0.5)
        self.eval()

    def forward(self, rows: Tensor, ids: Tensor) -> Tensor:
        """`ids` is [tokens, layers, top_k]."""
        weights = rows.new_full(ids[:, 0].shape, 1 / ids.shape[2])
        return torch.stack([layer(rows, ids[:, i], weights) for i, layer in enumerate(self.layers)])


def measure(path: Path, split: str = "auto") -> Iterator[Row]:
    """As recorded, where reading the weights takes half the time; then with each token 8 times."""
    for repeats in (1, 8):
        yield from _replay(path, repeats, split)


def _steps(top_k: Tensor, loads: np.ndarray) -> Iterator[Tensor]:
    """Each step's choices. `loads` leaves out the last few tokens of each joined recording."""
    start, tokens = 0, int(loads[0, 0].sum()) // top_k.shape[2]
    for step, counts in enumerate(loads[:, 0]):
        while not np.array_equal(
            np.bincount(top_k[start : start + tokens, 0].ravel(), minlength=len(counts)), counts
        ):
            start += 1
            if start + tokens > len(top_k):
                raise ValueError(f"no run of `topk` has the counts of step {step} of `loads`")
        yield top_k[start : start + tokens]
        start += tokens


@torch.no_grad()
def _replay(path: Path, repeats: int, split: str) -> Iterator[Row]:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with np.load(path) as trace:
        chosen = np.linspace(0, trace["loads"].shape[1] - 1, LAYERS + 2).astype(int)[1:-1]
        loads, top_k = trace["loads"][:, chosen], torch.from_numpy(trace["topk"][:, chosen]).long()
    reference = Layers(loads.shape[2])
    models = {run: copy.deepcopy(reference) for run in RUNS}
    totals: dict[tuple[str, int, int], list[float]] = {run: [0] for run in RUNS}

    with tempfile.TemporaryDirectory() as folder:
        log, counted = Path(folder, "log"), Path(folder, "counted")
        runtimes = {
            (policy, interval, spare): mp.attach(
                model,
                devices=RANKS,
                spare_slots=spare,
                policy="guarded" if policy == "load first" else policy,
                load_first=policy == "load first",
                interval=interval,
                split=split,
                stall_budget=np.inf,
                log=log if policy == "guarded" else None,
                trace=counted if policy == "guarded" else None,
            )
            for (policy, interval, spare), model in models.items()
        }
        for step, ids in enumerate(_steps(top_k, loads)):
            ids = ids.repeat(repeats, 1, 1)
            rows = torch.randn(len(ids), WIDTH)
            expected = reference(rows, ids)
            for run in RUNS[step % len(RUNS) :] + RUNS[: step % len(RUNS)]:
                torch.testing.assert_close(models[run](rows, ids), expected, atol=1e-5, rtol=0)
                summary = runtimes[run].summary()
                totals[run].append(summary["measured_seconds"] + summary["measured_copy_seconds"])
        np.testing.assert_array_equal(mp.read_trace(counted), repeats * loads)
        error = model_error(log)

    ours, first, fixed, no_spare, *periodic = (np.diff(totals[run]).tolist() for run in RUNS)
    best = min(range(len(periodic)), key=lambda index: sum(periodic[index]))
    label = f"simulated devices, {len(ids):,} tokens a pass"
    copies = runtimes[RUNS[0]].summary()["copies"]
    yield f"{label}: counts and outputs are right", f"yes, with {copies} copies"
    yield f"{label}: time over fixed", ratio(ours, fixed)
    yield f"{label}: load first, over fixed", ratio(first, fixed)
    yield f"{label}: over fixed with no spare slots", ratio(ours, no_spare)
    yield f"{label}: over periodic every {RUNS[4 + best][1]}", ratio(ours, periodic[best])
    yield f"{label}: modelled time, median error", error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    print(tabulate(list(measure(parser.parse_args().trace)), ["measure", "result"]))
