"""`attach`: check everything, and only then take the model's experts into slots."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from typing import Any

import torch
from torch import nn

from moe_placement._support.checks import seconds
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import read_state
from moe_placement.placement import Placement
from moe_placement.planning.first_placement import Served, find_start
from moe_placement.planning.settings import Settings
from moe_placement.policies import Policy
from moe_placement.routing.routes import compile_routing
from moe_placement.runtime.comm.opening import (
    Devices,
    in_agreement,
    is_launched,
    membership,
    open_world,
)
from moe_placement.runtime.comm.world import World, digest
from moe_placement.runtime.coordinator.coordinator import Request, coordinator_of
from moe_placement.runtime.coordinator.roll_call import Intent
from moe_placement.runtime.model.discovery import Adapters, find_layers, layer_numbers
from moe_placement.runtime.model.facts import router_of
from moe_placement.runtime.model.gates import requests_held
from moe_placement.runtime.model.modules import uncompiled
from moe_placement.runtime.model.patches import require_unclaimed
from moe_placement.runtime.model.snapshot import undone_on_error
from moe_placement.runtime.model.surroundings import finish_decompressing
from moe_placement.runtime.serving import Runtime
from moe_placement.runtime.weights.admission import admit, require_one_sequence
from moe_placement.runtime.weights.checkpoint import Checkpoint
from moe_placement.runtime.weights.sharding import Ranks, settle_ranks
from moe_placement.runtime.weights.takeover import Takeover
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
    trace_tokens: int = 0,
    metrics: Any = None,
    placement: Placement | PathLike | None = None,
    state: PathLike | None = None,
    autosave: PathLike | None = None,
    autosave_seconds: float = 60.0,
    checkpoint: PathLike | None = None,
    adapter: Adapters = None,
    shared_batch: bool | None = None,
    lend: bool | None = None,
    split: str | None = None,
    load_first: bool | None = None,
    exact: bool = True,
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
        interval: forward passes in a window. By default 16, or fewer once they have enough tokens.
        policy: "guarded" (the default), "paper", "periodic", "fixed" or your own object.
        cost: fixed prices. By default they are measured now and refitted while serving.
        seed: draws the rounding thresholds (0).
        log: a file for one JSON record per window.
        trace: a safetensors file for each window's counts.
        trace_tokens: how many tokens' own choices the trace keeps too, as a sample.
        metrics: True for Prometheus's default registry, or a CollectorRegistry.
        placement: the placement to start from, or a file of one.
        state: a file from `runtime.save`, to go on from.
        autosave: a file to keep the state in. If it exists the run goes on from it, rather than
            from `state` or `placement`.
        autosave_seconds: the least time between two writes of it.
        checkpoint: safetensors weights for a model on the meta device.
        adapter: an ExpertsAdapter, or several, for hand-written blocks.
        shared_batch: whether all processes run the same batch (only under tensor parallelism).
        lend: whether a thread lends this rank's experts while its script is busy elsewhere (only
            on the CPU, because under NCCL that can deadlock with the script's own collectives).
        split: how replicas share a batch: "even", "level", or "auto", which gives a small batch
            one replica of each expert and levels a large one.
        load_first: in a large batch, copy experts after a layer's router has run and before its
            experts do, where that pays (False).
        exact: whether outputs stay the same bit for bit, where the experts' kernels allow. If not,
            processes send fewer bytes, and a move may change how a sum is rounded.
        skip_padding: send no padding to the experts. Outputs at real positions stay the same.
        stall_budget: modelled seconds of copying between two passes (a tenth of a pass).
        staging_bytes: the most a rank buffers of arriving experts (128 MiB, or else one expert).
        verify: checksum each copied expert against its source.
        timeout: seconds to wait for another rank before raising.
        ranks_per_node: consecutive ranks that share fast links (as torchrun and NVML say).
        expert_groups, max_copies_per_step: as for Controller.
    """
    arguments = locals()
    given = {field.name: arguments[field.name] for field in dataclasses.fields(Settings)}
    model = uncompiled(model)
    require_unclaimed(model)
    layers = find_layers(model, adapter)
    ranks = Ranks(group, shared_batch)
    group, given["shared_batch"] = settle_ranks(model, layers, ranks, devices is not None)
    if devices is None and not is_launched():
        devices = _simulated_before(state, autosave)
    timeout, coordinator = seconds("timeout", timeout), coordinator_of(membership(devices, group))

    meeting = coordinator.step(Request(Intent.ATTACH))  # with models that already serve there
    with meeting, torch.no_grad(), contextlib.ExitStack() as on_error:
        world = open_world(model, [layer.device for layer in layers], devices, group, timeout)
        given["ranks_per_node"] = (
            _ranks_per_node(world) if ranks_per_node is None else ranks_per_node
        )
        with in_agreement(world) as description:
            description |= Settings.resolve(given, None, world.size).as_json()
            description |= _describe_start(placement, state)
            outputs, source = Outputs.checked(log, trace, metrics, autosave, trace_tokens), None
            if checkpoint is not None:
                on_error.enter_context(undone_on_error(model))
                source = Checkpoint(checkpoint, model)
                layers = find_layers(model, adapter)  # quantized modules may have come in
            description |= admit(model, layers, world, source is not None)
            if skip_padding:
                require_one_sequence(model)
            compile_routing()  # while the leader loads its own kernels, not afterwards
            start = None
            if world.leads:
                experts, layer_ids = layers[0].num_experts, layer_numbers(model, layers)
                served = Served(layer_ids, experts, router_of(model, experts), world.size)
                start = find_start(served, given, placement, state, autosave)
            settings = start.settings if start else Settings.resolve(given, None, world.size)
        settings = settings.following(world.share(settings.as_json()))
        first = Placement(world.share(start and start.placement.slots.tolist()))

        with in_agreement(world):
            if source is None and finish_decompressing(model):
                layers = find_layers(model, adapter)
                admit(model, layers, world, False)
            takeover = Takeover(layers, world)
            if source is not None:
                source.load_dense(layers, world.device)
            else:
                on_error.enter_context(requests_held(model, layers, timeout))
                on_error.enter_context(takeover.undone_on_error(first))
            takeover.take(first, source)
            if source is not None:
                source.finish()
        parts = wire(model, takeover, world, coordinator, settings, first, start, outputs)
        runtime = Runtime(model, takeover, coordinator, *parts)
    if world.leads:
        logger.info("serving %r on %s devices, policy %s", first, world.kind, settings.policy_name)
    return runtime


def _ranks_per_node(world: World) -> int | None:
    if world.nodes == 0 and world.leads:
        logger.warning(
            "the nodes are not equal runs of consecutive ranks, so they are taken for one"
        )
    return world.size // world.nodes if world.nodes > 1 else None


def _simulated_before(state: PathLike | None, autosave: PathLike | None) -> int | None:
    """The number of simulated devices that a saved run had."""
    saved = None
    with contextlib.suppress(ValueError, OSError):  # `find_start` will say what is wrong with it
        saved = None if autosave is None else read_state(autosave)
    saved = saved or (None if state is None else read_state(state))
    is_simulated = saved is not None and saved.settings.get("devices") == "simulated"
    return saved.placement.num_ranks if saved and is_simulated else None


def _describe_start(
    placement: Placement | PathLike | None, state: PathLike | None
) -> dict[str, str]:
    """Only the leading rank reads files, so the others' paths need not match."""
    if isinstance(placement, Placement):
        start = f"a placement with checksum {digest(placement.slots.tobytes())}"
    else:
        start = "a placement file" if placement else "saved state" if state else "experts in order"
    return {"where to start": start}
