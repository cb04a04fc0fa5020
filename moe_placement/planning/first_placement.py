"""Where a run starts: its first placement, and the controller that goes on from there."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moe_placement.controller import Controller
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.placements import read_placement
from moe_placement.formats.saved_state import SavedState
from moe_placement.placement import Placement, require_same_layout
from moe_placement.planning.best_fixed import best_fixed_layer
from moe_placement.planning.planner import Planner
from moe_placement.planning.settings import Settings
from moe_placement.policies.topology import Topology
from moe_placement.routing.batch_mix import Traffic

logger = logging.getLogger(__name__)


class Start(NamedTuple):
    placement: Placement
    target: Placement  # where a saved run was heading
    window_so_far: tuple[int, int]  # the passes of its open window, and their choices in a layer
    planner: Planner


def plan_start(
    layer_ids: Sequence[int],
    experts: int,
    ranks: int,
    spare_slots: int | None,
    given: Placement | PathLike | None,
    saved: SavedState | None,
    settings: Settings,
) -> Start:
    """Run on the leading rank only, so that the others need no access to the files."""
    if saved is not None and given is not None:
        raise ValueError("give state= or placement=, not both")
    if given is not None and not isinstance(given, Placement):
        given = read_placement(given, ranks).for_layers(layer_ids)
    earlier = saved.placement if saved else given
    if spare_slots is None:
        spare = 0 if earlier is None else earlier.slots[0].size - earlier.num_experts
        spare_slots = min(spare, experts * (ranks - 1))
    placement = Placement.contiguous(len(layer_ids), experts, ranks, spare_slots)

    resumes = False
    if saved is not None:
        _require_same_model(saved, placement)
        resumes = saved.placement.slots.shape == placement.slots.shape
        placement = saved.placement if resumes else _replan(saved, placement, settings.seed)
    elif given is not None:
        require_same_layout(given, placement)
        placement = given
    if not resumes:
        topology = Topology.of(placement, settings.ranks_per_node, settings.expert_groups)
        placement = topology.confine(placement)

    controller = Controller(
        placement,
        settings.cost or CostModel(1, 1),  # the measured prices come before the first step
        settings.policy,
        settings.seed,
        ranks_per_node=settings.ranks_per_node,
        expert_groups=settings.expert_groups,
        max_copies_per_step=settings.max_copies_per_step,
        load_first=settings.load_first,
    )
    backlog, so_far = Traffic.empty(len(layer_ids), experts), (0, 0)
    if saved is not None and resumes and saved.settings.get("policy") == settings.policy_name:
        controller.load_state_dict(saved.controller)
        backlog = Traffic(saved.unplanned_loads, saved.unplanned_passes, saved.unplanned_mix)
        if saved.window_passes:
            so_far = saved.window_passes, int(saved.recent_loads[-1:, -1].sum())
    return Start(placement, controller.placement, so_far, Planner(controller, backlog))


def _require_same_model(saved: SavedState, layout: Placement) -> None:
    theirs = saved.placement
    if (theirs.num_layers, theirs.num_experts) != (layout.num_layers, layout.num_experts):
        raise ValueError(
            f"the saved state is for {theirs.num_layers} MoE layers of {theirs.num_experts} "
            f"experts, but this model has {layout.num_layers} of {layout.num_experts}"
        )


def _replan(saved: SavedState, layout: Placement, seed: int) -> Placement:
    logger.info("the state was saved as %r; replanning it as %r", saved.placement, layout)
    if not saved.recent_loads.any():
        return layout
    # Newer windows weigh more: a longer window counts for more in the summed peak.
    age = np.arange(len(saved.recent_loads))[::-1]
    loads = (saved.recent_loads * 0.5 ** (age / 8)[:, None, None]).swapaxes(0, 1)
    return Placement([best_fixed_layer(x, layout.slots[0], seed) for x in loads])
