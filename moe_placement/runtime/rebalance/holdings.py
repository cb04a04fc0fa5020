"""What the slots hold, and changing that: the weights first, then the routing tables."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from moe_placement.moves import Copy, after_copies
from moe_placement.placement import Placement, keep_slots
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.dispatch.routes import Routes
from moe_placement.runtime.weights.transfer import MoveError, Mover


class Move(NamedTuple):
    """How a move went. Every rank learns the same copies and failure."""

    copies: list[Copy]  # that were made
    seconds: float
    failure: MoveError | None


class Holdings:
    """Every rank makes the same calls.

    Attributes:
        held: the experts in the order of the physical slots. A copy takes whichever slot is being
            vacated, so this can differ from a plan by the order within a rank.
    """

    def __init__(self, world: World, routes: Routes, mover: Mover) -> None:
        self._world, self._routes, self.mover = world, routes, mover
        self.held = routes.placement

    def move(self, steps: Iterable[list[Copy]]) -> Move:
        """Make `steps`, as `safe_steps` gives them. A failure stops at a valid placement."""
        self._world.synchronize()  # or work already queued would be taken for the time of a copy
        start, made, failure = time.perf_counter(), list[Copy](), None
        try:
            for copies in self.mover.rounds(steps):
                self._make_round(copies)
                made += copies
        except MoveError as error:
            failure = error
        finally:
            self._reroute({each.layer for each in made})
        return Move(made, time.perf_counter() - start, failure)

    def shown_as(self, order: Placement) -> Placement:
        """What is held, in the slots of `order`. A restore changes the physical order; not this."""
        return keep_slots(Placement(np.sort(self.held.slots)), order)

    def _make_round(self, copies: list[Copy]) -> None:
        staged = self.mover.stage(copies, self.held)
        try:
            self.mover.commit(copies, staged)
            self.held = after_copies(self.held, copies)
        except BaseException as error:
            self._world.mark_broken(f"a slot was left half-written ({error!r})")
            raise

    def _reroute(self, layers: set[int]) -> None:
        try:
            if layers:
                self._routes.place(self.held, layers)
        except BaseException as error:
            self._world.mark_broken(f"a routing table was left half-written ({error!r})")
            raise
