"""Staying in agreement inside a step, where all ranks are known to be present."""

from __future__ import annotations

import contextlib
import enum
import functools
import operator
from collections.abc import Callable, Iterator, Sequence

from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.coordinator.roll_call import ANY_KEY, differing_ranks, rank_failed


class Point(enum.IntEnum):
    """Where in a step a rank is."""

    FAILED = 0
    FIRST_LAYER = 1
    PLACE = 2  # to hear whether a layer's experts move before they run
    VOTE = 3  # on a round of copies
    END_OF_PASS = 4
    SIZES = 5  # of the terms that a shared batch is about to send


_DIFFERENT_KEYS = {
    Point.FIRST_LAYER: "are at different MoE layers, or give it different shapes or dtypes",
    Point.PLACE: "are at different MoE layers",
    Point.SIZES: "routed a shared batch differently: it must be the same on all",
    Point.END_OF_PASS: "routed a shared batch differently: it must be the same on all",
}


class Agreement:
    """One model's checks, on the host. One that fails raises on every rank alike.

    Attributes:
        is_open: whether the other ranks expect to hear more from this one in the pass under way.
    """

    def __init__(self, world: World) -> None:
        self._world, self.is_distributed = world, world.kind == "distributed"
        self.is_open = False

    def check(
        self,
        point: Point,
        key: int = 0,
        flags: int = 0,
        launched: bool = False,
        earlier: int = ANY_KEY,
    ) -> int:
        """Require all ranks to be at this `point` and `key`. Returns the `flags` that any has set.

        `launched` says that a graph has queued the pass's collectives without asking the others.
        `earlier` is the checksum of the pass before this one, which must be equal too.
        """
        if not self.is_distributed:
            return flags
        return self._begin_check(point, key, flags, launched, earlier)()

    def _begin_check(
        self, point: Point, key: int, flags: int = 0, launched: bool = False, earlier: int = ANY_KEY
    ) -> Callable[[], int]:
        """`check` in two halves. The second must come before anything else that involves others."""
        with self._closing_on_failure():
            answers = self._world.poll((point, key, flags, launched, earlier))
        return functools.partial(self._finish_check, answers)

    def _finish_check(self, answers: Callable[[], list[list[int]]]) -> int:
        with self._closing_on_failure():
            points, keys, all_flags, launches, earlier_keys = zip(*answers(), strict=True)
            if error := _disagreement(points, keys) or _earlier_disagreement(earlier_keys):
                if any(launches) and not all(launches):
                    self._world.abandon_graphs(f"a graph was launched on some ranks only: {error}")
                raise error
        return functools.reduce(operator.or_, all_flags)

    @contextlib.contextmanager
    def indivisibly(self) -> Iterator[None]:
        """Around work that the other ranks cannot finish without this one, nor be told about."""
        try:
            yield
        except BaseException as error:
            if self.is_distributed and not isinstance(error, RankError):
                self._world.abandon(f"it was interrupted by {error!r}")
            raise

    @contextlib.contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except RankError:
            self.is_open = False
            raise


def _disagreement(points: Sequence[int], keys: Sequence[int]) -> RankError | None:
    if Point.FAILED in points:
        return rank_failed(points.index(Point.FAILED))
    for rank, point in enumerate(points):
        if point != points[0]:
            return RankError(
                f"the ranks are out of step: rank 0 is at {Point(points[0]).name} and rank {rank} "
                f"at {Point(point).name}. All ranks must make the same calls"
            )
    ranks = differing_ranks(keys)
    return RankError(f"{ranks} {_DIFFERENT_KEYS[Point(points[0])]}") if ranks else None


def _earlier_disagreement(keys: Sequence[int]) -> RankError | None:
    ranks = differing_ranks(keys)
    text = "routed a shared batch differently in the previous pass, whose outputs were wrong"
    return RankError(f"{ranks} {text}") if ranks else None
