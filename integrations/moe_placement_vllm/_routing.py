"""Choosing replicas inside vLLM's routers."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from moe_placement._engines.choosing import ReplicaChooser


class _Layer(NamedTuple):
    chooser: ReplicaChooser
    number: int
    module: Any
    parallel: Any
    current_ubatch: Callable[[], int]


# By the identity of a model's state, and of a layer's. Both live as long as the process.
choosers: dict[int, ReplicaChooser] = {}
_layers: dict[int, _Layer] = {}


def hook_routers(chooser: ReplicaChooser, model_state: Any, parallel: Any) -> None:
    from vllm.model_executor.layers.fused_moe.router import base_router

    choosers[id(model_state)] = chooser
    for number, module in enumerate(model_state.model.moe_layers):
        if (state := getattr(module, "eplb_state", None)) is not None:
            ubatch = base_router.dbo_current_ubatch_id
            _layers[id(state)] = _Layer(chooser, number, module, parallel, ubatch)


def senders(module: Any, parallel: Any) -> int:
    """How many ranks each route their own part of a layer's batch."""
    if _is_gathered(module):
        return 1
    parts = parallel.tensor_parallel_size if parallel.use_sequence_parallel_moe else 1
    return int(parts * parallel.data_parallel_size)


def map_with_choice(original: Callable[..., Tensor], router: Any, topk_ids: Tensor) -> Tensor:
    """Around `BaseRouter._apply_eplb_mapping`, which goes on to map and count as ever."""
    state = router.eplb_state
    if (layer := _layers.get(id(state))) is None or topk_ids.shape[0] == 0:
        return original(router, topk_ids)
    chooser, real = layer.chooser, _real_tokens(layer, state)
    choice = chooser.choose(layer.number, topk_ids, real, senders(layer.module, layer.parallel))
    if choice is None:
        return original(router, topk_ids)
    if real is not None and not getattr(router, "masks_padding", False):
        topk_ids = _padding_as_the_first_token(topk_ids, real)
    stand_in = copy.copy(router)  # two micro-batches may be in this router at once
    stand_in.eplb_state = dataclasses.replace(
        state, logical_to_physical_map=choice.slots, logical_replica_count=choice.replicas
    )
    return original(stand_in, topk_ids)


def _is_gathered(module: Any) -> bool | None:
    """Whether all ranks' tokens are brought together before routing, if the layer says."""
    return getattr(module, "do_naive_dispatch_combine", None)


def _real_tokens(layer: _Layer, state: Any) -> Tensor | None:
    """vLLM counts only this rank's, so the number is of no use for a batch that was gathered."""
    parallel = layer.parallel
    may_be_gathered = parallel.data_parallel_size > 1 and _is_gathered(layer.module) is not False
    if may_be_gathered or getattr(parallel, "prefill_context_parallel_size", 1) > 1:
        return None
    return state.num_unpadded_tokens_tensors[layer.current_ubatch()]


def _padding_as_the_first_token(ids: Tensor, real_tokens: Tensor) -> Tensor:
    """It then adds no active slot. Not every kernel takes an id of -1, but any such id stays.

    A pass that vLLM did not announce has no real tokens by its count, and is left as it is.
    """
    rows = torch.arange(ids.shape[0], device=ids.device)[:, None]
    is_padding = (rows >= real_tokens) & (real_tokens > 0)
    signed = ids.view(torch.int32) if ids.dtype == torch.uint32 else ids
    return torch.where(is_padding & (signed >= 0), signed[:1], signed).view(ids.dtype)
