"""Keeping an engine's ranks on one map. The engines never compare, and hang if the maps differ."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist


class EngineRanks:
    """The ranks that share a model's experts. The first of them decides for all.

    They introduce themselves through torch.distributed's key-value store. Unlike a collective,
    that cannot hang on a rank which has not loaded the plugin.
    """

    def __init__(self, members: Sequence[int], group: Any, settings: dict[str, str]) -> None:
        """`members` are the global ranks of `group`. Raises if any so far has other `settings`."""
        self.members, self._group, self._settings = list(members), group, settings
        self.index = self.members.index(dist.get_rank())
        self.leads = self.index == 0
        self._met: set[int] = set()
        self._store = dist.distributed_c10d._get_default_store()
        self._store.set(_key(dist.get_rank()), json.dumps(settings))
        self._meet_newcomers()

    def require_everyone(self, patience: float) -> None:
        """Raise unless all have introduced themselves within `patience` seconds."""
        deadline = time.monotonic() + patience
        while absent := self._meet_newcomers():
            if time.monotonic() >= deadline:
                raise RuntimeError(
                    f"moe_placement is not active on rank {absent[0]}, which would act on another "
                    "map. Install it and set MOE_PLACEMENT=1 on every node"
                )
            time.sleep(0.05)

    def share(self, slots: np.ndarray, device: torch.device | str) -> np.ndarray:
        """The first rank's `slots`, by way of a `device` that the group can use."""
        tensor = torch.tensor(slots, dtype=torch.int64, device=device).contiguous()
        dist.broadcast(tensor, self.members[0], group=self._group)
        return tensor.cpu().numpy()

    def compare(self, value: Any, patience: float) -> list[Any]:
        """Every rank's `value`, which must suit JSON. Without `patience` it only tells its own."""
        self._store.set(f"{_key(dist.get_rank())}/value", json.dumps(value))
        if not patience:
            return []
        self.require_everyone(patience)
        return [json.loads(self._store.get(f"{_key(rank)}/value")) for rank in self.members]

    def _meet_newcomers(self) -> list[int]:
        """Returns the ranks that are still absent."""
        for rank in self.members:
            if rank in self._met or not self._store.check([_key(rank)]):
                continue
            theirs = json.loads(self._store.get(_key(rank)))
            for name, value in self._settings.items():
                if (other := theirs.get(name)) != value:
                    raise ValueError(
                        f"{name} is {value} on rank {dist.get_rank()}, but {other} on rank {rank}: "
                        "give every rank the same"
                    )
            self._met.add(rank)
        return [rank for rank in self.members if rank not in self._met]


def _key(rank: int) -> str:
    return f"moe_placement/rank/{rank}"
