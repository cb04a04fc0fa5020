"""Wiring the parts of a run together, once the experts are in their slots."""

from __future__ import annotations

import functools
import os
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.run_log import RunInfo
from moe_placement.formats.saved_state import SavedState
from moe_placement.levelling import compile_levelling
from moe_placement.placement import Placement
from moe_placement.runtime.comm.opening import in_agreement
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.dispatch.all_reduce import AllReduceDispatcher
from moe_placement.runtime.dispatch.all_to_all import AllToAllDispatcher
from moe_placement.runtime.dispatch.dispatch import Dispatcher
from moe_placement.runtime.dispatch.expert_load import ExpertLoad
from moe_placement.runtime.dispatch.routes import Routes
from moe_placement.runtime.model.discovery import layer_numbers
from moe_placement.runtime.rebalance.cost_fit import CostFit, time_copy, time_experts
from moe_placement.runtime.rebalance.passes import Passes
from moe_placement.runtime.rebalance.planner import Planner
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.rebalance.settings import Settings
from moe_placement.runtime.records.autosave import Autosave
from moe_placement.runtime.records.load_window import LoadWindow
from moe_placement.runtime.records.recorder import Recorder
from moe_placement.runtime.weights.probe import find_row_format
from moe_placement.runtime.weights.takeover import Takeover
from moe_placement.runtime.weights.transfer import Mover


class Outputs(NamedTuple):
    """Where the leading rank writes."""

    log: PathLike | None = None
    trace: PathLike | None = None
    registry: Any = None
    autosave: PathLike | None = None

    @classmethod
    def checked(
        cls, log: PathLike | None, trace: PathLike | None, metrics: Any, autosave: PathLike | None
    ) -> Outputs:
        paths = [os.path.realpath(path) for path in (log, trace, autosave) if path is not None]
        if len(set(paths)) < len(paths):
            raise ValueError("log, trace and autosave must be different files")
        if metrics:
            from moe_placement.runtime.records.metrics import check_registry

            check_registry(metrics)
        return cls(log, trace, metrics, autosave)


def wire(
    model: nn.Module,
    takeover: Takeover,
    world: World,
    settings: Settings,
    placement: Placement,
    planner: Planner | None,
    saved: SavedState | None,
    outputs: Outputs,
) -> tuple[Rebalancer, Passes]:
    """Every rank calls this. `planner` and `saved` are the leading rank's alone."""
    node = settings.ranks_per_node or world.size
    mover = Mover(world, takeover.shards, settings.staging_bytes, settings.verify, node)
    with in_agreement(world):  # ranks take unequally long over this, and may fail alone
        if placement.slots[0].size > placement.num_experts and settings.split != "even":
            compile_levelling()
        samples = _time_experts(model, takeover) if settings.cost is None else np.zeros((0, 3))
    world.start_serving()
    fit, cost = None, settings.cost
    if cost is None:
        fit = CostFit(samples, *_time_copies(mover, placement, node))
        same_ranks = saved is not None and saved.placement.num_ranks == world.size
        cost = saved.cost if saved and same_ranks else fit.cost()
    window = LoadWindow(placement, CostModel(**world.share(vars(cost))))
    dispatcher = _dispatcher(takeover, world, settings, window)

    run: RunInfo = {
        "policy": settings.policy_name,
        "interval": int(settings.interval),
        "devices": world.kind,
        "layer_names": [layer.name for layer in takeover.layers],
        "layer_ids": layer_numbers(takeover.layers),
        "experts": placement.num_experts,
        "slots": placement.slots.tolist(),
        "model": getattr(model, "name_or_path", None) or type(model).__name__,
    }
    log, trace, registry, state_file = outputs if world.leads else Outputs()
    metrics = None
    if registry:
        from moe_placement.runtime.records.metrics import Metrics

        metrics = Metrics(registry, type(model).__name__, run["layer_ids"])
    recorder = Recorder(run, log, trace, metrics)

    autosave = None
    if state_file is not None:
        autosave = Autosave(state_file, settings.autosave_seconds, recorder.errors)

    leaders_fit = fit if world.leads else None
    balancer = Rebalancer(
        settings, world, window, dispatcher.routes, mover, recorder, planner, leaders_fit, autosave
    )
    progress = planner and (planner.controller.placement.slots.tolist(), planner.backlog_passes)
    target, passes = world.share(progress)
    balancer.resume(Placement(target), passes)
    return balancer, Passes(model, world, dispatcher, balancer, recorder.silence)


def _dispatcher(
    takeover: Takeover, world: World, settings: Settings, window: LoadWindow
) -> Dispatcher:
    first = window.placement
    tally = ExpertLoad(first.num_layers, first.num_experts, world.device, settings.skip_padding)
    routes = functools.partial(
        Routes, takeover.shards, first, tally, window.cost, settings.split, settings.load_first
    )
    if isinstance(world, ProcessWorld) and not settings.shared_batch:
        # Each rank begins its rounds of an expert's replicas at a different one.
        return AllToAllDispatcher(world, routes(first_turn=world.rank))
    return AllReduceDispatcher(world, routes(first_turn=0))


def _time_experts(model: nn.Module, takeover: Takeover) -> np.ndarray:
    shard = next(iter(takeover.shards[0].values()))
    return time_experts(shard, find_row_format(takeover.layers[0], shard, model))


def _time_copies(mover: Mover, placement: Placement, node: int) -> tuple[float, float | None]:
    """Seconds for a copy within a node, and how many times that one between nodes takes."""
    near = time_copy(mover, placement, 1)
    if node >= placement.num_ranks:
        return near, None
    return near, max(1, time_copy(mover, placement, node) / near)
