"""Tensors that compiled and captured passes may read and write."""

from __future__ import annotations

import torch
from torch import Tensor


@torch.inference_mode(False)
def static_tensor(
    shape: tuple[int, ...], device: torch.device, dtype: torch.dtype = torch.int64
) -> Tensor:
    """Zeros, marked as never changing address.

    Inductor gives up CUDA graphs for a pass that writes to any other input, and copies those that
    it only reads.
    """
    tensor = torch.zeros(shape, dtype=dtype, device=device)
    torch._dynamo.mark_static_address(tensor, guard=False)
    return tensor
