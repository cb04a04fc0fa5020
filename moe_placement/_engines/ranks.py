"""An engine's ranks, and whether all of them have the plugin with the same settings."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from typing import Any


class EngineRanks:
    """The ranks that share a model's experts. The first of them decides for all.

    They introduce themselves through torch.distributed's key-value store. Unlike a collective,
    that cannot hang on a rank which has not loaded the plugin.
    """

    def __init__(
        self, members: Sequence[int], own: int, store: Any, settings: dict[str, str]
    ) -> None:
        """`members` and `own` are global ranks. Raises if any so far has other `settings`."""
        self.members, self._own, self.store, self._settings = list(members), own, store, settings
        self.index = self.members.index(own)
        self.leads = self.index == 0
        self._met: set[int] = set()
        store.set(_key(own), json.dumps(settings))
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

    def compare(self, value: Any, patience: float) -> list[Any]:
        """Every rank's `value`, which must suit JSON. Without `patience` it only tells its own."""
        self.store.set(f"{_key(self._own)}/value", json.dumps(value))
        if not patience:
            return []
        self.require_everyone(patience)
        return [json.loads(self.store.get(f"{_key(rank)}/value")) for rank in self.members]

    def _meet_newcomers(self) -> list[int]:
        """Returns the ranks that are still absent."""
        for rank in self.members:
            if rank in self._met or not self.store.check([_key(rank)]):
                continue
            theirs = json.loads(self.store.get(_key(rank)))
            for name, value in self._settings.items():
                if (other := theirs.get(name)) != value:
                    raise ValueError(
                        f"{name} is {value} on rank {self._own}, but {other} on rank {rank}: "
                        "give every rank the same"
                    )
            self._met.add(rank)
        return [rank for rank in self.members if rank not in self._met]


def _key(rank: int) -> str:
    return f"moe_placement/rank/{rank}"
