"""Attach to a hand-written MoE model through an adapter, and check it against the original."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

import moe_placement as mp

WIDTH = 64


class SparseBlock(nn.Module):
    """A router, a ModuleList of experts and a residual connection."""

    def __init__(self, experts: int = 16) -> None:
        super().__init__()
        self.router = nn.Linear(WIDTH, experts)
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(WIDTH, 256), nn.GELU(), nn.Linear(256, WIDTH))
            for _ in range(experts)
        )

    def route(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weights, ids = self.router(x).softmax(-1).topk(2)
        return ids, weights

    def forward(self, x: Tensor) -> Tensor:
        ids, weights = self.route(x)
        output = x.clone()
        for index, expert in enumerate(self.experts):
            chosen = (ids == index).any(-1)
            output[chosen] += expert(x[chosen]) * weights[ids == index][:, None]
        return output


ADAPTER = mp.ExpertsAdapter(
    SparseBlock,
    experts="experts",
    route=SparseBlock.route,
    finish=lambda block, x, routed: x + routed,
)


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    model = nn.Sequential(SparseBlock(), SparseBlock()).eval()
    original = copy.deepcopy(model)
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=2, adapter=ADAPTER)

    for topic in torch.randn(3, WIDTH):
        for _ in range(20):
            x = topic + 0.5 * torch.randn(512, WIDTH)
            torch.testing.assert_close(model(x), original(x), atol=1e-5, rtol=0)

    run = runtime.summary()
    print(f"Outputs matched the original's through {run['copies']} copies, on simulated devices.")
    print(
        f"Imbalance {run['imbalance']:.2f}, against {run['unmoved_imbalance']:.2f} without moving."
    )


if __name__ == "__main__":
    main()
