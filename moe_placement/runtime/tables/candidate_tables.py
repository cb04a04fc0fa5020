"""Choosing one replica of each expert on the device. moe_placement/candidates.py has the method.

Sums of whole numbers are kept in double precision. That is exact, so all ranks choose alike, and
autocast leaves it alone.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from moe_placement.candidates import AT_HOME, AT_OTHER, spells_out_all_ways, thresholds
from moe_placement.runtime.device.static import static_tensor
from moe_placement.splitting import WEIGHED_CANDIDATES, WHOLE


class SharedTables:
    """What all layers of one shape have in common.

    Attributes:
        slowness: each rank's time for a slot, [ranks].
        thresholds: [spare slots + 1, candidates].
    """

    def __init__(self, experts: int, ranks: int, width: int, device: torch.device) -> None:
        self.experts, self.ranks, self.width, slots = experts, ranks, width, ranks * width
        self.are_spelled_out = spells_out_all_ways(slots - experts)
        limits, make = thresholds(slots - experts), functools.partial(static_tensor, device=device)
        self.thresholds = make(limits.shape, dtype=torch.int32).copy_(torch.from_numpy(limits))
        self.slowness = make((ranks,))
        # The slowness of each slot's rank, in that rank's column.
        self.time_of_slot = make((slots + 1, ranks), dtype=torch.float64)
        # Sums start from these, which spares an operation to make them.
        self.no_experts, self.no_slots = make((experts + 1,)), make((slots + 1,))
        self.none_active = make((experts + 1,), dtype=torch.float64)
        self.none_used = make((limits.shape[1], slots + 1), dtype=torch.float64)
        self.one = make((1,)).fill_(1)

    def load(self, slowness: Tensor) -> None:
        self.slowness.copy_(slowness)
        self.time_of_slot[:-1] = slowness.diag().repeat_interleave(self.width, dim=0)

    def count_experts(self, ids: Tensor) -> Tensor:
        """How often each occurs in `ids` [choices], [experts + 1]."""
        return self.no_experts.scatter_add(0, ids, self.one.expand(ids.shape))

    def count_slots(self, slots: Tensor) -> Tensor:
        return self.no_slots.scatter_add(0, slots, self.one.expand(slots.shape))


class CandidateTables:
    """One layer's.

    Attributes:
        choices: [3, experts + 1], as `make_choices` gives them.
    """

    def __init__(self, shared: SharedTables) -> None:
        self.shared, make = shared, functools.partial(static_tensor, device=shared.one.device)
        columns, count = shared.experts + 1, shared.thresholds.shape[1]
        self.choices = make((3, columns))
        self._home, self._other = make((columns,)), make((columns,))
        if shared.are_spelled_out:
            self._slots = make((count, columns))
        else:
            self._thresholds = make((count, columns), dtype=torch.int32)
            self._pressure = make((shared.ranks + 1, columns), dtype=torch.float64)
            self._gap = make((columns, shared.ranks + 1), dtype=torch.float64)

    def load(self, choices: Tensor) -> None:
        """Call this after the shared tables' `load`."""
        shared, (home, other, row) = self.shared, self.choices.copy_(choices)
        self._home.copy_(home)
        self._other.copy_(other)
        limits = shared.thresholds.index_select(0, row).T
        if shared.are_spelled_out:
            self._slots.copy_(torch.where(limits < 0, other, home))
            return
        self._thresholds.copy_(limits)
        ranks = torch.arange(shared.ranks + 1, device=home.device)[:, None]
        at_home, at_other = ((each // shared.width == ranks).long() for each in (home, other))
        pressure = AT_HOME * at_home + AT_OTHER * at_other
        self._pressure[:-1] = pressure[:-1] * shared.slowness[:, None]
        self._gap.copy_((at_home - at_other).T)

    def at_home(self, ids: Tensor) -> Tensor:
        """The slot for each of `ids` [choices]."""
        return self._home.index_select(0, ids)

    def home_quotas(self, counts: Tensor) -> Tensor:
        """[slots + 1], for `counts` [experts + 1]."""
        return self.shared.no_slots.scatter(0, self._home, counts)

    def one_each(self, ids: Tensor) -> Tensor:
        """The slot for each of `ids` [choices], in the candidate whose slowest rank is fastest."""
        slots, best = self._best_candidate(ids)
        return slots[best, ids]

    def slot_of_each(self, ids: Tensor) -> Tensor:
        """Each expert's slot [experts] in that candidate."""
        slots, best = self._best_candidate(ids)
        return slots.index_select(0, best)[0, :-1]

    @property
    def homes(self) -> Tensor:
        """Each expert's slot [experts] in the first candidate."""
        return self._home[:-1]

    def weighed_quotas(self, counts: Tensor, even: Tensor, held: Tensor, prices: Tensor) -> Tensor:
        """The quotas [slots + 1] of the fastest candidate, with or without hot experts split.

        `even` are the equal shares of `counts`, and `held` is each slot's expert. `prices` has a
        slot's tokens, the added share, and then the counts to try splitting from.
        """
        shared, (slot_tokens, added, *_) = self.shared, prices
        slots = self._candidates((counts > 0).double())[:WEIGHED_CANDIDATES]
        whole = shared.no_slots.expand(slots.shape[0], -1).scatter(
            1, slots, counts.expand(slots.shape)
        )
        is_split = counts.index_select(0, held) >= prices[2:, None, None]
        quotas = torch.where(is_split, even, whole).flatten(0, 1)
        by_rank = quotas[:, :-1].unflatten(1, (shared.ranks, shared.width))
        reading, computing = (by_rank > 0).sum(2) * slot_tokens, by_rank.sum(2)
        time = WHOLE * reading.maximum(computing) + added * reading.minimum(computing)
        best = (time * shared.slowness).amax(1).argmin(0, keepdim=True)
        return quotas.index_select(0, best)[0]

    def _best_candidate(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        shared = self.shared
        active = shared.none_active.scatter(0, ids, 1)
        slots = self._candidates(active)
        used = shared.none_used.scatter(1, slots, active.expand(slots.shape))
        return slots, (used @ shared.time_of_slot).amax(1).argmin(0, keepdim=True)

    def _candidates(self, active: Tensor) -> Tensor:
        """Each expert's slot, [candidates, experts + 1], if those with a 1 in `active` are."""
        if self.shared.are_spelled_out:
            return self._slots
        gaps = self._gap @ (self._pressure @ active)
        return torch.where(gaps > self._thresholds, self._other, self._home)
