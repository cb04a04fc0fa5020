"""A long run on four processes, with uneven and empty batches: no mismatch, and flat memory.

python -m benchmarks.soak [--passes 5000]
"""

from __future__ import annotations

import argparse
import copy
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import torch
import torch.distributed as dist
from tabulate import tabulate

import moe_placement as mp
from benchmarks.common import join_ranks, qwen, relaunch

ROUND = 100  # passes, after which the topic changes


@torch.no_grad()
def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--passes", type=int, default=5000)
    rounds = -(-parser.parse_args().passes // ROUND)
    if "RANK" not in os.environ:
        return relaunch("benchmarks.soak", 4)

    device = join_ranks()
    rank, ranks = dist.get_rank(), dist.get_world_size()
    model = qwen(device, 32, 4 * ranks, 2).float()
    torch.nn.init.normal_(model.get_input_embeddings().weight)  # so that routing follows the topic
    reference, rng = copy.deepcopy(model), np.random.default_rng(rank)
    worst, memory = 0.0, []
    with tempfile.TemporaryDirectory() as folder:
        log, trace = Path(folder, "log"), Path(folder, "trace")
        cheap = mp.CostModel(seconds_per_token=1e-5, seconds_per_copy=2e-5)
        runtime = mp.attach(
            model, spare_slots=ranks, interval=4, cost=cheap, verify=True, log=log, trace=trace
        )
        for index in range(rounds):
            # One rank serves the whole round. Another has nothing, and the rest finish early.
            role = (rank + index) % ranks
            for _ in range(ROUND if role == 0 else 0 if role == 1 else rng.integers(ROUND)):
                words = rng.integers(5, size=(rng.integers(1, 4), rng.integers(1, 24)))
                ids = torch.from_numpy((words + 5 * index) % 256).to(device)
                worst = max(
                    worst,
                    (model(ids).logits - reference(ids).logits)
                    .abs()
                    .nan_to_num(np.inf)
                    .max()
                    .item(),
                )
            runtime.drain()
            runtime.save(Path(folder, "state"))
            memory.append(psutil.Process().memory_info().rss / 2**20)
        runtime.detach()

    results: list[list[float]] = [[]] * ranks
    dist.all_gather_object(results, [worst, memory[rounds // 5], memory[-1]])
    run = runtime.summary()
    if rank == 0:
        print(
            f"{run['passes']:,} passes, {run['copies']:,} verified copies, {run['errors']} errors"
        )
        headers = ["rank", "largest logit error", "MiB a fifth of the way in", "MiB at the end"]
        print(tabulate(results, headers, showindex=True, floatfmt=("", ".1e", ".1f", ".1f")))
    dist.destroy_process_group()
    return int(
        run["errors"] > 0
        or any(error > 1e-5 or end > 1.02 * early for error, early, end in results)
    )


if __name__ == "__main__":
    sys.exit(main())
