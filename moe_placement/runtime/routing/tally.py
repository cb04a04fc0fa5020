"""Counting the router's choices on the device, with no host sync."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn


def add_counts(counts: Tensor, ids: Tensor, mask: Tensor | None) -> None:
    """Count `ids` [..., top_k] into `counts` [experts + 1], whose last entry takes invalid ids.

    `mask` [batch, positions] is 1 for real tokens; its last columns are those of this pass.
    """
    invalid = counts.shape[0] - 1
    # -1 wraps round to the last entry.
    bins = ids.reshape(-1).clamp(-1, invalid).remainder(invalid + 1)
    tokens = ids.numel() // ids.shape[-1]
    if mask is None or not (0 < tokens <= mask.numel() and tokens % mask.shape[0] == 0):
        counts.scatter_add_(0, bins.long(), torch.ones_like(bins, dtype=counts.dtype))
        return
    real = mask[:, -(tokens // mask.shape[0]) :, None].expand(-1, -1, ids.shape[-1])
    counts.scatter_add_(0, bins.long(), real.reshape(-1).to(counts.device))


def mask_reader(model: nn.Module) -> Callable[[tuple[Any, ...], Mapping[str, Any]], Tensor | None]:
    """A function from the arguments of a call of `model` to the mask that `add_counts` takes."""
    names = list(inspect.signature(model.forward).parameters)
    position = names.index("attention_mask") if "attention_mask" in names else len(names) + 2**31

    def read(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Tensor | None:
        return _real_tokens(
            args[position] if position < len(args) else kwargs.get("attention_mask")
        )

    return read


def _real_tokens(mask: Any) -> Tensor | None:
    if isinstance(mask, dict):  # one for each kind of attention layer
        mask = mask.get("full_attention", next(iter(mask.values()), None))
    if not isinstance(mask, Tensor) or mask.numel() == 0:
        return None
    if mask.ndim == 2:
        return (mask != 0).long()
    if mask.ndim != 4:
        return None
    # With a static cache, generate() passes [batch, heads, queries, keys] instead. A real token may
    # attend to itself, and the last query is itself the last key that it attends to.
    allowed = mask[:, 0] == 0 if mask.is_floating_point() else mask[:, 0] != 0
    queries, keys = (torch.arange(size, device=mask.device) for size in allowed.shape[1:])
    own = queries + ((allowed[:, -1].any(0) * keys).max() - len(queries) + 1).clamp(min=0)
    return allowed[:, queries, own.clamp(max=len(keys) - 1)].long()
