"""Timing a few batches, choices, exchanges and copies at `attach`, for the first prices."""

from __future__ import annotations

import contextlib

import numpy as np
import torch

from moe_placement._support.nodes import same_node
from moe_placement.cost import CostModel
from moe_placement.placement import Placement
from moe_placement.routing.device.candidate_tables import CandidateTables
from moe_placement.routing.device.fused_choice import Choosers
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.model.trial import RowFormat
from moe_placement.runtime.rebalance.transfers import Transfers
from moe_placement.runtime.weights.rank_experts import RankExperts

_REPEATS, _COPY_TRIALS = 3, 5
_EXCHANGED_BYTES = {"cpu": 2**18, "cuda": 2**24}  # enough to show a link's rate
_GROWTH, _MOST_ROWS = 4, 2**15


def time_experts(shard: RankExperts, row_format: RowFormat) -> np.ndarray:
    """Samples for CostFit, from batches of several shapes.

    A GPU takes as long for a small batch as for none, since the time goes on launching kernels.
    So the batch grows until its time has doubled twice, which shows what a token costs.
    """
    samples = []
    for replicas in sorted({1, min(shard.size, 8)}):
        shapes = [(each, _time_batch(shard, row_format, replicas, each)) for each in (1, 8, 64)]
        each, seconds = shapes[-1]
        with contextlib.suppress(torch.OutOfMemoryError):
            while seconds < _GROWTH * shapes[0][1] and 2 * each * replicas <= _MOST_ROWS:
                each, seconds = 2 * each, _time_batch(shard, row_format, replicas, 2 * each)
        shapes.append((each, seconds))  # the sizes in between would flatten the slope
        samples += [(each * replicas, replicas, seconds) for each, seconds in shapes]
    return np.array(samples)


def _time_batch(shard: RankExperts, row_format: RowFormat, replicas: int, each: int) -> float:
    rows = row_format.sample(replicas * each, shard.device)
    chosen = torch.arange(len(rows), device=shard.device)[:, None] // each
    counts, times = [each] * replicas + [0] * (shard.size - replicas), []
    for _ in range(_REPEATS):
        stopwatch = Stopwatch(shard.device)
        shard.compute(rows, chosen, rows[:, :1], counts)
        times.append(stopwatch.stop().seconds())
    return max(min(times), 1e-9)


def time_choosing(choosers: Choosers, tables: CandidateTables) -> float:
    """Seconds to find a small batch's best candidate."""
    device = tables.primary.device
    ids, times = torch.zeros((8, 2), dtype=torch.int64, device=device), []
    weights = torch.ones(ids.shape, dtype=torch.float32, device=device)
    for _ in range(_REPEATS):
        stopwatch = Stopwatch(device)
        choosers.by_choice(tables, ids, weights)
        times.append(stopwatch.stop().seconds())
    return min(times)


def price_copies(
    transfers: Transfers, placement: Placement, node: int, are_parallel: bool
) -> CostModel:
    """From swaps inside a `node` of so many ranks, and between two. It has no other prices."""

    def swap_seconds(distance: int) -> float:
        # Each trial takes other experts, because those of a real move are not in any cache either.
        layers, pair = placement.num_layers, (0, distance % placement.num_ranks)
        times = [transfers.rehearse(n % layers, pair) for n in range(_COPY_TRIALS)]
        return max(float(np.median(times)) / (1 if are_parallel else 2), 1e-9)

    near = swap_seconds(1)
    far = max(near, swap_seconds(node)) if node < placement.num_ranks else None
    return CostModel(1, near, seconds_per_cross_node_copy=far, parallel_copies=are_parallel)


def time_exchanges(world: ProcessWorld, nodes: int, row_bytes: int) -> tuple[np.ndarray, bool]:
    """Samples for CostFit: of hardly any rows, of many inside each node, and of many between.

    It also tells whether a node's ranks share one link to the other nodes.
    """
    is_near, per_node = same_node(world.rank, world.size, nodes), world.size // nodes
    many = max(_EXCHANGED_BYTES[world.device.type] // row_bytes, world.size)

    def sample(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """For so many rows [ranks] to and from each rank."""
        leaving, arriving = (
            torch.zeros((rows.sum(), row_bytes), dtype=torch.uint8, device=world.device)
            for rows in (sent, received)
        )
        repeats = []
        for _ in range(_REPEATS):
            stopwatch = Stopwatch(world.device)
            world.all_to_all(arriving, leaving, received.tolist(), sent.tolist())
            there_and_back = 2 * max(stopwatch.stop().seconds(), 1e-9)
            # The slowest rank counts. Gathering also starts the next repeat on all at once.
            own = [float(sent.sum()), float(sent @ ~is_near), there_and_back]
            repeats.append(np.max(world.gather(own), 0))
        return np.min(repeats[1:], 0)

    def seconds_one_way(senders: int) -> float:
        """For so many ranks of the first node to send to their like on the second."""
        rows, rank = np.zeros((2, world.size), np.int64), world.rank
        if rank % per_node < senders and rank < 2 * per_node:
            rows[rank // per_node, (rank + per_node) % (2 * per_node)] = many
        return float(sample(*rows)[2])

    exchanges = [is_near * 1, is_near * many // per_node]
    if nodes > 1:
        exchanges.append(~is_near * many // (world.size - per_node))
    samples = np.array([sample(rows, rows) for rows in exchanges])
    if nodes == 1 or per_node == 1:
        return samples, False
    return samples, seconds_one_way(per_node) / seconds_one_way(1) > (1 + per_node) / 2
