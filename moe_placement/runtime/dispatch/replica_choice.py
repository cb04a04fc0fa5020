"""How a batch is split over each expert's replicas, and which batches are worth a closer look."""

from __future__ import annotations

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.runtime.expert_map import ExpertMap

# Reading a batch's counts empties the device's queue. That is repaid only if the batch has this
# many tokens, and keeps a rank busy for this many seconds.
_LARGE_TOKENS, _LARGE_SECONDS = 256, 2.5e-4
# Levelling that saves less than this many seconds is not worth giving up the even split for.
_LEAST_SAVING = 1e-6
# With an expert to a rank, the busiest can have many times the mean load, and a copy save as much.
_LONE_EXPERT_PEAK = 8


class ReplicaChoice:
    """All ranks that know the same choose alike.

    Attributes:
        cost: the prices that splitting a batch is weighed with.
    """

    def __init__(
        self, expert_map: ExpertMap, cost: CostModel, split: str, load_first: bool
    ) -> None:
        self._map, self.cost, self._split, self._load_first = expert_map, cost, split, load_first
        _, self._ranks, self._width = expert_map.placement.slots.shape
        self._has_replicas = self._ranks * self._width > expert_map.placement.num_experts
        self._levelled = 0

    def restart(self) -> None:
        """After a failure, ranks may have got unequally far in their rotations."""
        self._levelled = 0
        self._map.reset_rotations()

    def is_large(self, tokens: int, choices_per_rank: float) -> bool:
        """Whether a batch repays reading its counts on the host."""
        seconds = choices_per_rank * self.cost.seconds_per_token
        return tokens >= _LARGE_TOKENS and seconds >= _LARGE_SECONDS

    def wants_placing(self, tokens: int, choices_per_rank: float) -> bool:
        """Whether a batch may move experts: it is read anyway, or could repay a read and a copy."""
        if not self._load_first:
            return False
        seconds, ranks = choices_per_rank * self.cost.seconds_per_token, self._ranks
        saving = seconds * (min(ranks - 1, _LONE_EXPERT_PEAK) if self._width == 1 else 1)
        could_repay = saving >= self.cost.seconds_per_copy and seconds * ranks >= _LARGE_SECONDS
        return could_repay or self.is_large(tokens, choices_per_rank)

    def wants_levelling(self, is_large: bool) -> bool:
        if self._split == "auto":  # with one slot a rank, equal shares are already level
            return is_large and self._has_replicas and self._width > 1
        return self._split == "level" and self._has_replicas

    def level(self, layer: int, counts: np.ndarray) -> np.ndarray | None:
        """Quotas that level the ranks for `counts` [experts + 1], unless equal ones are as good."""
        if not self.wants_levelling(is_large=True):
            return None
        self._levelled += 1
        rotation = self._levelled // len(self._map.layers)
        quotas, saving = self._map.levellers[layer].level(counts, self.cost, rotation)
        return quotas if self._split == "level" or saving > _LEAST_SAVING else None
