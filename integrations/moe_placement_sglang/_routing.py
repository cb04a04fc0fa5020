"""Choosing replicas where SGLang maps experts to slots."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from moe_placement._engines.choosing import ReplicaChooser

_CHOSEN = "_moe_placement_has_chosen"


class Routing:
    """Its hooks change nothing until it has a chooser.

    Attributes:
        senders: how many ranks each route their own part of a batch.
    """

    def __init__(self) -> None:
        self.chooser: ReplicaChooser | None = None
        self.senders = 1

    def post_process(
        self,
        original: Callable[..., Any],
        topk_ids: Tensor,
        topk_weights: Tensor,
        topk_config: Any,
        router_logits: Tensor,
        layer_id: int | None,
        num_token_non_padded: Tensor | None = None,
        expert_location_dispatch_info: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Around `_post_process_topk_ids`, which knows the padding and masks it afterwards."""
        info = self._with_choice(expert_location_dispatch_info, topk_ids, num_token_non_padded)
        return original(
            topk_ids=topk_ids,
            topk_weights=topk_weights,
            topk_config=topk_config,
            router_logits=router_logits,
            layer_id=layer_id,
            num_token_non_padded=num_token_non_padded,
            expert_location_dispatch_info=info,
            **kwargs,
        )

    def to_physical(
        self, original: Callable[..., Any], topk_ids: Tensor, info: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Around `topk_ids_logical_to_physical`, for the routers that call it themselves."""
        if not torch.compiler.is_compiling():
            info = self._with_choice(info, topk_ids, None)
        return original(topk_ids, info, *args, **kwargs)

    def update(
        self, original: Callable[..., Any], metadata: Any, other: Any, update_layer_ids: list[int]
    ) -> Any:
        """Around `ExpertLocationMetadata.update`, which changes some layers' maps in place."""
        result = original(metadata, other, update_layer_ids)
        if self.chooser is not None:
            held = metadata.physical_to_logical_map_cpu.numpy()
            self.chooser.follow(range(len(held)), held)
        return result

    def _with_choice(self, info: Any, ids: Tensor, real_tokens: Tensor | None) -> Any:
        if self.chooser is None or info is None or hasattr(info, _CHOSEN) or ids.dim() != 2:
            return info
        replicas = info.partial_logical_to_all_physical_map_num_valid  # a row of all layers'
        layer = replicas.storage_offset() // replicas.shape[0]
        choice = self.chooser.choose(layer, ids, real_tokens, self.senders)
        info = copy.copy(info)
        setattr(info, _CHOSEN, True)
        if choice is None:
            return info
        if choice.slots.shape[1] == 1:
            info.ep_dispatch_algorithm = "static"  # which is one lookup
            info.partial_logical_to_rank_dispatch_physical_map = choice.slots[:, 0]
        else:
            info.ep_dispatch_algorithm = "dynamic"
            info.partial_logical_to_all_physical_map = choice.slots
            info.partial_logical_to_all_physical_map_num_valid = choice.replicas
        return info
