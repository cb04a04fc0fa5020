"""Every rank has the same batch: each computes its share, and one all-reduce sums them."""

from __future__ import annotations

import zlib

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.dispatch import Dispatcher, Shards
from moe_placement.runtime.distributed import STEP, DistributedWorld
from moe_placement.runtime.ledger import Call, Ledger
from moe_placement.runtime.world import RankError, Step, digest


class SharedBatchDispatcher(Dispatcher):
    def __init__(self, world: DistributedWorld, shards: Shards, ledger: Ledger, split: str) -> None:
        super().__init__(shards, ledger, split)
        self._world = world

    def __call__(
        self,
        layer: int,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        mask: Tensor | None,
        count: bool,
    ) -> Tensor:
        world = self._world
        if not self.digest:
            # Once a pass, because an all-reduce of unequal tensors can abort the process.
            theirs = world.swap_headers(
                world.new_headers(Step.LAYER, digest(layer, rows.shape, rows.dtype))
            )
            _require_no_follower(theirs)
        # Counted even if paused here: the pass counts if any rank says so, and all must agree.
        host_ids, tally = self._to_host(ids, mask, True)
        self.digest = zlib.crc32(host_ids.tobytes(), self.digest) + 2**32
        routes, shard = self._route(layer, host_ids), self._shards[layer][world.rank]

        mine = routes.rows_of(world.rank)
        slots = np.full(host_ids.shape, routes.slot_counts.shape[1])
        slots[routes.tokens[mine]] = routes.slots[mine]
        calls: list[Call] = []
        on_device = torch.from_numpy(slots).to(rows.device)
        output = self._compute(
            shard, rows, on_device, weights, routes.slot_counts[world.rank], calls
        )
        world.all_reduce(output)
        self._ledger.add_call(layer, tally, calls)
        return output

    def follow(self) -> bool | None:
        _require_no_follower(self._world.swap_headers(self._world.new_headers(Step.IDLE)))
        return None


def _require_no_follower(headers: np.ndarray) -> None:
    idle = headers[:, STEP] == Step.IDLE
    if idle.any() and not idle.all():
        raise RankError("with shared_batch every rank must run every pass, but one is draining")
