"""Changing what the slots hold, on all ranks or on none.

A round of copies is a transaction. Experts arrive in staging while every slot stays as it was; the
ranks vote; only if all succeeded does each commit. So swaps and cycles need no special care, and a
failure leaves the old placement whole.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar, cast

from moe_placement.placement import Placement
from moe_placement.policies.moves import Copy
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.agreement import Agreement, Point
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.weights.mover import Mover, Transfer

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")


class MoveError(RuntimeError):
    """A round of copies failed and changed nothing. Every rank raises it."""


class Move(NamedTuple):
    """How a move went. Every rank learns the same copies and failure."""

    copies: list[Copy]  # that were made
    seconds: float
    failure: MoveError | None
    before: Placement  # the slots in memory


class Transfers:
    """Every rank makes the same calls."""

    def __init__(
        self, world: World, agreement: Agreement, expert_map: ExpertMap, mover: Mover
    ) -> None:
        self._world, self._agreement, self._map, self.mover = world, agreement, expert_map, mover

    def move(self, steps: Iterable[list[Copy]]) -> Move:
        """Make `steps`, as `layer_steps` gives them. A failure stops at a valid placement."""
        self._world.wait_for_graphs()
        self._world.synchronize()  # or work already queued would be taken for the time of a copy
        stopwatch, made, failure = self._world.host_stopwatch(), list[Copy](), None
        before = self._map.physical
        try:
            for copies in self.mover.rounds(steps):
                self._commit(self.stage(copies))
                made += copies
        except MoveError as error:
            failure = error
        seconds = stopwatch.stop().seconds()
        return Move(made, seconds, failure, before)

    def rehearse(self, layer: int, ranks: tuple[int, int]) -> float:
        """Seconds for all the work of two `ranks` swapping an expert. No slot changes."""
        held = self._map.physical.slots[layer, :, 0].tolist()
        in_place = [Copy(layer, rank, 0, held[rank]) for rank in dict.fromkeys(ranks)]
        swapped = [each._replace(expert=held[sum(ranks) - each.rank]) for each in in_place]
        sending = self._world.host_stopwatch()
        self.stage(swapped)
        sending.stop()
        own_experts, writing = self.stage(in_place), self._world.host_stopwatch()
        self._commit(own_experts)
        return sending.seconds() + writing.stop().seconds()

    def stage(self, copies: list[Copy]) -> Transfer:
        """Bring one round of `copies` into staging. Nothing that serves is changed."""
        mover = self.mover
        if not mover.has_room_for(copies):  # a rank that cannot receive says so before any sends
            self._on_all_ranks("reserving staging", lambda: mover.reserve(copies))
        return self._on_all_ranks("sending", lambda: mover.start(copies, self._map.physical))

    def _commit(self, transfer: Transfer) -> None:
        try:
            self.mover.commit(transfer)
            self._map.commit(transfer.copies)
        except BaseException as error:
            self._world.abandon(f"a slot or its map was left half-written ({error!r})")
            raise

    def _on_all_ranks(self, stage: str, action: Callable[[], _Result]) -> _Result:
        """Run `action`, and raise MoveError on every rank if it failed on any."""
        result = problem = None
        try:
            result = action()
        except Exception as error:
            logger.debug("%s a move failed", stage, exc_info=True)
            problem = f"{type(error).__name__}: {error}"
        if not self._agreement.check(Point.VOTE, flags=problem is not None):
            return cast(_Result, result)
        self.mover.free_staging()  # a receive that was given up on might still write to it
        if stage == "sending":
            self._world.recover()
        problems = self._world.gather(problem)
        several = len(problems) > 1
        details = [f"rank {r}: {p}" if several else p for r, p in enumerate(problems) if p]
        raise MoveError(f"a move failed while {stage} ({'; '.join(details)})")
