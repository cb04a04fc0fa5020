"""Wiring the parts of a run together, once the experts are in their slots."""

from __future__ import annotations

import dataclasses
import logging
import os
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from torch import nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.run_log import RunInfo
from moe_placement.placement import Placement
from moe_placement.planning.autosave import Autosave
from moe_placement.planning.first_placement import Start
from moe_placement.planning.settings import Settings
from moe_placement.planning.window_length import MOST_PASSES, WindowLength
from moe_placement.records.load_window import LoadWindow
from moe_placement.records.metrics import Metrics
from moe_placement.records.recorder import Recorder
from moe_placement.records.so_far import TokenSample, sample_for
from moe_placement.routing.device.fused_choice import IN_PYTORCH, fastest_choosers
from moe_placement.routing.rule import SplitRule
from moe_placement.runtime.comm.opening import in_agreement
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.coordinator import Coordinator
from moe_placement.runtime.coordinator.own_pass import OwnPass
from moe_placement.runtime.coordinator.shared_pass import SharedPass
from moe_placement.runtime.dispatch.metadata import DispatchMetadata
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.forward_pass import ForwardPass
from moe_placement.runtime.load.expert_load import ExpertLoad
from moe_placement.runtime.model.discovery import layer_numbers
from moe_placement.runtime.model.facts import describe_model, router_of
from moe_placement.runtime.moe_layer.layers import MoeLayers, Parts
from moe_placement.runtime.moe_layer.own_batches import OwnBatchLayers
from moe_placement.runtime.moe_layer.shared_batch import SharedBatchLayers
from moe_placement.runtime.rebalance.calibration import (
    price_copies,
    time_choosing,
    time_exchanges,
    time_experts,
)
from moe_placement.runtime.rebalance.notes import Notes
from moe_placement.runtime.rebalance.rebalancer import Leader, Rebalancer
from moe_placement.runtime.rebalance.stats import Stats
from moe_placement.runtime.rebalance.transfers import Transfers
from moe_placement.runtime.weights.mover import Mover
from moe_placement.runtime.weights.probe import depends_on_batch, find_row_format
from moe_placement.runtime.weights.takeover import Takeover
from moe_placement.timing.fit import CostFit

if TYPE_CHECKING:
    from moe_placement.records.registry import InRegistry

logger = logging.getLogger(__name__)


class Outputs(NamedTuple):
    """Where the leading rank writes."""

    log: PathLike | None = None
    trace: PathLike | None = None
    registry: Any = None
    autosave: PathLike | None = None
    sample: TokenSample | None = None  # for the trace

    @classmethod
    def checked(
        cls,
        log: PathLike | None,
        trace: PathLike | None,
        metrics: Any,
        autosave: PathLike | None,
        trace_tokens: int,
    ) -> Outputs:
        paths = [os.path.realpath(path) for path in (log, trace, autosave) if path is not None]
        if len(set(paths)) < len(paths):
            raise ValueError("log, trace and autosave must be different files")
        if metrics:
            from moe_placement.records.registry import check_registry

            check_registry(metrics)
        return cls(log, trace, metrics, autosave, sample_for(trace, trace_tokens))


