"""Everything that says where a layer's tokens go, and how a batch is split over replicas."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from moe_placement.cost import CostModel
from moe_placement.levelling import Leveller
from moe_placement.placement import Placement
from moe_placement.runtime.dispatch.expert_load import ExpertLoad, LayerLoad
from moe_placement.runtime.dispatch.layer_map import LayerMap, describe
from moe_placement.runtime.weights.rank_experts import LocalExperts, RankExperts

# Reading a batch's counts empties the device's queue. That is repaid only if the batch has this
# many tokens, and keeps a rank busy for this many seconds.
_LARGE_TOKENS, _LARGE_SECONDS = 256, 2.5e-4
# Levelling that saves less than this many seconds is not worth giving up the even split for.
_LEAST_SAVING = 1e-6
# With an expert to a rank, the busiest can have many times the mean load, and a copy save as much.
_LONE_EXPERT_PEAK = 8


@dataclass(eq=False)
class RoutedLayer:
    index: int
    experts: dict[int, RankExperts]  # of this process's ranks
    tally: LayerLoad
    table: LayerMap
    leveller: Leveller


class Routes:
    """The routing state of all layers.

    Attributes:
        cost: the prices that splitting a batch is weighed with.
    """

    def __init__(
        self,
        experts: LocalExperts,
        placement: Placement,
        tally: ExpertLoad,
        cost: CostModel,
        split: str,
        load_first: bool,
        first_turn: int,
    ) -> None:
        self.tally, self.cost, self.placement = tally, cost, placement
        self._split, self._first_turn, self._levelled = split, first_turn, 0
        self._load_first = load_first
        self._device, size = tally.finished.device, placement.slots[0].size
        self.layers = [
            RoutedLayer(
                index,
                experts[index],
                tally.layers[index],
                LayerMap(placement.num_experts, size, self._device),
                Leveller(slots),
            )
            for index, slots in enumerate(placement.slots)
        ]
        self.restart()

    def place(self, placement: Placement, layers: Iterable[int]) -> None:
        """Send the tokens of `layers` by `placement` from now on."""
        self.placement, changed = placement, sorted(layers)
        described = np.stack([describe(placement.slots[i], self._first_turn) for i in changed])
        for index, columns in zip(changed, self.upload(described), strict=True):
            self.layers[index].table.load(columns)
            self.layers[index].leveller = Leveller(placement.slots[index])

    def restart(self) -> None:
        """After a failure, ranks may have got unequally far. They must take the same turns."""
        self._levelled = 0
        self.place(self.placement, range(len(self.layers)))

    def is_large(self, tokens: int, choices_per_rank: float) -> bool:
        """Whether a batch repays reading its counts on the host."""
        seconds = choices_per_rank * self.cost.seconds_per_token
        return tokens >= _LARGE_TOKENS and seconds >= _LARGE_SECONDS

    def wants_placing(self, tokens: int, choices_per_rank: float) -> bool:
        """Whether a batch may move experts: it is read anyway, or could repay a read and a copy."""
        if not self._load_first:
            return False
        _, ranks, width = self.placement.slots.shape
        seconds = choices_per_rank * self.cost.seconds_per_token
        saving = seconds * (min(ranks - 1, _LONE_EXPERT_PEAK) if width == 1 else 1)
        could_repay = saving >= self.cost.seconds_per_copy and seconds * ranks >= _LARGE_SECONDS
        return could_repay or self.is_large(tokens, choices_per_rank)

    def wants_levelling(self, layer: RoutedLayer, is_large: bool) -> bool:
        if self._split == "auto":  # with one slot a rank, equal shares are already level
            return is_large and layer.table.has_replicas and self.placement.slots_per_rank > 1
        return self._split == "level" and layer.table.has_replicas

    def level(self, layer: RoutedLayer, counts: np.ndarray) -> np.ndarray | None:
        """Quotas that level the ranks for `counts` [experts + 1], unless equal ones are as good."""
        if not self.wants_levelling(layer, is_large=True):
            return None
        self._levelled += 1
        turn = self._levelled // len(self.layers)
        quotas, saving = layer.leveller.level(counts, self.cost, turn)
        return quotas if self._split == "level" or saving > _LEAST_SAVING else None

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)
