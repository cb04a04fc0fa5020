"""Agreement inside a pass whose batch all ranks share.

    roll call -> FIRST_LAYER -> an all-reduce for each layer -> END_OF_PASS

FIRST_LAYER travels while that layer's experts run. A rank that fails before the first layer says
so in its place. One that fails inside a layer goes on to the end with zeros, and says so in place
of END_OF_PASS.

END_OF_PASS compares a checksum of the routing, which is on the device. A pass that ran as a graph
does not wait for it: the host is to run ahead then, so the checksum is compared a pass later.
"""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from moe_placement.runtime.comm.world import RankError, World, digest
from moe_placement.runtime.coordinator.agreement import Agreement, Point
from moe_placement.runtime.coordinator.roll_call import ANY_KEY
from moe_placement.runtime.device.readback import Readback


class SharedPass(Agreement):
    """One model's, for one pass after another.

    Attributes:
        failure: what this rank has held back.
        ran_in_graph: whether layers ran as a graph. If it was replayed, it ran no Python.
    """

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.failure: Exception | None = None
        self.ran_in_graph = self._has_met = False
        self._meeting: Callable[[], int] | None = None
        self._checksum = Readback(world.device)

    def begin(self) -> None:
        self.is_open, self.failure = True, None
        self.ran_in_graph = self._has_met = False

    def at_layer(self, shape: Sequence[int], dtype: torch.dtype) -> None:
        """Compare shapes once a pass: an all-reduce of unequal tensors can abort the process."""
        if self.is_distributed and self.is_open and not self._has_met:
            self._meeting = self._begin_check(Point.FIRST_LAYER, digest(*shape, dtype))
            self._has_met = True

    def meet(self) -> None:
        """Wait for that comparison. Until this call, a rank may only do work of its own."""
        meeting, self._meeting = self._meeting, None
        if meeting:
            meeting()

    def all_are_ready(self, sizes: int) -> bool:
        """For an exchange with this key of its `sizes`. A rank that has failed never is."""
        self.meet()
        has_failed = self.failure is not None
        return not self.check(Point.SIZES, ANY_KEY if has_failed else sizes, has_failed)

    @contextlib.contextmanager
    def holding_failures(self) -> Iterator[None]:
        """Around this rank's own work in a layer, whose all-reduce the others will enter."""
        try:
            yield
        except Exception as error:
            if not self.is_distributed:
                raise
            traceback.clear_frames(error.__traceback__)  # memory may be what ran out
            self.failure = self.failure or error

    def end(self, checksum: Callable[[], Tensor], flags: int) -> int:
        """Raises unless the pass's outputs can be trusted. Returns the `flags` that any rank set.

        `checksum` sums up the pass's routing. Had ranks routed differently, a token
        could have been computed twice or never.
        """
        if self.failure is not None:
            raise self.failure
        if self.is_distributed:
            if not self._has_met:
                launched = self._is_launched
                key = ANY_KEY if launched else digest("no layer")
                self.check(Point.FIRST_LAYER, key, launched=launched)
                self._has_met = True
            earlier = self._take_checksum()
            if self.ran_in_graph:
                self._checksum.begin(checksum())
                key = ANY_KEY
            else:
                key = self._checksum.keep(int(checksum()))
            flags = self.check(Point.END_OF_PASS, key, flags, earlier=earlier)
        self.is_open = False
        return flags

    def end_serving(self) -> None:
        """Compare the last pass's checksum, which no later pass will."""
        if self.is_distributed:
            self.check(Point.END_OF_PASS, ANY_KEY, earlier=self._take_checksum())

    def fail(self) -> None:
        """Have the other ranks raise too, unless they already have."""
        self.failure = None
        with contextlib.suppress(RankError):
            self.meet()
            if self.is_open:
                self.check(Point.FAILED, launched=self._is_launched)
        self.is_open = False
        self._checksum.take(ANY_KEY)  # ranks may have got unequally far with it
        self._world.require_intact()
        self._world.wait_for_graphs()

    def _take_checksum(self) -> int:
        if self._checksum.arrival is not None:
            self._world.wait_for_graphs(self._checksum.arrival)
        return self._checksum.take(ANY_KEY)

    @property
    def _is_launched(self) -> bool:
        return self.ran_in_graph and not self._has_met
