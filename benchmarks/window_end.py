"""What closing a window costs the serving thread, at DeepSeek-V3's size.

    python -m benchmarks.window_end

This process is rank 0 of 32 in PyTorch's fake process group, which sends nothing, and serves 58
layers of 256 tiny experts at an H200's prices. The time is the serving thread's own, in the work
that follows each pass. To compare with another version of the package, put it first on PYTHONPATH
and run this file by its path.
"""

from __future__ import annotations

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.testing._internal.distributed.fake_pg import FakeStore
from transformers import Qwen3MoeConfig
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts

import moe_placement as mp
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.timing import hardware

LAYERS, EXPERTS, RANKS, TOKENS, TOP_K, INTERVAL, WINDOWS = 58, 256, 32, 32, 8, 16, 12


class Layers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        config = Qwen3MoeConfig(hidden_size=4, moe_intermediate_size=4, num_experts=EXPERTS)
        config._experts_implementation = "grouped_mm"
        self.layers = nn.ModuleList(Qwen3MoeExperts(config) for _ in range(LAYERS))
        for weight in self.parameters():
            nn.init.normal_(weight)

    def forward(self, ids: torch.Tensor) -> None:
        for layer in self.layers:
            layer(torch.ones(TOKENS, 4), ids, torch.ones(ids.shape))


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    dist.init_process_group("fake", rank=0, world_size=RANKS, store=FakeStore())
    model, popularity = Layers().eval(), (0.7 * torch.randn(EXPERTS)).exp().expand(TOKENS, -1)
    seconds, after_pass = [], Rebalancer.after_pass

    def timed(*arguments: Any) -> None:
        start = time.thread_time()
        after_pass(*arguments)
        seconds.append(time.thread_time() - start)

    cost = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, 9)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Rebalancer, "after_pass", timed),
    ):
        options: dict[str, Any] = {"policy": "fixed", "cost": cost, "shared_batch": True}
        runtime = mp.attach(model, spare_slots=RANKS, log=Path(folder, "log"), **options)
        for _ in range(WINDOWS * INTERVAL):
            model(torch.multinomial(popularity, TOP_K))
        experts = runtime.summary()["placed_seconds"] / WINDOWS
    closing, landing, other = (
        statistics.median(seconds[INTERVAL + offset :: INTERVAL]) for offset in (-1, 0, 5)
    )
    print(
        f"The pass that closes a window takes {1e3 * (closing - other):.2f} ms more than another, "
        f"and the one that hears the plan {1e3 * (landing - other):.2f} ms more. Any pass takes "
        f"{1e3 * other:.2f} ms. A window's experts take {1e3 * experts:.0f} ms, modelled."
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
