"""`attach`: check everything, and only then take the model's experts into slots."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from moe_placement._checks import seconds
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import read_state
from moe_placement.placement import Placement
from moe_placement.policies import Policy
from moe_placement.runtime.control.first_placement import plan_start
from moe_placement.runtime.control.settings import Settings
from moe_placement.runtime.model.discovery import Adapters, find_layers
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import get_tensor, uncompiled
from moe_placement.runtime.model.patches import require_unclaimed
from moe_placement.runtime.ranks.opening import Devices, in_agreement, is_launched, open_world
from moe_placement.runtime.ranks.world import World, digest
from moe_placement.runtime.serving import Runtime
from moe_placement.runtime.weights import probe
from moe_placement.runtime.weights.checkpoint import Checkpoint
from moe_placement.runtime.weights.takeover import Takeover, expert_mesh
from moe_placement.runtime.wiring import Outputs, wire

logger = logging.getLogger(__name__)


@torch.inference_mode(False)
def attach(
    model: nn.Module,
    *,
    devices: Devices = None,
    group: Any = None,
    spare_slots: int | None = None,
    interval: int | None = None,
    policy: str | Policy | None = None,
    cost: CostModel | None = None,
    seed: int | None = None,
    log: PathLike | None = None,
    trace: PathLike | None = None,
    metrics: Any = None,
    placement: Placement | PathLike | None = None,
    state: PathLike | None = None,
    checkpoint: PathLike | None = None,
    adapter: Adapters = None,
    shared_batch: bool | None = None,
    split: str | None = None,
    skip_padding: bool = False,
    stall_budget: float | None = None,
    staging_bytes: int | None = None,
    verify: bool = False,
    timeout: float = 300.0,
    ranks_per_node: int | None = None,
    expert_groups: int | None = None,
    max_copies_per_step: int | None = None,
) -> Runtime:
    """Shard `model`'s experts over the ranks, and keep them balanced as it serves.

    Under torchrun every rank calls this, with the same settings. A setting left as None takes its
    value from `state` if there is one, and otherwise the default given here.

    Args:
        model: a model in eval mode. It is changed in place, until `detach()`.
        devices: a number of simulated CPU devices, or a list of real ones, all in this process.
        group: the process group to serve in; by default all of torchrun's processes.
        spare_slots: slots per layer beyond one per expert, rounded up to be even over ranks (0).
        interval: forward passes in a window (16).
        policy: "guarded" (the default), "paper", "periodic", "fixed" or your own object.
        cost: fixed prices. By default they are measured now and refitted while serving.
        seed: draws the rounding thresholds (0).
        log: a file for one JSON record per window.
        trace: a safetensors file for each window's counts.
        metrics: True for Prometheus's default registry, or a CollectorRegistry.
        placement: the placement to start from, or a file of one.
        state: a file from `runtime.save`, to go on from.
        checkpoint: safetensors weights for a model on the meta device.
        adapter: an ExpertsAdapter, or several, for hand-written blocks.
        shared_batch: whether all processes run the same batch (no, unless transformers sharded it).
        split: how replicas share a batch: "even", "level", or "auto" for whichever is faster.
        skip_padding: send no padding to the experts. Outputs at real positions stay the same.
        stall_budget: modelled seconds of copying between two passes (0.05).
        staging_bytes: the most a rank buffers of arriving experts (128 MiB, or else one expert).
        verify: checksum each copied expert against its source.
        timeout: seconds to wait for another rank before raising.
        ranks_per_node, expert_groups, max_copies_per_step: as for Controller.
    """
    arguments = locals()
    given = {field.name: arguments[field.name] for field in dataclasses.fields(Settings)}
    model = uncompiled(model)
    require_unclaimed(model)
    layers = find_layers(model, adapter)
    mesh = expert_mesh(layers)
    if mesh is not None:
        if devices is not None or group not in (None, mesh.get_group()):
            raise ValueError("transformers has sharded this model already: omit devices and group")
        group = mesh.get_group()
        if shared_batch is None:
            given["shared_batch"] = getattr(model, "_tp_size", None) == mesh.size()
    if state is not None and devices is None and not is_launched():
        earlier = read_state(state)
        devices = (
            earlier.placement.num_ranks if earlier.settings.get("devices") == "simulated" else None
        )
    world = open_world(
        model, [layer.device for layer in layers], devices, group, seconds("timeout", timeout)
    )

    takeover, first = Takeover(layers, world), None
    try:
        with torch.no_grad():
            with in_agreement(world) as description:
                description |= Settings.resolve(given, None, world.size).as_json()
                description |= _describe_start(spare_slots, placement, state)
                description |= _check_model(model, layers, world, checkpoint is not None)
                if skip_padding:
                    _require_one_sequence(model)
                outputs = Outputs.checked(log, trace, metrics)
                source = None if checkpoint is None else Checkpoint(checkpoint, model, layers)
                saved = read_state(state) if state is not None and world.leads else None
                settings, start = Settings.resolve(given, saved, world.size), None
                if world.leads:
                    start = plan_start(layers, world.size, spare_slots, placement, saved, settings)
            settings = settings.following(world.share(settings.as_json()))
            first = Placement(world.share(start and start.placement.slots.tolist()))
            with in_agreement(world):
                if source is not None:
                    source.load_dense(next(iter(world.devices.values())))
                takeover.take(first, source)
            planner = start.planner if start else None
            parts = wire(model, takeover, world, settings, first, planner, saved, outputs)
    except BaseException:
        if first is not None and world.kind != "distributed":
            takeover.restore(first)
        raise
    if world.leads:
        logger.info("serving %r on %s devices, policy %s", first, world.kind, settings.policy_name)
    return Runtime(model, takeover, world, *parts)


def _describe_start(
    spare_slots: int | None, placement: Placement | PathLike | None, state: PathLike | None
) -> dict[str, Any]:
    """Only the leading rank reads files, so the others' paths need not match."""
    if isinstance(placement, Placement):
        start = f"a placement with checksum {digest(placement.slots.tobytes())}"
    else:
        start = "a placement file" if placement else "saved state" if state else "experts in order"
    return {"spare_slots": str(spare_slots), "where to start": start}


