"""Deciding whether a model can be served. Nothing here writes to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import nn

from moe_placement.runtime.comm.world import World, digest
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import get_tensor
from moe_placement.runtime.model.surroundings import is_compressed, require_plain_surroundings
from moe_placement.runtime.weights import probe
from moe_placement.runtime.weights.sharding import expert_mesh


def admit(
    model: nn.Module, layers: Sequence[MoeLayer], world: World, has_checkpoint: bool
) -> dict[str, Any]:
    """Refuse what cannot be served; returns what must be the same on every rank."""
    for layer in layers:
        require_plain_surroundings(model, layer)
        _require_right_device(layer, world, has_checkpoint)
    probe.check_tensors(layers)
    probe.check_kernels(layers, world)
    description: dict[str, Any] = {"the number of MoE layers": len(layers)}
    for layer in layers:
        tensors = {path: get_tensor(layer.module, path) for path in layer.paths()}
        for path, tensor in tensors.items():
            description[f"{layer.name}.{path}"] = f"{list(tensor.shape)} {tensor.dtype}"
        if has_checkpoint and is_compressed(layer):
            raise ValueError(
                f"{layer} would be decompressed in its first pass, which checkpoint= cannot do. "
                'Set "dequantize" to True in config.quantization_config'
            )
        if not (has_checkpoint or is_compressed(layer)) and expert_mesh([layer]) is None:
            probe.check_outputs(layer, model)
            corners = [t[(-1,) * t.ndim].item() for t in tensors.values() if t.numel()]
            layouts = [t.stride() for t in tensors.values()]
            description[f"the weights of {layer.name} (by checksum)"] = digest(corners, layouts)
    return description


def require_one_sequence(model: nn.Module) -> None:
    if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        raise ValueError(
            "skip_padding cannot serve an encoder-decoder model, whose padding may compete with "
            "real tokens for an expert's capacity: leave it off"
        )


def _require_right_device(layer: MoeLayer, world: World, has_checkpoint: bool) -> None:
    for device in {get_tensor(layer.module, path).device for path in layer.paths()}:
        if (device.type == "meta") != has_checkpoint:
            raise ValueError(
                f"{layer} is on {device}: checkpoint= is for a model on the meta device, and such "
                "a model needs it"
            )
        if world.kind == "distributed" and not has_checkpoint and device != world.device:
            raise ValueError(
                f"{layer} is on {device}, but this process serves from {world.device}. Under "
                'torchrun load the model onto one device, not with device_map="auto"'
            )
