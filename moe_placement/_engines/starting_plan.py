"""A file that `plan` wrote, as the map that an engine is to serve first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from moe_placement._engines.facts import Layout
from moe_placement._engines.settings import PREFIX
from moe_placement.formats.placements import read_placement


class StartingPlan:
    """An engine loads its experts in order, so the plan is the answer to its first rebalance."""

    def __init__(self, path: str, held: np.ndarray, ranks: int, layer_ids: Sequence[int]) -> None:
        """Raises unless the file suits the model whose map is `held` [layers, slots]."""
        try:
            given = read_placement(path, ranks)
            plan = given.for_layers(layer_ids) if layer_ids else given.placement
        except (ValueError, OSError) as error:
            raise ValueError(f"{PREFIX}_START cannot be used: {error}") from None
        slots, experts = plan.slots.reshape(plan.num_layers, -1), int(held.max()) + 1
        if (slots.shape, plan.num_experts) != (held.shape, experts):
            raise ValueError(
                f"{PREFIX}_START cannot be used: {path} has {_in_words(slots, plan.num_experts)}, "
                f"but the engine has {_in_words(held, experts)}. Give the engine's "
                "num_redundant_experts and plan's --spare-slots alike"
            )
        self._slots: np.ndarray | None = slots

    def next_map(self, current: np.ndarray | None, layout: Layout) -> np.ndarray | None:
        """The plan, for as long as its model has yet to get there. Engines may drop an answer."""
        slots = self._slots
        if slots is None or current is None or len(current) != len(slots):
            return None
        if current.max() != slots.max():  # another model, with as many layers
            return None
        if layout.slots != slots.shape[1] or np.array_equal(current, slots):  # resized, or there
            self._slots = None
        return None if self._slots is None else slots.copy()


def _in_words(slots: np.ndarray, experts: int) -> str:
    return f"{len(slots)} layers of {experts} experts and {slots.shape[1] - experts} spare slots"
