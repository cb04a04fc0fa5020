"""Choosing one replica of each expert on the device. ../candidates.py has the method.

All sums are of whole numbers, so all ranks choose alike.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.candidates import (
    ON_PRIMARY,
    ON_SECONDARY,
    spells_out_all_ways,
    thresholds,
)


def flat_ids(ids: Tensor, weights: Tensor, experts: int) -> Tensor:
    """`ids` [..., top_k] as int64 [choices], with `experts` for each that reaches no expert.

    That is an invalid id, or a weight of zero: LongCat and Zaya mark a skipped choice that way.
    """
    valid = ids.long().clamp(-1, experts) % (experts + 1)  # -1 wraps round
    return valid.masked_fill_(weights.logical_not(), experts).reshape(-1)


class SharedTables:
    """What all layers of one shape have in common.

    Attributes:
        times: as `relative_times` gives them, and 0 for the rank of no expert: [ranks + 1].
        thresholds: [spare slots + 1, candidates].
    """

    def __init__(self, experts: int, ranks: int, width: int, device: torch.device) -> None:
        self.experts, self.ranks, self.width, slots = experts, ranks, width, ranks * width
        self.are_spelled_out = spells_out_all_ways(slots - experts)
        limits, make = thresholds(slots - experts), functools.partial(static_tensor, device=device)
        self.thresholds = make(limits.shape, dtype=torch.int32).copy_(torch.from_numpy(limits))
        self.times = make((ranks + 1,))
        # Sums start from these, which spares an operation to make them.
        self.no_experts, self.no_slots = make((experts + 1,)), make((slots + 1,))
        self.no_ranks = make((limits.shape[1], ranks + 1))
        self.one = make((1,)).fill_(1)

    def load(self, times: Tensor) -> None:
        self.times[:-1] = times

    def count_experts(self, ids: Tensor) -> Tensor:
        """How often each occurs in `ids` [choices], [experts + 1]."""
        return self.no_experts.scatter_add(0, ids, self.one.expand(ids.shape))

    def count_slots(self, slots: Tensor) -> Tensor:
        return self.no_slots.scatter_add(0, slots, self.one.expand(slots.shape))


class CandidateTables:
    """One layer's.

    Attributes:
        choices: [3, experts + 1], as `make_choices` gives them.
        primary: each expert's slot in the first candidate, [experts + 1].
    """

    def __init__(self, shared: SharedTables) -> None:
        self.shared, make = shared, functools.partial(static_tensor, device=shared.one.device)
        columns, count = shared.experts + 1, shared.thresholds.shape[1]
        self.choices = make((3, columns))
        self.primary, self._secondary = make((columns,)), make((columns,))
        if shared.are_spelled_out:
            self._slots, self._ranks = make((count, columns)), make((count, columns))
        else:
            self._thresholds = make((count, columns))
            # Of the primaries and the secondaries, and what an active expert adds to each.
            self._ranks, self._expected = make((2, columns)), make((2, columns))

    def load(self, choices: Tensor) -> None:
        """Call this after the shared tables' `load`."""
        shared, (primary, secondary, row) = self.shared, self.choices.copy_(choices)
        self.primary.copy_(primary)
        self._secondary.copy_(secondary)
        limits = shared.thresholds.index_select(0, row).T
        if shared.are_spelled_out:
            self._slots.copy_(torch.where(limits < 0, secondary, primary))
            self._ranks.copy_(self._slots // shared.width)
            return
        self._thresholds.copy_(limits)
        times = shared.times[self._ranks.copy_(choices[:2] // shared.width)]
        self._expected.copy_(torch.stack([ON_PRIMARY * times[0], ON_SECONDARY * times[1]]))

    def best_slots(self, ids: Tensor, of: Tensor | slice) -> Tensor:
        """The slots `of` some experts, in the best candidate for the batch `ids` [choices]."""
        shared = self.shared
        active = shared.no_experts.scatter(0, ids, 1)
        slots, ranks = self._candidates(active)
        loads = shared.no_ranks.scatter_add(1, ranks, active.expand(ranks.shape))
        return slots[(loads * shared.times).amax(1).argmin(0, keepdim=True), of].flatten()

    def _candidates(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """Each expert's slot and rank, [candidates, experts + 1], given which are `active`."""
        if self.shared.are_spelled_out:
            return self._slots, self._ranks
        each = (self._expected * active).flatten()
        expected = self.shared.no_ranks[0].scatter_add(0, self._ranks.flatten(), each)
        here, there = expected.take(self._ranks)
        leaves = here - there > self._thresholds
        return self._secondary.where(leaves, self.primary), self._ranks[1].where(
            leaves, self._ranks[0]
        )
