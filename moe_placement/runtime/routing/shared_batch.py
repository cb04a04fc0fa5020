"""Every rank has the same batch: each computes its share, and one all-reduce sums them.

If ranks routed differently, a token could be computed twice or never. So each adds the bits of a
checksum of its routing to the all-reduce: where they agree, every sum is 0 or the number of ranks.
"""

from __future__ import annotations

import zlib

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.ranks.process_world import FLAG, STEP, ProcessWorld
from moe_placement.runtime.ranks.world import RankError, Step, digest
from moe_placement.runtime.records.open_window import Call, OpenWindow
from moe_placement.runtime.routing.dispatch import Dispatcher
from moe_placement.runtime.weights.rank_experts import LocalExperts

_BITS = np.arange(32)


class SharedBatchDispatcher(Dispatcher):
    def __init__(
        self, world: ProcessWorld, shards: LocalExperts, window: OpenWindow, split: str
    ) -> None:
        super().__init__(shards, window, split)
        self._world = world
        # Of the pass so far. Each checksum covers the earlier layers too, so the last is enough.
        self._checksum, self._counted = 0, False
        self._summed_bits: Tensor | None = None

    def __call__(
        self,
        layer: int,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        mask: Tensor | None,
        count: bool,
    ) -> Tensor:
        world, arrival = self._world, None
        if self._summed_bits is None:
            # Once a pass, because an all-reduce of unequal tensors can abort the process. The
            # headers travel while the experts compute.
            key = digest(layer, rows.shape, rows.dtype)
            arrival = world.post_headers(world.new_headers(Step.LAYER, key, count))
        try:
            output = self._own_share(layer, rows, ids, weights, mask)
        finally:
            if arrival:
                self._counted = _any_flag(arrival())
        summed = torch.cat([output.flatten(), torch.from_numpy(self._bits()).to(output)])
        world.all_reduce(summed)
        output, self._summed_bits = summed.split([output.numel(), len(_BITS)])
        return output.view(rows.shape)

    def end_pass(self, counted: bool) -> bool:
        summed, bits = self._summed_bits, self._bits()
        self._summed_bits, self._checksum = None, 0
        if summed is None:  # no MoE layer ran
            return False
        # Low precision may stop counting at 256, but never takes a sum back to zero.
        sums = summed.float().cpu().numpy()
        if (sums[bits == 0] > 0).any() or (sums[bits == 1] < min(self._world.size, 256)).any():
            raise RankError(
                "the ranks routed a shared batch differently: it must be the same on all"
            )
        return self._counted

    def abandon_pass(self) -> None:
        super().abandon_pass()
        self._summed_bits, self._checksum = None, 0

    def follow(self) -> bool | None:
        _any_flag(self._world.swap_headers(self._world.new_headers(Step.IDLE)))
        return None

    def _own_share(
        self, layer: int, rows: Tensor, ids: Tensor, weights: Tensor, mask: Tensor | None
    ) -> Tensor:
        # Tallied even if paused here: the pass counts if any rank says so.
        host_ids, tally = self._to_host(ids, mask, count=True)
        self._checksum = zlib.crc32(host_ids.tobytes(), self._checksum)
        rank, routes = self._world.rank, self._route(layer, host_ids)
        slots, mine = np.full(host_ids.shape, routes.slot_counts.shape[1]), routes.rows_of(rank)
        slots[routes.tokens[mine]] = routes.slots[mine]
        on_device, calls = torch.from_numpy(slots).to(rows.device), list[Call]()
        shard = self._shards[layer][rank]
        output = self._compute(shard, rows, on_device, weights, routes.slot_counts[rank], calls)
        self._window.add_call(layer, tally, calls)
        return output

    def _bits(self) -> np.ndarray:
        return self._checksum >> _BITS & 1


def _any_flag(headers: np.ndarray) -> bool:
    idle = headers[:, STEP] == Step.IDLE
    if idle.any() and not idle.all():
        raise RankError("with shared_batch every rank must run every pass, but one is draining")
    return bool(headers[:, FLAG].any())