def _require_one_sequence(model: nn.Module) -> None:
    if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        raise ValueError(
            "skip_padding cannot serve an encoder-decoder model, whose attention_mask says nothing "
            "of the decoder's tokens: leave it off"
        )


def _check_model(
    model: nn.Module, layers: Sequence[MoeLayer], world: World, has_checkpoint: bool
) -> dict[str, Any]:
    """Refuse what cannot be served; returns what must be the same on every rank."""
    probe.check_tensors(layers)
    probe.check_kernels(layers)
    description: dict[str, Any] = {"the number of MoE layers": len(layers)}
    for layer in layers:
        tensors = {path: get_tensor(layer.module, path) for path in layer.paths()}
        device = next(iter(tensors.values())).device
        if (device.type == "meta") != has_checkpoint:
            raise ValueError(
                f"{layer} is on {device}: checkpoint= is for a model on the meta device, and such "
                "a model needs it. Offloaded experts cannot be served"
            )
        if (
            world.kind == "distributed"
            and not has_checkpoint
            and device not in world.devices.values()
        ):
            raise ValueError(
                f"{layer} is on {device}, but this process serves from {world.device}. Under "
                'torchrun load the model onto one device, not with device_map="auto"'
            )
        for path, tensor in tensors.items():
            description[f"{layer.name}.{path}"] = f"{list(tensor.shape)} {tensor.dtype}"
        if not has_checkpoint and expert_mesh([layer]) is None:
            probe.check_outputs(layer, model)
            corners = [t[(-1,) * t.ndim].item() for t in tensors.values()]
            layouts = [t.stride() for t in tensors.values()]
            description[f"the weights of {layer.name} (by checksum)"] = digest(corners, layouts)
    return description
