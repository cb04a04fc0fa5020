"""Every rank has the same batch: each computes its share, and the shares are summed.

One token that chose experts 1 and 2, with weights a and b:

    rank                   0                 1
    holds                  experts 0, 1      experts 0, 2
    its slots for them     1, none           none, 1
    computes               a * E1(token)     b * E2(token)
    after the all-reduce   a * E1(token) + b * E2(token) on both

Nothing crosses to the host, so a pass can be compiled or captured whole. Ranks that live in one
process are served this way too; their sum needs no all-reduce.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.static import static_tensor
from moe_placement.runtime.tables.layer_map import local_slots


class AllReduceDispatcher:
    def __init__(self, world: World, slots_per_rank: int) -> None:
        self._devices, seen_by = world.devices, local_slots(world.size, slots_per_rank)
        self._seen_by = {
            rank: static_tensor(seen_by[rank].shape, world.device).copy_(
                torch.from_numpy(seen_by[rank])
            )
            for rank in world.devices
        }

    def dispatch(
        self, rows: Tensor, slots: Tensor, weights: Tensor
    ) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """For each rank of this process: the rows, its own slots and the weights, on its device."""
        return {
            rank: (rows.to(device), self._seen_by[rank].take(slots).to(device), weights.to(device))
            for rank, device in self._devices.items()
        }

    @staticmethod
    def combine(shares: list[Tensor], rows: Tensor, all_reduce: Callable[[Tensor], None]) -> Tensor:
        """The sum of all ranks' shares, like `rows`. This process's `shares` are contiguous.

        It has none if it has failed. Several are summed in at least single precision.
        """
        if len(shares) == 1:
            total = shares[0].to(rows.device)
        else:
            total = rows.new_zeros(rows.shape, dtype=torch.promote_types(rows.dtype, torch.float32))
            for share in shares:
                total += share.to(rows.device)
            total = total.to(rows.dtype)
        all_reduce(total)
        return total
