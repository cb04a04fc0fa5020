"""What a trial plays beside the engine, to show what other settings would be worth."""

from __future__ import annotations

from collections.abc import Callable

from moe_placement._engines.facts import Layout
from moe_placement._engines.planning import EngineWindow, new_controller
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.planning.loop import Loop
from moe_placement.timing.exchange import Router


class Alternatives:
    """The plugin with its own choice of replicas, and the plugin with no redundant experts."""

    def __init__(self, start: Placement, layout: Layout, max_copies: int | None) -> None:
        bare = Placement.contiguous(start.num_layers, start.num_experts, start.num_ranks)
        self.spare_slots_per_rank = start.num_layers * (start.slots_per_rank - bare.slots_per_rank)
        self._loops = [Loop(new_controller(each, layout, max_copies)) for each in (start, bare)]

    def seconds(
        self, window: EngineWindow, cost_for: Callable[[int], CostModel], router: Router
    ) -> list[float]:
        """Of each, copies included. `cost_for` gives the prices for a number of slots on a rank."""
        for loop in self._loops:
            loop.controller.router = router
            loop.controller.cost = cost_for(loop.controller.placement.slots_per_rank)
        chosen = window._replace(steps=window.steps and window.steps._replace(are_chosen=True))
        return [loop.close_window(chosen.passes(loop.rule)).seconds for loop in self._loops]
