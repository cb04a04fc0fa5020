"""Each rank has its own batch: tokens travel to their experts and back by all-to-all.

A layer takes three collectives: headers, rows out and rows back. The headers give the sizes for an
even split, and all the counts, from which every rank works out the same levelled split. How many
rows that takes only the sender knows, since a token goes to a rank once. A small batch is padded to
a bound that all can work out; a large one pays for a fourth collective with the exact sizes.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.ranks.process_world import BODY, FLAG, KEY, STEP, ProcessWorld
from moe_placement.runtime.ranks.world import RankError, Step
from moe_placement.runtime.records.open_window import Call, OpenWindow
from moe_placement.runtime.routing.dispatch import Dispatcher
from moe_placement.runtime.routing.splitting import Routes
from moe_placement.runtime.weights.rank_experts import LocalExperts, new_sum

_DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)
# A header's key packs the layer, the rows' width, top-k and the dtypes of rows and weights. From
# it a rank with no batch of its own learns what is coming.
_KEY_RANGES = (2**16, 2**24, 2**12, len(_DTYPES), len(_DTYPES))
# Up to this many bytes from a rank, padding is quicker than another collective.
_PADDED_BYTES = 2**20


class OwnBatchesDispatcher(Dispatcher):
    def __init__(
        self, world: ProcessWorld, shards: LocalExperts, window: OpenWindow, split: str
    ) -> None:
        # Ranks start their rounds of the replicas at different ones.
        super().__init__(shards, window, split, first_turn=world.rank)
        self._world = world
        # A header's body: rows and tokens per slot for its receiver, then the sender's tokens per
        # expert, all of them and those that count, and last the size of its batch.
        sizes_end = BODY + 1 + window.placement.slots_per_rank
        self._sizes = slice(BODY, sizes_end)
        self._routed = slice(sizes_end, sizes_end + self._experts)
        self._tally = slice(self._routed.stop, self._routed.stop + self._experts)
        world.reserve_header(self._tally.stop + 1 - BODY)

    def __call__(
        self,
        layer: int,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        mask: Tensor | None,
        count: bool,
    ) -> Tensor:
        host_ids, tally = self._to_host(ids, mask, count)
        splitter = self._splitters[layer]
        counts = splitter.count(host_ids)
        routes = splitter.route(host_ids, splitter.even(counts))
        dtypes = _DTYPES.index(rows.dtype), _DTYPES.index(weights.dtype)
        key = np.ravel_multi_index((layer, rows.shape[1], ids.shape[1], *dtypes), _KEY_RANGES)
        headers = self._world.new_headers(Step.LAYER, int(key))
        headers[:, self._sizes] = _sizes_of(routes)
        headers[:, self._routed], headers[:, self._tally], headers[:, -1] = counts, tally, len(rows)
        return self._serve(
            layer, self._world.swap_headers(headers), routes, rows, host_ids, weights
        )

    def end_pass(self, counted: bool) -> bool:
        return self._world.announce(Step.END_OF_PASS, flag=counted)

    def follow(self) -> bool | None:
        world = self._world
        while True:
            headers = world.swap_headers(world.new_headers(Step.IDLE))
            step, key = headers[headers[:, STEP].argmax(), [STEP, KEY]]
            if step == Step.IDLE:
                return None
            if step == Step.END_OF_PASS:
                return bool(headers[:, FLAG].any())
            if step != Step.LAYER:
                raise RankError(f"another rank is at {Step(step).name} while this one drains")
            layer, width, top_k, *dtypes = map(int, np.unravel_index(key, _KEY_RANGES))
            rows = torch.empty((0, width), dtype=_DTYPES[dtypes[0]], device=world.device)
            weights = rows.new_empty((0, top_k), dtype=_DTYPES[dtypes[1]])
            ids = np.zeros((0, top_k), dtype=np.int64)
            self._serve(layer, headers, self._route(layer, ids), rows, ids, weights)

    def _serve(
        self,
        layer: int,
        headers: np.ndarray,
        routes: Routes,
        rows: Tensor,
        ids: np.ndarray,
        weights: Tensor,
    ) -> Tensor:
        world, splitter = self._world, self._splitters[layer]
        sizes, routed = headers[:, self._sizes], headers[:, self._routed]
        quotas = self._levelled(splitter, routed.sum(0))
        if quotas is not None:
            routes = splitter.route(ids, quotas, routed[: world.rank].sum(0))
            portions = splitter.portions(quotas, routed)
            bound = np.minimum(portions.sum(2), headers[:, -1:])  # rows, [senders, receivers]
            if bound.sum(1).max() * rows.shape[1] * rows.element_size() <= _PADDED_BYTES:
                routes = _padded(routes, bound[world.rank])
                sizes = np.column_stack([bound[:, world.rank], portions[:, world.rank]])
            else:
                sizes = self._swap_sizes(_sizes_of(routes))
        sent, received = routes.rows_per_rank.tolist(), sizes[:, 0].tolist()

        tokens = torch.from_numpy(routes.tokens).to(rows.device)
        arrived = world.all_to_all(_pack(rows, weights, tokens, routes.slots), sent, received)
        calls: list[Call] = []
        output = None
        try:
            work = _unpack(arrived, rows.shape[1], weights.dtype)
            output = self._compute(
                self._shards[layer][world.rank], *work, sizes[:, 1:].sum(0), calls
            )
        finally:
            # Even after an error, so that the others get as far as the header that tells them.
            output = rows.new_zeros((len(arrived), rows.shape[1])) if output is None else output
            returned = world.all_to_all(output, received, sent)
        self._window.add_call(layer, headers[:, self._tally].sum(0), calls)
        total = new_sum(rows)
        return total.index_add_(0, tokens, returned.to(total.dtype)).to(rows.dtype)

    def _swap_sizes(self, sizes: np.ndarray) -> np.ndarray:
        each, on_device = [1] * len(sizes), torch.from_numpy(sizes).to(self._world.device)
        return self._world.all_to_all(on_device, each, each).cpu().numpy()


def _padded(routes: Routes, rows_per_rank: np.ndarray) -> Routes:
    """`routes` with further rows that no expert is asked about, and so come back as zeros."""
    spare = rows_per_rank - routes.rows_per_rank
    real = np.arange(len(routes.tokens)) + (spare.cumsum() - spare).repeat(routes.rows_per_rank)
    tokens = np.zeros(rows_per_rank.sum(), dtype=np.int64)
    slots = np.full((len(tokens), routes.slots.shape[1]), routes.slot_counts.shape[1])
    tokens[real], slots[real] = routes.tokens, routes.slots
    return Routes(tokens, slots, rows_per_rank, routes.slot_counts)


def _sizes_of(routes: Routes) -> np.ndarray:
    return np.column_stack([routes.rows_per_rank, routes.slot_counts])


def _pack(rows: Tensor, weights: Tensor, tokens: Tensor, slots: np.ndarray) -> Tensor:
    """One row per message: the token, then the bytes of its slots and weights as float64."""
    labels = torch.cat(
        [torch.from_numpy(slots).to(rows.device), weights.index_select(0, tokens).double()], 1
    )
    return torch.cat([rows.index_select(0, tokens), labels.view(rows.dtype)], 1)


def _unpack(packed: Tensor, width: int, weight_dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, slots and weights that `_pack` joined."""
    labels = packed[:, width:].clone(memory_format=torch.contiguous_format).view(torch.float64)
    slots, weights = labels.chunk(2, dim=1)
    return packed[:, :width], slots.long(), weights.to(weight_dtype)
