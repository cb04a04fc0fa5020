"""Lets a forward pass run with gradients on, and refuses to give wrong ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def refuse_backward(output: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """`output`, which was computed from `rows` and `weights` with gradients off."""
    return _NoBackward.apply(output, rows, weights)


class _NoBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        ctx.top_k = weights.shape[1]
        return output.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor, Tensor]:
        refused = _refuse(gradients[0])
        return None, refused, refused[:, :1].expand(-1, ctx.top_k)


@torch.library.custom_op("moe_placement::refuse_gradient", mutates_args=[])
def _refuse(gradient: Tensor) -> Tensor:
    """An operator, because torch.compile traces a backward pass even if it is never run."""
    raise RuntimeError("gradients cannot pass through attached experts: detach() first")


_refuse.register_fake(torch.empty_like)
