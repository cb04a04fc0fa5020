"""The control loop, for windows that are modelled: a replay's, an engine's, and a trial's.

    price the passes  ->  note which experts are hot  ->  Controller.close_window

The runtime takes the same three steps, each on a thread of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.controller import Controller
from moe_placement.routing.passes import Passes, Price
from moe_placement.routing.routes import Routes
from moe_placement.routing.rule import SplitRule
from moe_placement.timing.copies import copies_between, move_seconds


class Served(NamedTuple):
    """A window on some placement, with the move that led there."""

    price: Price
    copies: np.ndarray  # [layers]
    copy_seconds: float

    @property
    def seconds(self) -> float:
        return float(self.price.seconds.sum()) + self.copy_seconds


class Servings:
    """Prices one window after another, on whichever slots served them."""

    def __init__(self, first: np.ndarray | None = None) -> None:
        """`first` is what was held before the first window, if that may differ."""
        self._first = first
        self.routes: Routes | None = None

    def serve(self, passes: Passes, slots: np.ndarray, rule: SplitRule) -> Served:
        """`slots` is [layers, ranks, width]."""
        routes, copies, copying = self.move(passes, slots, rule)
        return Served(passes.price(routes, rule.model), copies, copying)

    def move(
        self, passes: Passes, slots: np.ndarray, rule: SplitRule
    ) -> tuple[Routes, np.ndarray, float]:
        """The routes that serve `passes`, the copies [layers] that lead there, and their time."""
        last = self.routes or Routes.of(slots if self._first is None else self._first, rule)
        before, routes, model = last.slots, last.updated(slots, rule.cost), rule.model
        self.routes = routes._replace(hot_from=rule.hot_from(passes.sampled_loads))
        copies = np.bincount(copies_between(before, slots)[:, 0], minlength=len(slots))
        return routes, copies, move_seconds(model.cost, before, slots, model.ranks // model.nodes)


class Loop:
    """A controller, and the price of following it."""

    def __init__(self, controller: Controller, split: str = "auto") -> None:
        self.controller, self._split = controller, split
        self._servings = Servings(controller.placement.slots)

    @property
    def rule(self) -> SplitRule:
        return self.controller.split_rule(self._split)

    def serve(self, passes: Passes) -> Served:
        """On the controller's placement."""
        return self._servings.serve(passes, self.controller.placement.slots, self.rule)

    def close_window(self, passes: Passes) -> Served:
        """Serve `passes`, and then plan for the next."""
        served = self.serve(passes)
        self.controller.close_window(passes.traffic(self.controller.cost))
        return served
