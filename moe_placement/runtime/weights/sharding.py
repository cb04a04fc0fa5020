"""How a model was sharded before `attach`, and what follows for the ranks that serve it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import nn
from torch.distributed import tensor as dtensor

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import get_tensor


class Ranks(NamedTuple):
    """The arguments of `attach` that a model's sharding can settle."""

    group: Any
    shared_batch: bool | None


def settle_ranks(
    model: nn.Module, layers: Sequence[MoeLayer], given: Ranks, has_devices: bool
) -> Ranks:
    _refuse_whole_model_sharding(model)
    experts, batch = expert_mesh(layers), _batch_mesh(model, layers)
    group, shared = given
    if experts is not None:
        if has_devices or (group is not None and _members(group) != _members(experts.get_group())):
            raise ValueError("transformers has sharded this model already: omit devices and group")
        group = experts.get_group()
    if batch is not None and not has_devices and shared is None:
        sharing, serving = _members(batch.get_group()), _members(group or dist.group.WORLD)
        shared = serving <= sharing
        if not shared and len(serving & sharing) > 1:
            raise ValueError(
                f"ranks {sorted(sharing)} share a batch under tensor parallelism, but the others "
                "do not share it: pass that tensor-parallel group as group="
            )
    return Ranks(group, shared)


def expert_mesh(layers: Sequence[MoeLayer]) -> Any:
    """The device mesh over which transformers has sharded these experts, or None."""
    mesh = None
    for layer in layers:
        for path in layer.stacked:
            tensor = get_tensor(layer.module, path)
            if not isinstance(tensor, dtensor.DTensor):
                continue
            mesh = tensor.device_mesh
            by_expert = tuple(tensor.placements) == (dtensor.Shard(0),)
            members = dist.get_process_group_ranks(mesh.get_group()) if by_expert else []
            if not by_expert or len(tensor) % len(members) or members != sorted(members):
                raise ValueError(
                    f"{layer}: {path} is sharded as {tensor.placements}, but only whole experts in "
                    "equal shares can be taken over. Load with ep_size equal to tp_size"
                )
    return mesh


def _refuse_whole_model_sharding(model: nn.Module) -> None:
    for module in model.modules():
        kinds = {kind.__name__ for kind in type(module).__mro__}
        if kinds & {"FSDPModule", "FullyShardedDataParallel"}:
            raise ValueError(
                "this model is sharded with FSDP, which gathers the experts anew in every pass. "
                "Load it without fsdp_size and dp_replicate_size: with ep_size equal to tp_size, "
                "or on the meta device with checkpoint="
            )
        if "_pp_stage" in vars(module):
            raise ValueError(
                "this model is split into pipeline stages, so its ranks hold different layers. "
                "Load it without pp_size: with ep_size equal to tp_size, or on the meta device "
                "with checkpoint="
            )


def _batch_mesh(model: nn.Module, layers: Sequence[MoeLayer]) -> Any:
    """The mesh of ranks that tensor parallelism has running the same batch, or None."""
    for module in model.modules():
        if (vars(module).get("_tp_size") or 1) > 1 and "_device_mesh" in vars(module):
            mesh = vars(module)["_device_mesh"]
            return mesh["tp"] if mesh.ndim > 1 else mesh
    experts = {id(get_tensor(layer.module, path)) for layer in layers for path in layer.stacked}
    for parameter in model.parameters():  # PyTorch's own tensor parallelism leaves only these
        if isinstance(parameter, dtensor.DTensor) and id(parameter) not in experts:
            return parameter.device_mesh if parameter.device_mesh.ndim == 1 else None
    return None


def _members(group: Any) -> set[int]:
    return set(dist.get_process_group_ranks(group))
