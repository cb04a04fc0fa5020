"""Wiring the parts of a run together, once the experts are in their slots."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from torch import nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.run_log import RunInfo
from moe_placement.formats.saved_state import SavedState
from moe_placement.placement import Placement
from moe_placement.runtime.control.balancer import Balancer
from moe_placement.runtime.control.cost_fit import CostFit, time_copy, time_experts
from moe_placement.runtime.control.planner import Planner
from moe_placement.runtime.control.settings import Settings
from moe_placement.runtime.model.discovery import layer_numbers
from moe_placement.runtime.ranks.process_world import ProcessWorld
from moe_placement.runtime.ranks.world import World
from moe_placement.runtime.records.open_window import OpenWindow
from moe_placement.runtime.records.recorder import Recorder
from moe_placement.runtime.routing.dispatch import Dispatcher
from moe_placement.runtime.routing.own_batches import OwnBatchesDispatcher
from moe_placement.runtime.routing.shared_batch import SharedBatchDispatcher
from moe_placement.runtime.weights.probe import find_row_format
from moe_placement.runtime.weights.takeover import Takeover
from moe_placement.runtime.weights.transfer import Mover


class Outputs(NamedTuple):
    """Where the leading rank writes."""

    log: PathLike | None = None
    trace: PathLike | None = None
    registry: Any = None

    @classmethod
    def checked(cls, log: PathLike | None, trace: PathLike | None, metrics: Any) -> Outputs:
        paths = [os.path.realpath(path) for path in (log, trace) if path is not None]
        if len(set(paths)) < len(paths):
            raise ValueError("log and trace must be different files")
        if metrics:
            from moe_placement.runtime.records.metrics import check_registry

            check_registry(metrics)
        return cls(log, trace, metrics)


def wire(
    model: nn.Module,
    takeover: Takeover,
    world: World,
    settings: Settings,
    placement: Placement,
    planner: Planner | None,
    saved: SavedState | None,
    outputs: Outputs,
) -> Balancer:
    """Every rank calls this. `planner` and `saved` are the leading rank's alone."""
    node = settings.ranks_per_node or world.size
    mover = Mover(world, takeover.shards, settings.staging_bytes, settings.verify, node)
    fit, cost = None, settings.cost
    if cost is None:
        fit = _calibrate(model, takeover, mover, placement, node)
        same_ranks = saved is not None and saved.placement.num_ranks == world.size
        cost = saved.cost if saved and same_ranks else fit.cost()
    window = OpenWindow(placement, CostModel(**world.share(vars(cost))))

    if not isinstance(world, ProcessWorld):
        dispatcher = Dispatcher(takeover.shards, window, settings.split)
    else:
        kind = SharedBatchDispatcher if settings.shared_batch else OwnBatchesDispatcher
        dispatcher = kind(world, takeover.shards, window, settings.split)

    run: RunInfo = {
        "policy": settings.policy_name,
        "interval": int(settings.interval),
        "devices": world.kind,
        "layer_names": [layer.name for layer in takeover.layers],
        "layer_ids": layer_numbers(takeover.layers),
        "experts": placement.num_experts,
        "slots": placement.slots.tolist(),
    }
    log, trace, registry = outputs if world.leads else Outputs()
    metrics = None
    if registry:
        from moe_placement.runtime.records.metrics import Metrics

        metrics = Metrics(registry, type(model).__name__, run["layer_ids"])
    recorder = Recorder(run, log, trace, metrics)

    leaders_fit = fit if world.leads else None
    balancer = Balancer(settings, world, window, dispatcher, mover, recorder, planner, leaders_fit)
    progress = planner and (planner.controller.placement.slots.tolist(), planner.backlog_passes)
    target, passes = world.share(progress)
    balancer.resume(Placement(target), passes)
    return balancer


def _calibrate(
    model: nn.Module, takeover: Takeover, mover: Mover, placement: Placement, node: int
) -> CostFit:
    shard = next(iter(takeover.shards[0].values()))
    row_format = find_row_format(takeover.layers[0], shard, model)
    samples = time_experts(shard, placement.slots_per_rank, row_format)
    near = time_copy(mover, placement, 1)
    ratio = max(1, time_copy(mover, placement, node) / near) if node < placement.num_ranks else None
    return CostFit(samples, near, ratio)
