"""Whether noise is taken for a slow rank: healthy ranks serve steady, level load beside other work.

    python -m benchmarks.busy_machine [--ranks 2] [--rivals 2] [--tokens 16]

Other programs keep the cores busy, and now and then one rank stands still inside its experts.
"""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist

import moe_placement as mp
from benchmarks.common import join_ranks, relaunch
from benchmarks.real_routing import Layers
from moe_placement.formats.run_log import read_run_log

EXPERTS_PER_RANK, TOP_K, WIDTH = 8, 2, 256
SETTLING_PASSES, PASSES, PAUSE_EVERY, PAUSE_SECONDS = 160, 960, 240, 1.0


@torch.no_grad()
def serve(tokens: int, rivals: int, log: Path) -> None:
    device, rank, ranks = join_ranks(), dist.get_rank(), dist.get_world_size()
    torch.manual_seed(0)
    model, pauses = Layers(EXPERTS_PER_RANK * ranks).to(device), list[float]()
    experts = type(model.layers[0])
    compute = experts.forward

    @functools.wraps(compute)
    def after_any_pause(*args: object) -> object:
        if pauses:
            time.sleep(pauses.pop())
        return compute(*args)

    experts.forward = after_any_pause
    runtime = mp.attach(model, spare_slots=ranks, shared_batch=True, log=log)
    others = []
    try:
        for step in range(-SETTLING_PASSES, PASSES):
            if step == 0 and rank == 0:
                spin = [sys.executable, "-Sc", "while True: pass"]
                others = [subprocess.Popen(spin) for _ in range(rivals)]
            if step > 0 and step % PAUSE_EVERY == 0 and step // PAUSE_EVERY % ranks == rank:
                pauses.append(PAUSE_SECONDS)
            ids = torch.rand(tokens, 2, EXPERTS_PER_RANK * ranks).argsort()[..., :TOP_K]
            model(torch.randn(tokens, WIDTH).to(device), ids.to(device))
    finally:
        for other in others:
            other.kill()
    runtime.detach()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--rivals", type=int, default=2, help="programs that spin on a core")
    parser.add_argument("--tokens", type=int, default=16, help="in a pass")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        return relaunch("benchmarks.busy_machine", args.ranks)
    with tempfile.TemporaryDirectory() as folder:
        serve(args.tokens, args.rivals, Path(folder, "log"))
        if dist.get_rank() == 0:
            busy = list(read_run_log(Path(folder, "log")))[SETTLING_PASSES // 16 :]
            copies = sum(sum(record["copies"]) for record in busy)
            unequal = sum(record["cost"]["rank_speeds"] is not None for record in busy)
            print(f"{copies} copies in {len(busy)} busy windows; speeds were unequal in {unequal}")
    dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(main())
