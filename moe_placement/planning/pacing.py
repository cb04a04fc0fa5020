"""Spreading a move over passes, so that none of them waits long."""

from __future__ import annotations

from collections import deque

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.policies.moves import Copy, layer_steps
from moe_placement.timing.copies import Links

# Copies of other layers may use links that are idle. This many layers in a row are tried in vain.
_PATIENCE = 8


class PacedMove:
    """The way from what is `held` to `target`. Each layer's steps keep their order."""

    def __init__(self, held: Placement, target: Placement, ranks_per_node: int | None) -> None:
        self._held, self._target, self._ranks_per_node = held.slots, target.slots, ranks_per_node
        changed = np.flatnonzero((np.sort(held.slots) != np.sort(target.slots)).any((1, 2)))
        self._steps: dict[int, deque[list[Copy]] | None] = dict.fromkeys(changed.tolist())

    def take(self, held: Placement, cost: CostModel, seconds: float) -> list[list[Copy]]:
        """The next steps that fit in `seconds`, from what is `held` now.

        The first always fits, and so does whatever can be copied beside it.
        """
        taken: list[list[Copy]] = []
        busy, misses = Links(*np.zeros((2, held.num_ranks))), 0
        for layer in list(self._steps):
            steps = self._steps[layer] = self._steps[layer] or deque(
                layer_steps(layer, self._held[layer], self._target[layer])
            )
            while steps:
                further = links_of(steps[0], held, cost, self._ranks_per_node)
                both = Links(busy.receiving + further.receiving, busy.sending + further.sending)
                seconds = seconds if taken else max(seconds, both.seconds(cost))
                if both.seconds(cost) > seconds * (1 + 1e-9):
                    break
                taken.append(steps.popleft())
                busy, misses = both, 0
            if not steps:
                del self._steps[layer]
            elif (misses := misses + 1) == (_PATIENCE if cost.parallel_copies else 1):
                break
        return taken


def links_of(
    copies: list[Copy], held: Placement, cost: CostModel, ranks_per_node: int | None
) -> Links:
    arrivals = np.array(copies, dtype=np.int64).reshape(-1, len(Copy._fields))[:, [0, 1, 3]]
    return Links.of(cost, held.slots, arrivals, ranks_per_node)
