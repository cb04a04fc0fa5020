"""What a trial plays beside the engine, to show what other settings would be worth."""

from __future__ import annotations

from collections.abc import Callable

from moe_placement._engines.facts import Layout
from moe_placement._engines.planning import new_controller
from moe_placement._engines.pricing import EngineWindow
from moe_placement.cost import CostModel
from moe_placement.placement import Placement


class _Alternative:
    """A controller whose moves are only imagined."""

    def __init__(self, start: Placement, layout: Layout, max_copies: int | None) -> None:
        self._controller, self._before = new_controller(start, layout, max_copies), start

    def seconds(self, window: EngineWindow, cost_for: Callable[[int], CostModel]) -> float:
        """For serving `window`, and for the copies before it. Then it plans for the next."""
        controller, held = self._controller, self._controller.placement
        controller.cost = cost = cost_for(held.slots_per_rank)
        copying = controller.seconds_to_move(self._before.slots)
        window.show_to(controller)
        self._before = held
        return copying + float(window.seconds(held.slots, cost).sum())


class Alternatives:
    """The plugin with its own choice of replicas, and the plugin with no redundant experts."""

    def __init__(self, start: Placement, layout: Layout, max_copies: int | None) -> None:
        bare = Placement.contiguous(start.num_layers, start.num_experts, start.num_ranks)
        self.spare_slots_per_rank = start.num_layers * (start.slots_per_rank - bare.slots_per_rank)
        self._choosing = _Alternative(start, layout, max_copies)
        self._bare = _Alternative(bare, layout, max_copies)

    def seconds(
        self, window: EngineWindow, cost_for: Callable[[int], CostModel]
    ) -> tuple[float, float]:
        """Of each. `cost_for` gives the prices for a number of slots on a rank."""
        choosing = self._choosing.seconds(window.with_choice(True), cost_for)
        return choosing, self._bare.seconds(window, cost_for)
