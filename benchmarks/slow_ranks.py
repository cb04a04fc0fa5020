"""How near the ideal four processes stay while one of them is slow, and after it has recovered.

    python -m benchmarks.slow_ranks [--slowness 1.5] [--shared]

The experts sleep for their tokens, so that two cores can stand for four devices. The ideal is all
ranks finishing together. Each phase is judged by its second half.
"""

from __future__ import annotations

import argparse
import os
import sys
import time

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

import moe_placement as mp
from benchmarks.common import join_ranks, relaunch

RANKS, EXPERTS, TOP_K, TOKENS, PASSES, SECONDS_PER_CHOICE = 4, 32, 2, 2048, 96, 3e-5
SLOW_RANK = 1


class Clock:
    """What this process's experts share, also after `attach` has copied their module."""

    slowness, slept = 1.0, 0.0


class SleepingExperts(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.num_experts = EXPERTS
        self.weight = nn.Parameter(torch.randn(EXPERTS, 4))

    def forward(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        seconds = SECONDS_PER_CHOICE * Clock.slowness * top_k_index.numel()
        Clock.slept += seconds
        time.sleep(seconds)
        return hidden_states * (self.weight[top_k_index] * top_k_weights[..., None]).sum(1)


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.experts = SleepingExperts()

    def forward(self, ids: Tensor) -> Tensor:
        return self.experts(torch.ones(len(ids), 4), ids, torch.ones(ids.shape))


@torch.no_grad()
def serve(slowness: float, is_shared: bool) -> list[float]:
    torch.manual_seed(0)
    model, popularity, rank = Model().eval(), (0.7 * torch.randn(EXPERTS)).exp(), dist.get_rank()
    runtime = mp.attach(model, spare_slots=RANKS, interval=8, shared_batch=is_shared)
    torch.manual_seed(0 if is_shared else rank)
    chances, over_ideal = popularity.expand(TOKENS // (1 if is_shared else RANKS), -1), []
    for factor in (1.0, slowness, 1.0):
        Clock.slowness, slept = factor if rank == SLOW_RANK else 1.0, []
        for _ in range(PASSES + 1):
            model(torch.multinomial(chances, TOP_K))
            slept.append(Clock.slept)
        runtime.drain()
        busiest = torch.from_numpy(np.diff(slept)[PASSES // 2 :])
        dist.all_reduce(busiest, dist.ReduceOp.MAX)
        ideal = SECONDS_PER_CHOICE * TOKENS * TOP_K / (RANKS - 1 + 1 / factor)
        over_ideal.append(float(busiest.mean()) / ideal)
    runtime.detach()
    return over_ideal


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--slowness", type=float, default=1.5)
    parser.add_argument("--shared", action="store_true", help="the ranks share a batch")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        return relaunch("benchmarks.slow_ranks", RANKS)
    join_ranks()
    figures = serve(args.slowness, args.shared)
    if dist.get_rank() == 0:
        print("time over the ideal: healthy {:.3f}, slow {:.3f}, recovered {:.3f}".format(*figures))
    dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(main())
