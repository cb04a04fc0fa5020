"""Trying a module that looks like a known kind of layer, to see whether it behaves like one."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import named_tensors, twin

_ROWS = 4
_TOP_K_NAMES = ("top_k", "topk", "k", "num_experts_per_tok")


class RowFormat(NamedTuple):
    """What a layer's experts take as input."""

    width: int
    dtype: torch.dtype

    def sample(self, rows: int, device: torch.device) -> Tensor:
        """Random rows, drawn without disturbing the user's random state."""
        generator = torch.Generator().manual_seed(0)
        values = torch.randn(rows, self.width, generator=generator, device="cpu")
        return values.to(device, self.dtype)


def row_formats(
    module: nn.Module, dims: list[int], tensors: Iterable[Tensor]
) -> Iterator[RowFormat]:
    """What might fit experts whose tensors have `dims`, with the dtypes of `tensors` in turn."""
    stated = [getattr(module, name, None) for name in ("hidden_dim", "hidden_size")]
    packed = [size * per_element for per_element in (2, 8) for size in dims]
    widths = dict.fromkeys(w for w in (*stated, *dims, *packed) if isinstance(w, int))
    dtypes = dict.fromkeys(
        tensor.dtype
        for tensor in (*tensors, torch.empty(0))
        if tensor.is_floating_point() and tensor.element_size() > 1
    )
    return (RowFormat(width, dtype) for dtype, width in itertools.product(dtypes, widths))


def behaves_as_its_kind(layer: MoeLayer) -> bool:
    """Whether the module takes its choices the way that `layer` would count and pass them."""
    tensors = dict(named_tensors(layer.module))
    device = next((t.device for t in tensors.values() if not t.is_meta), torch.device("cpu"))
    # Weights that are not loaded, or are offloaded, get stand-ins that take no memory.
    stand_ins = {
        path: torch.full((), 1 / 8, device=device).to(tensor.dtype).expand(tensor.shape)
        for path, tensor in tensors.items()
        if tensor.is_meta
    }
    module = twin(layer.module, stand_ins, device)
    largest_first = sorted(tensors.values(), key=lambda tensor: -tensor.numel())
    dims = [size for tensor in largest_first for size in reversed(tensor.shape)]
    halves = [torch.empty(0, dtype=dtype) for dtype in (torch.bfloat16, torch.float16)]
    stated = [getattr(module, name, None) for name in _TOP_K_NAMES]
    top_ks = dict.fromkeys(k for k in (*stated, 2, 1, 4, 6, 8) if type(k) is int and k > 0)
    for top_k, row in itertools.product(top_ks, row_formats(module, dims, largest_first + halves)):
        rows = row.sample(_ROWS, device)
        try:
            with torch.no_grad():
                if layer.replaces_the_block:
                    return reproduces_block(layer, module, rows)
                return _follows_choices(layer, module, rows, top_k)
        except Exception:  # the wrong width, dtype or top-k, if not the wrong kind
            continue
    return False


def reproduces_block(layer: Any, original: nn.Module, rows: Tensor) -> bool:
    ours = layer.forward_through(functools.partial(layer.reference, original), original)
    try:
        x, expected = rows[None], original(rows[None].clone())
    except (RuntimeError, ValueError, IndexError):  # it takes [tokens, width] only
        x, expected = rows, original(rows.clone())
    return alike(ours(x), expected)


def alike(ours: Any, theirs: Any) -> bool:
    """Equal but for rounding, with room for low-precision matrix units."""
    if isinstance(ours, Tensor) and isinstance(theirs, Tensor):
        share = 0.05 if theirs.element_size() < 4 else 0.005
        ours, theirs = ours.double(), theirs.double()
        slack = share * theirs.nan_to_num().abs().max().item()
        return ours.shape == theirs.shape and torch.allclose(ours, theirs, 0, slack, equal_nan=True)
    if isinstance(ours, tuple | list) and isinstance(theirs, tuple | list):
        return len(ours) == len(theirs) and all(map(alike, ours, theirs))
    return type(ours) is type(theirs)


def _follows_choices(layer: MoeLayer, module: nn.Module, rows: Tensor, top_k: int) -> bool:
    """Ids stay with their weights and rows, in any order or alone, and 0 is an id like any other.

    A mask over the experts, or a count for each, fails that. The ids are the lowest ones, because
    on a GPU an index out of range would end the process.
    """
    places = torch.arange(top_k, device=rows.device)
    ids = (places + torch.arange(len(rows), device=rows.device)[:, None] % 2) % layer.num_experts
    weights = (0.7 / (1 + places)).repeat(len(rows), 1).to(rows.dtype)
    straight = layer.reference(module, rows.clone(), ids, weights)
    flipped = layer.reference(module, rows.flip(0), ids.flip(0, 1), weights.flip(0, 1))
    alone = layer.reference(module, rows[:1].clone(), ids[:1], weights[:1])
    first, second = (
        bool(layer.reference(module, rows.clone(), torch.full_like(ids, expert), weights).any())
        for expert in (0, 1 % layer.num_experts)
    )
    is_by_row = alike(flipped.flip(0), straight) and alike(alone, straight[:1])
    return len(straight) == len(rows) and first == second and is_by_row
