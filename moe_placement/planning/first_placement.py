"""Where a run starts: its first placement, and the controller that goes on from there."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.placements import read_placement
from moe_placement.formats.saved_state import SavedState, read_state
from moe_placement.placement import Placement, require_same_layout, spare_slots_of
from moe_placement.planning.autosave import set_aside
from moe_placement.planning.planner import Planner
from moe_placement.planning.settings import Settings
from moe_placement.policies.resizing import held_by
from moe_placement.policies.topology import Topology
from moe_placement.routing.batch_mix import BatchMix, Traffic
from moe_placement.timing.exchange import Router

logger = logging.getLogger(__name__)


class Served(NamedTuple):
    """The model, and the number of ranks that are to serve it."""

    layer_ids: Sequence[int]
    experts: int
    router: Router
    ranks: int


class Start(NamedTuple):
    settings: Settings
    saved: SavedState | None
    placement: Placement
    target: Placement  # where a saved run was heading
    window_so_far: tuple[int, int]  # the passes of its open window, and their choices in a layer
    planner: Planner
    error: str | None = None  # about an autosave that could not be used
    may_autosave: bool = True  # not over a file that could be neither used nor set aside


def find_start(
    served: Served,
    given: dict[str, Any],
    placement: Placement | PathLike | None,
    state: PathLike | None,
    autosave: PathLike | None,
) -> Start:
    """From `attach`'s arguments, of which the settings are `given`.

    Run on the leading rank only, so that the others need no access to the files.
    """

    def without_autosave() -> Start:
        if state is None:
            return _afresh(served, Settings.resolve(given, None, served.ranks), placement)
        if placement is not None:
            raise ValueError("give state= or placement=, not both")
        return _resumed(served, given, read_state(state))

    if autosave is None or not os.path.exists(autosave):
        return without_autosave()
    try:
        return _resumed(served, given, read_state(autosave))
    except Exception as error:
        problem = f"the autosave cannot be used ({error})"
    start = without_autosave()  # if this fails too, the file may not be what is wrong
    try:
        return start._replace(error=f"{problem}, and was set aside as {set_aside(autosave)}")
    except OSError as error:
        problem += f" nor set aside ({error}), so nothing will be saved"
        return start._replace(error=problem, may_autosave=False)


def _afresh(served: Served, settings: Settings, given: Placement | PathLike | None) -> Start:
    if given is not None and not isinstance(given, Placement):
        given = read_placement(given, served.ranks).for_layers(served.layer_ids)
    if settings.spare_slots is None:
        settings = dataclasses.replace(settings, spare_slots=spare_slots_of(given) if given else 0)
    placement = _in_order(served, settings.spare_slots or 0)
    require_same_layout(given or placement, placement)
    topology = Topology.of(placement, settings.ranks_per_node, settings.expert_groups)
    controller = _controller(topology.confine(given or placement), settings)
    return _with_no_backlog(settings, None, controller)


def _resumed(served: Served, given: dict[str, Any], saved: SavedState) -> Start:
    """On the saved layout, or on another."""
    settings = Settings.resolve(given, saved, served.ranks)
    before, layers = saved.placement, len(served.layer_ids)
    if (before.num_layers, before.num_experts) != (layers, served.experts):
        raise ValueError(
            f"the saved state is for {before.num_layers} MoE layers of {before.num_experts} "
            f"experts, but this model has {layers} of {served.experts}"
        )
    if (spare_slots := settings.spare_slots) is None:
        settings = dataclasses.replace(settings, spare_slots=saved.spare_slots)
        spare_slots = min(saved.spare_slots, served.experts * (served.ranks - 1))
    layout = _in_order(served, spare_slots)
    Topology.of(layout, settings.ranks_per_node, None)  # raises unless the nodes are whole
    if layout.slots.shape != before.slots.shape:
        return _with_no_backlog(settings, saved, _resized(served, settings, saved, layout))

    controller = _controller(before, settings)
    if saved.settings.get("policy") != settings.policy_name:
        return _with_no_backlog(settings, saved, controller)
    controller.load_state_dict(saved.controller)
    so_far = saved.window_passes, int(saved.recent_loads[-1:, -1].sum() * bool(saved.window_passes))
    planner = Planner(controller, saved.unplanned)
    return Start(settings, saved, before, controller.placement, so_far, planner)


def _resized(
    served: Served, settings: Settings, saved: SavedState, layout: Placement
) -> Controller:
    """All weights are loaded anew, so no rank counts as a survivor."""
    logger.info("the state was saved as %r; replanning it as %r", saved.placement, layout)
    cost = dataclasses.replace(saved.cost, rank_speeds=None)
    is_guarded = settings.policy == "guarded"
    knowing = Controller(
        saved.placement,
        cost,
        seed=settings.seed,
        max_copies_per_step=settings.max_copies_per_step,
        load_first=settings.load_first,
    )
    if saved.settings.get("policy") == "guarded":
        knowing.load_state_dict(saved.controller)
        knowing.take_in(saved.unplanned)
    else:  # other policies keep no forecast
        for loads in saved.recent_loads:
            knowing.take_in(Traffic(loads, 1, BatchMix.of_total(loads, 1, cost)))
    knowing.router = served.router
    resized = knowing.resized_to(
        held_by(saved.placement, [], served.ranks),
        layout.slots_per_rank,
        settings.cost or cost,
        settings.ranks_per_node,
        settings.expert_groups,
    )
    return resized if is_guarded else _controller(resized.placement, settings)


def _in_order(served: Served, spare_slots: int) -> Placement:
    return Placement.contiguous(len(served.layer_ids), served.experts, served.ranks, spare_slots)


def _controller(placement: Placement, settings: Settings) -> Controller:
    """Groups that a resize has suspended stay so."""
    topology = Topology.nearest(placement, settings.ranks_per_node, settings.expert_groups)
    return Controller(
        placement,
        settings.cost or CostModel(1, 1),  # the measured prices come before the first step
        settings.policy,
        settings.seed,
        ranks_per_node=settings.ranks_per_node,
        expert_groups=topology.groups or None,
        max_copies_per_step=settings.max_copies_per_step,
        load_first=settings.load_first,
    )


def _with_no_backlog(settings: Settings, saved: SavedState | None, controller: Controller) -> Start:
    placement = controller.placement
    planner = Planner(controller, Traffic.empty(placement.num_layers, placement.num_experts))
    return Start(settings, saved, placement, placement, (0, 0), planner)
