"""Choosing replicas for an engine's batch, with the runtime's rule and kernel.

The engine still maps and counts by itself. It is only handed another table of replicas for this
batch. Nothing is read on the host, and no tensor changes address, so CUDA graphs hold.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.candidates import USUAL_TIME, make_choices
from moe_placement.routing.device.candidate_tables import CandidateTables, SharedTables
from moe_placement.routing.device.fused_choice import fastest_choosers
from moe_placement.routing.nearby import nearby_parts
from moe_placement.routing.rule import Split, SplitRule


class Choice(NamedTuple):
    """An expert's tokens take turns over the first `replicas` [experts] of its row in `slots`."""

    slots: Tensor  # [experts, at least the most replicas]
    replicas: Tensor


class ReplicaChooser:
    """One model's, on one rank. Ranks that see the same batch and map choose alike.

    Attributes:
        has_chosen: for each layer, whether the engine has ever asked.
    """

    def __init__(
        self,
        held: np.ndarray,
        ranks: int,
        rank: int,
        rule: Callable[[], SplitRule],
        device: torch.device,
    ) -> None:
        """`held` [layers, slots] is the engine's map. `rule` is called once it has weights."""
        (layers, slots), experts = held.shape, int(held.max()) + 1
        self._make_rule, self._device, self._times = rule, device, np.full(ranks, USUAL_TIME)
        shared = SharedTables(experts, ranks, slots // ranks, device)
        shared.load(self._upload(self._times))
        self._layers, self._held = [CandidateTables(shared) for _ in held], np.full_like(held, -1)
        self._choosers = fastest_choosers(shared)
        self._all_tokens = static_tensor((), device, torch.int32).fill_(2**24)
        self._ones = static_tensor((experts,), device).fill_(1)
        # Each expert's replicas: all of them, and those that are near this `rank`.
        self._slots = static_tensor((2, layers, experts, slots - experts + 1), device)
        self._replicas = static_tensor((2, layers, experts), device)
        self._hot_from, self._rank, self._nodes = static_tensor((layers, experts), device), rank, 1
        self.has_chosen = [False] * layers
        self.follow(range(layers), held)

    @functools.cached_property
    def rule(self) -> SplitRule:
        rule = self._make_rule()
        self._hot_from.copy_(self._upload(rule.hot_from(np.zeros(self._hot_from.shape))))
        held, self._held, self._nodes = self._held, np.full_like(self._held, -1), rule.model.nodes
        self.follow(range(len(held)), held)
        return rule

    def follow(self, layers: Iterable[int], held: np.ndarray) -> None:
        """The engine has just given `layers` the rows of `held` as their maps."""
        for layer, slots in zip(layers, held.astype(np.int64), strict=True):
            if np.array_equal(slots, self._held[layer]):
                continue
            self._layers[layer].load(self._upload(make_choices(slots, self._times)))
            near = nearby_parts(slots, self._nodes)[self._rank * self._nodes // len(self._times)]
            for way, used in enumerate((np.arange(len(slots)), np.flatnonzero(near))):
                replicas = np.bincount(slots[used])
                table = np.zeros(self._slots.shape[2:], np.int64)
                table[np.arange(table.shape[1]) < replicas[:, None]] = used[
                    slots[used].argsort(kind="stable")
                ]
                self._slots[way, layer] = self._upload(table)
                self._replicas[way, layer] = self._upload(replicas)
            self._held[layer] = slots

    def learn(self, loads: np.ndarray) -> None:
        """Take a window's `loads` [layers, experts], which must be the same on all ranks."""
        self._hot_from.copy_(self._upload(self.rule.hot_from(loads)))

    def choose(
        self, layer: int, ids: Tensor, real_tokens: Tensor | None, senders: int
    ) -> Choice | None:
        """For `ids` [tokens, top_k], one of `senders` batches. None leaves it to the engine.

        Only the first `real_tokens`, a number on the device, have a say; and no invalid id has.
        """
        self.has_chosen[layer], tables = True, self._layers[layer]
        split = self.rule.split_for(ids.shape[0], ids.numel(), senders, may_read=False)
        if split is Split.EVEN:
            return None
        if split is Split.BEST:
            real = self._all_tokens if real_tokens is None else real_tokens
            return Choice(self._choosers.by_expert(tables, ids, real)[:, None], self._ones)
        primary = tables.primary[:-1, None]
        if split is Split.PRIMARY:
            return Choice(primary, self._ones)
        way = int(split is Split.HOT_NEARBY), layer
        is_hot = self._hot_from[layer] <= ids.numel() * senders
        slots = self._slots[way].where(is_hot[:, None], primary)
        return Choice(slots, self._replicas[way].where(is_hot, self._ones))

    def _upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)
