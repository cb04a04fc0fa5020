"""Taking tokens to their experts and back, when every rank is in this process.

The two distributed shapes, in shared_batch.py and own_batches.py, route and compute the same way.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from moe_placement.placement import Placement
from moe_placement.runtime.ranks.timing import Stopwatch
from moe_placement.runtime.records.open_window import Call, OpenWindow
from moe_placement.runtime.routing.splitting import Routes, Splitter, compile_splitting
from moe_placement.runtime.routing.tally import add_counts
from moe_placement.runtime.weights.rank_experts import LocalExperts, RankExperts, new_sum

# Levelling that saves less than this many seconds is not worth giving up the even split for.
_LEAST_SAVING = 1e-6


class Dispatcher:
    """Serves a layer when every rank is in this process."""

    def __init__(
        self, shards: LocalExperts, window: OpenWindow, split: str, first_turn: int = 0
    ) -> None:
        compile_splitting()
        self._shards, self._window, self._first_turn = shards, window, first_turn
        self._least_saving = {"auto": _LEAST_SAVING, "level": -np.inf, "even": np.inf}[split]
        self._experts = window.placement.num_experts
        self._splitters = [Splitter(layer, first_turn) for layer in window.placement.slots]

    def place(self, placement: Placement, layers: set[int]) -> None:
        """Send the tokens of `layers` by `placement` from now on."""
        for layer in layers:
            self._splitters[layer] = Splitter(placement.slots[layer], self._first_turn)

    def __call__(
        self,
        layer: int,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        mask: Tensor | None,
        count: bool,
    ) -> Tensor:
        """The experts' output for `rows` [tokens, width]. With `count`, real tokens are tallied."""
        host_ids, tally = self._to_host(ids, mask, count)
        routes = self._route(layer, host_ids)
        total, calls = new_sum(rows), list[Call]()
        # All inputs leave before any rank computes, so that real devices work at the same time.
        inputs = [
            self._inputs(rank, shard, routes, rows, weights)
            for rank, shard in self._shards[layer].items()
        ]
        outputs = [
            self._compute(shard, *given[1:], routes.slot_counts[rank], calls)
            for (rank, shard), given in zip(self._shards[layer].items(), inputs, strict=True)
        ]
        for (tokens, *_), output in zip(inputs, outputs, strict=True):
            total.index_add_(0, tokens, output.to(total.device, total.dtype))
        self._window.add_call(layer, tally, calls)
        return total.to(rows.dtype)

    def end_pass(self, counted: bool) -> bool:
        """Whether the pass is counted: it is if any rank counts it."""
        return counted

    def abandon_pass(self) -> None:
        """Ranks may have got unequally far, and must take the same turns from here on."""
        for splitter in self._splitters:
            splitter.restart(self._first_turn)

    def follow(self) -> bool | None:
        """Serve the other ranks to the end of their pass.

        Returns whether that pass is counted, or None once all ranks are following.
        """
        return None

    def _to_host(
        self, ids: Tensor, mask: Tensor | None, count: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ids and their tally [experts], which rides on the one sync that routing needs."""
        tally = torch.zeros(self._experts + 1, dtype=torch.int64, device=ids.device)
        if count:
            add_counts(tally, ids, mask)
        both = torch.cat([tally, ids.reshape(-1)]).cpu().numpy()
        return both[len(tally) :].reshape(ids.shape), both[: self._experts]

    def _route(self, layer: int, ids: np.ndarray) -> Routes:
        splitter = self._splitters[layer]
        counts = splitter.count(ids)
        quotas = self._levelled(splitter, counts)
        return splitter.route(ids, splitter.even(counts) if quotas is None else quotas)

    def _levelled(self, splitter: Splitter, counts: np.ndarray) -> np.ndarray | None:
        """Quotas that level the ranks, if they are worth it."""
        if not splitter.has_replicas or self._least_saving == np.inf:
            return None
        quotas, saving = splitter.level(counts, self._window.cost, self._window.total_passes)
        return quotas if saving > self._least_saving else None

    def _inputs(
        self, rank: int, shard: RankExperts, routes: Routes, rows: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The tokens that go to `rank`, then their rows, slots and weights on its device."""
        part = routes.rows_of(rank)
        tokens = torch.from_numpy(routes.tokens[part]).to(rows.device)
        return (
            tokens,
            rows.index_select(0, tokens).to(shard.device),
            torch.from_numpy(routes.slots[part]).to(shard.device),
            weights.index_select(0, tokens).to(shard.device),
        )

    def _compute(
        self,
        shard: RankExperts,
        rows: Tensor,
        slots: Tensor,
        weights: Tensor,
        slot_counts: np.ndarray,
        calls: list[Call],
    ) -> Tensor:
        counts = slot_counts.tolist()
        stopwatch = Stopwatch(shard.device)
        output = shard.compute(rows, slots, weights, counts)
        calls.append(Call(sum(counts), len(counts) - counts.count(0), stopwatch.stop()))
        return output
