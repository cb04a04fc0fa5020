"""Every rank has the same batch: each computes its share, and the shares are summed.

One token that chose experts 1 and 2, with weights a and b:

    rank                   0                 1
    holds                  experts 0, 1      experts 0, 2
    its slots for them     1, none           none, 1
    computes               a * E1(token)     b * E2(token)
    after the all-reduce   a * E1(token) + b * E2(token) on both

For a small batch nothing crosses to the host, so a pass can be compiled or captured whole. Ranks
that live in one process are served this way too; their sum needs no all-reduce.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import traceback
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.comm.roll_call import ANY_KEY
from moe_placement.runtime.comm.timing import Stopwatch, is_capturing, on_device
from moe_placement.runtime.comm.world import RankError, Step, World, digest
from moe_placement.runtime.dispatch.dispatch import Dispatcher, ServedPass
from moe_placement.runtime.dispatch.expert_load import Choices
from moe_placement.runtime.dispatch.layer_map import local_slots
from moe_placement.runtime.dispatch.padding import Padding
from moe_placement.runtime.dispatch.routes import RoutedLayer, Routes
from moe_placement.runtime.dispatch.static import static_tensor
from moe_placement.runtime.records.timings import Call

_COUNTED, _UNTIMED = 1, 2  # flags that the ranks exchange at the end of a pass

_dispatchers: weakref.WeakValueDictionary[int, AllReduceDispatcher] = weakref.WeakValueDictionary()
_handles = itertools.count()


class _Agreement(enum.Enum):
    """What the other ranks know of the pass under way."""

    NOTHING = enum.auto()
    BEGUN = enum.auto()
    SETTLED = enum.auto()  # it has ended or failed, for all of them


class _Counted(NamedTuple):
    choices: Choices
    is_large: bool
    on_host: np.ndarray | None  # its counts, if they are wanted there


class AllReduceDispatcher(Dispatcher):
    def __init__(self, world: World, routes: Routes) -> None:
        super().__init__(routes)
        self._world, self._is_distributed = world, world.kind == "distributed"
        self._layout = ranks, width = routes.placement.slots.shape[1:]
        seen_by = local_slots(ranks, width)
        self._seen_by = {
            rank: static_tensor(seen_by[rank].shape, world.device).copy_(
                routes.upload(seen_by[rank])
            )
            for rank in world.devices
        }
        self._handle = next(_handles)
        _dispatchers[self._handle] = self
        self._failure: Exception | None = None  # held back until the end of the pass
        self._is_counted = False
        self._reset()

    def begin_pass(self, counted: bool) -> None:
        """The ranks meet at the first MoE layer, when the shape of its all-reduce is known."""
        self._is_counted = counted

    def require_capturable(self) -> None:
        if len(set(self._world.devices.values())) > 1:
            raise RuntimeError("a graph cannot span several devices: use torchrun and shared_batch")

    def serve(
        self,
        layer: RoutedLayer,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        padding: Padding | None,
    ) -> Tensor:
        if torch.compiler.is_compiling() or is_capturing():
            return self._serve_in_graph(layer, rows, ids, weights, padding)
        counted = output = None
        may_move = self.routes.wants_placing(len(rows), ids.numel() / self._world.size)
        with self._holding_back_failures():
            counted = self._read(layer, self._count(layer, ids, weights, padding), rows, may_move)
        if may_move:
            self._place(layer, rows, counted and counted.on_host)
        if counted:
            with self._holding_back_failures():
                output = self._own_share(layer, rows, ids.shape, weights, counted)
        output = rows.new_zeros(rows.shape) if output is None else output
        self._sum_over_ranks(output)
        return output

    def end_pass(self, counted: bool) -> ServedPass:
        if self._failure is not None:
            raise self._failure
        tally = self.routes.tally
        tally.finish_pass()
        flags = _COUNTED * counted | _UNTIMED * (self._ran_in_graph or not self._calls)
        if self._is_distributed:
            if self._agreement is _Agreement.NOTHING:  # a replayed graph runs no Python
                self._announce(Step.SHARED_PASS, ANY_KEY)
            # Had ranks routed differently, a token could have been computed twice or never.
            flags = self._announce(Step.END_OF_PASS, tally.checksum(), flags)
        if flags & _COUNTED:
            tally.keep_pass()
        served = ServedPass(bool(flags & _COUNTED), None if flags & _UNTIMED else self._calls)
        self._reset()
        return served

    def fail_pass(self) -> None:
        if self._agreement is not _Agreement.SETTLED:
            self._world.announce_failure()
        self._reset()
        self.routes.tally.finish_pass()
        self.routes.restart()

    def _serve_in_graph(
        self,
        layer: RoutedLayer,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        padding: Padding | None,
    ) -> Tensor:
        choices = self._count(layer, ids, weights, padding)
        slots = layer.table.assign(choices.ids, layer.table.even_quotas(choices.counts))
        inputs = self._inputs(layer, rows, slots.view(ids.shape), weights)
        shares = [layer.experts[rank].compute_masked(*inputs[rank]) for rank in inputs]
        output = _total(shares, rows)
        if self._is_distributed:
            _sum_in_graph(output, self._handle)
        if torch.compiler.is_compiling():
            self._ran_in_graph = True
        return output

    @contextlib.contextmanager
    def _holding_back_failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._is_distributed or self._agreement is _Agreement.NOTHING:
                raise
            # The others are in the all-reduce, or will be. Keep them company to the end of the
            # pass, where all raise. The frames hold tensors, and memory may be what ran out.
            traceback.clear_frames(error.__traceback__)
            self._failure = self._failure or error

    def _read(self, layer: RoutedLayer, choices: Choices, rows: Tensor, may_move: bool) -> _Counted:
        routes = self.routes
        is_large = may_move or routes.is_large(len(rows), len(choices.ids) / self._world.size)
        is_wanted = may_move or routes.wants_levelling(layer, is_large)
        return _Counted(choices, is_large, choices.counts.cpu().numpy() if is_wanted else None)

    def _place(self, layer: RoutedLayer, rows: Tensor, counts: np.ndarray | None) -> None:
        """A rank that has failed, or is not counting, takes part too. It only proposes nothing."""
        self._meet(rows)
        proposes = self._is_counted and self._failure is None
        try:
            self.place(layer.index, counts[:-1] if proposes and counts is not None else None)
        except RankError:
            self._agreement = _Agreement.SETTLED
            raise

    def _own_share(
        self,
        layer: RoutedLayer,
        rows: Tensor,
        shape: torch.Size,
        weights: Tensor,
        counted: _Counted,
    ) -> Tensor:
        quotas, on_host = self._quotas(layer, counted)
        slots = layer.table.assign(counted.choices.ids, quotas).view(shape)
        shares, stopwatches = [], []
        # All inputs leave before any rank computes, so that real devices work at the same time.
        for rank, inputs in self._inputs(layer, rows, slots, weights).items():
            experts = layer.experts[rank]
            counts = None if on_host is None else on_host[:-1].reshape(self._layout)[rank].tolist()
            stopwatch = Stopwatch(experts.device)
            with on_device(experts.device):  # Triton kernels run on the current device
                if counts is None:
                    shares.append(experts.compute_masked(*inputs))
                else:
                    shares.append(experts.compute(*inputs, counts))
            stopwatches.append(stopwatch.stop())
        first = next(iter(layer.experts)) * self._layout[1]
        known = quotas if on_host is None else on_host
        own = known[first : first + len(shares) * self._layout[1]]
        self._calls.append(Call(layer.index, own, stopwatches))
        return _total(shares, rows)

    def _count(
        self, layer: RoutedLayer, ids: Tensor, weights: Tensor, padding: Padding | None
    ) -> Choices:
        choices = layer.tally.count(ids, weights, padding)
        if self._is_distributed:
            layer.tally.fingerprint(choices)
        return choices

    def _quotas(self, layer: RoutedLayer, counted: _Counted) -> tuple[Tensor, np.ndarray | None]:
        """Tokens for each slot: on the device, and on the host too if that is worth a read."""
        if counted.on_host is not None:
            levelled = self.routes.level(layer, counted.on_host)
            if levelled is not None:
                return self.routes.upload(levelled), levelled
        quotas = layer.table.even_quotas(counted.choices.counts)
        needs_counts = counted.is_large or next(iter(layer.experts.values())).prefers_counts
        return quotas, quotas.cpu().numpy() if needs_counts else None

    def _inputs(
        self, layer: RoutedLayer, rows: Tensor, slots: Tensor, weights: Tensor
    ) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """For each rank of this process: the rows, its own slots and the weights, on its device."""
        return {
            rank: (
                rows.to(experts.device),
                self._seen_by[rank].take(slots).to(experts.device),
                weights.to(experts.device),
            )
            for rank, experts in layer.experts.items()
        }

    def _sum_over_ranks(self, output: Tensor) -> None:
        if self._is_distributed:
            self._meet(output)
            self._world.all_reduce(output)

    def _meet(self, rows: Tensor) -> None:
        """Once a pass, because an all-reduce of unequal tensors can abort the process."""
        if self._is_distributed and self._agreement is _Agreement.NOTHING and not is_capturing():
            self._announce(Step.SHARED_PASS, digest(rows.shape, rows.dtype))

    def _announce(self, step: Step, key: int, flags: int = 0) -> int:
        try:
            flags = self._world.announce(step, key, flags)
        except RankError:
            self._agreement = _Agreement.SETTLED
            raise
        self._agreement = _Agreement.BEGUN if step == Step.SHARED_PASS else _Agreement.SETTLED
        return flags

    def _reset(self) -> None:
        self._agreement, self._ran_in_graph = _Agreement.NOTHING, False
        self._calls: list[Call] = []
        self._failure = None


@torch.library.custom_op("moe_placement::sum_over_ranks", mutates_args=["output"])
def _sum_in_graph(output: Tensor, handle: int) -> None:
    """An operator is opaque to torch.compile, so the graph needs no break around it."""
    _dispatchers[handle]._sum_over_ranks(output)


def _total(shares: list[Tensor], rows: Tensor) -> Tensor:
    """The sum of `shares`, like `rows`. It is taken in at least single precision."""
    if len(shares) == 1:
        return shares[0].to(rows.device).contiguous()
    total = rows.new_zeros(rows.shape, dtype=torch.promote_types(rows.dtype, torch.float32))
    for share in shares:
        total += share.to(rows.device)
    return total.to(rows.dtype)