def wire(
    model: nn.Module,
    takeover: Takeover,
    world: World,
    coordinator: Coordinator,
    settings: Settings,
    placement: Placement,
    start: Start | None,
    outputs: Outputs,
) -> tuple[ForwardPass, Rebalancer, bool]:
    """Every rank calls this. `start` is the leading rank's alone.

    The last result says whether that rank writes any file.
    """
    saved = start and start.saved
    target, so_far = world.share(start and (start.target.slots.tolist(), start.window_so_far))
    pass_seconds = world.share(saved.pass_seconds if saved else 0.0)
    with in_agreement(world):  # ranks take unequally long over this, and may fail alone
        rule = SplitRule.of(
            settings.split, CostModel(1, 1), placement.slots, settings.ranks_per_node
        ).with_router(router_of(model, placement.num_experts))
        expert_map = ExpertMap(
            placement, Placement(target), rule, world.device, next(iter(world.devices))
        )
        choosers = fastest_choosers(expert_map.shared) if settings.split == "auto" else IN_PYTORCH
        samples, row_bytes = _try_experts(model, takeover, settings, world.leads)
    world.start_serving()

    agreement: OwnPass | SharedPass = SharedPass(world)
    if isinstance(world, ProcessWorld) and not settings.shared_batch:
        metadata = DispatchMetadata(world, placement.slots_per_rank)
        agreement = OwnPass(world, metadata, coordinator.answer_wake_up)
    node = settings.ranks_per_node or world.size
    mover = Mover(world, takeover.shards, settings.staging_bytes, settings.verify, node)
    transfers = Transfers(world, agreement, expert_map, mover)

    fit, cost = None, settings.cost
    if cost is None:
        first = price_copies(transfers, placement, node, world.kind == "distributed")
        first = dataclasses.replace(
            first, seconds_to_choose=time_choosing(choosers, expert_map.candidates[0])
        )
        exchanges = None
        if isinstance(world, ProcessWorld) and world.size > 1:
            exchanges, is_shared = time_exchanges(world, rule.model.nodes, row_bytes)
            exchange = "all" if settings.shared_batch else "exact" if settings.exact else "rank"
            first = dataclasses.replace(first, exchange=exchange, shared_network=is_shared)
        fit = CostFit(world.size, samples, first, exchanges)
        cost = fit.cost()
        if saved and (saved.placement.num_ranks, saved.cost.exchange) == (
            world.size,
            cost.exchange,
        ):
            # A restart may have cured a slow rank, or given its number to another GPU.
            cost = dataclasses.replace(saved.cost, rank_speeds=None)
    cost = CostModel(**world.share(vars(cost)))
    choice = ReplicaChoice(expert_map, rule.with_cost(cost), settings.load_first, choosers)

    recorder = _recorder(model, takeover, world, settings, placement, outputs)
    load = ExpertLoad(
        placement.num_layers, placement.num_experts, world.device, settings.skip_padding
    )
    stats = Stats(
        world,
        Notes(expert_map, choice, load),
        LoadWindow(placement, cost),
        expert_map.routes,
        recorder,
        fit if world.leads else None,
        lambda: coordinator.failure,
    )
    stats.resume(saved.recent_loads if saved else (), pass_seconds)
    sizes = placement.num_layers, placement.num_experts, world.size
    leader = Leader()
    if start is not None:
        if start.error:
            recorder.errors.report(start.error)
        path, seconds = outputs.autosave if start.may_autosave else None, settings.autosave_seconds
        autosave = None if path is None else Autosave(path, seconds, recorder.errors)
        leader = Leader(start.planner, fit, autosave)
    rebalancer = Rebalancer(
        settings,
        world,
        agreement,
        expert_map,
        choice,
        transfers,
        stats,
        leader,
        coordinator.between_steps,
        WindowLength(settings.interval, *sizes, *so_far),
        pass_seconds,
    )

    parts = Parts(takeover, load, choice, rebalancer, settings.exact)
    layers: MoeLayers
    if isinstance(agreement, OwnPass):
        layers = OwnBatchLayers(cast(ProcessWorld, world), parts, agreement, metadata)
    else:
        layers = SharedBatchLayers(world, parts, agreement)
    forward = ForwardPass(model, world, settings, coordinator, layers, rebalancer, recorder)
    if recorder.metrics:
        series = cast("InRegistry", recorder.metrics.series)
        series.show_status(forward.status)
        series.catch_up_with(stats.wait)
    has_files = world.share(any(each is not None for each in outputs._replace(registry=None)))
    return forward, rebalancer, has_files


def _recorder(
    model: nn.Module,
    takeover: Takeover,
    world: World,
    settings: Settings,
    placement: Placement,
    outputs: Outputs,
) -> Recorder:
    run: RunInfo = {
        "policy": settings.policy_name,
        "interval": int(settings.interval or MOST_PASSES),
        "devices": world.kind,
        "layer_names": [layer.name for layer in takeover.layers],
        "layer_ids": layer_numbers(model, takeover.layers),
        "experts": placement.num_experts,
        "slots": placement.slots.tolist(),
        "model": getattr(model, "name_or_path", None) or type(model).__name__,
    }
    shard = next(iter(takeover.shards[0].values()))
    run["recording"] = describe_model(model, shard.storage.tensors, shard.device) | {
        "ranks": world.size,
        "nodes": world.size // (settings.ranks_per_node or world.size),
        "is_data_parallel": world.kind == "distributed" and not settings.shared_batch,
    }
    log, trace, _, _, sample = outputs if world.leads else Outputs()
    metrics = None
    if outputs.registry:
        from moe_placement.records.registry import InRegistry

        metrics = Metrics(InRegistry(outputs.registry, type(model).__name__), run["layer_ids"])
    return Recorder(run, log, trace, metrics, leads=world.leads, sample=sample)


def _try_experts(
    model: nn.Module, takeover: Takeover, settings: Settings, leads: bool
) -> tuple[np.ndarray, int]:
    """Say if their kernel spoils exact outputs. Returns samples for CostFit, and a row's bytes."""
    shard = next(iter(takeover.shards[0].values()))
    if shard.device.type == "meta":
        return np.zeros((0, 3)), 1
    rows = find_row_format(takeover.layers[0], shard, model)
    if leads and settings.exact and depends_on_batch(shard, rows):
        logger.log(
            logging.WARNING if rows.dtype.itemsize < 4 else logging.INFO,
            "the experts' kernel rounds a token differently in batches of different sizes, in %s "
            "on %s. So outputs may change in their last bits when replicas share a batch",
            rows.dtype,
            shard.device,
        )
    samples = time_experts(shard, rows) if settings.cost is None else np.zeros((0, 3))
    return samples, rows.sample(1, shard.device).nbytes
