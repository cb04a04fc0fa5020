"""Placing a layer inside a pass: after its router has run, and before its experts do."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from moe_placement.moves import layer_steps
from moe_placement.runtime.comm.world import Step, World
from moe_placement.runtime.dispatch.routes import Routes
from moe_placement.runtime.rebalance.holdings import Holdings, Move
from moe_placement.runtime.rebalance.planner import Planner
from moe_placement.runtime.records.recorder import ErrorLog


class InPassPlacer:
    """The leader decides, and every rank makes the same copies.

    The books are kept off the pass's critical path: moves wait here until it is over.
    """

    def __init__(
        self,
        world: World,
        routes: Routes,
        holdings: Holdings,
        planner: Planner | None,
        errors: ErrorLog,
        before_first_move: Callable[[], None],
    ) -> None:
        self._world, self._routes, self._holdings = world, routes, holdings
        self._planner, self._errors, self._before_first_move = planner, errors, before_first_move
        self._moves: list[Move] = []

    def place(self, layer: int, counts: np.ndarray | None) -> None:
        """Every rank calls this. `counts` [experts] is None on one that has nothing to say."""
        with self._world.indivisibly():
            held = self._holdings.held.slots[layer]
            slots = None if counts is None else self._decide(layer, counts, held)
            if not self._world.announce(Step.PLACE, layer, flags=slots is not None):
                return
            target = np.array(self._world.share(None if slots is None else slots.tolist()))
            if not self._moves:
                self._before_first_move()
            self._moves.append(self._holdings.move(layer_steps(layer, held, target)))

    def take_moves(self) -> list[Move]:
        """Those of the pass that has just ended."""
        moves, self._moves = self._moves, []
        return moves

    def _decide(self, layer: int, counts: np.ndarray, held: np.ndarray) -> np.ndarray | None:
        if self._planner is None:
            return None
        routes, copies = self._routes, sum(len(move.copies) for move in self._moves)
        is_levelled = routes.wants_levelling(routes.layers[layer], is_large=True)
        try:
            return self._planner.place(layer, counts, held, routes.cost, copies, is_levelled)
        except Exception as error:
            self._errors.report(f"the policy failed ({type(error).__name__}: {error})")
            return None
