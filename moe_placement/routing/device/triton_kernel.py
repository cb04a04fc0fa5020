"""`fused_choice`'s two functions, each as one launch on a GPU.

One program does it all: a decode batch has a few thousand choices at most. It has run only in
Triton's interpreter, so `fused_choice` checks it on the device before it is used.
"""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from moe_placement.routing.candidates import ON_PRIMARY, ON_SECONDARY
from moe_placement.routing.device.candidate_tables import CandidateTables

_CHOICES_AT_ONCE, _EXPERTS_AT_ONCE, _MOST_RANKS_AT_ONCE, _LEAST_TILE = 1024, 64, 64, 16
WARPS = 8
# It is compiled and checked for these at start-up. Any other type is converted to the first.
ID_TYPES, WEIGHT_TYPES = (torch.int64, torch.int32), (torch.float32, torch.bfloat16)


def by_choice(tables: CandidateTables, ids: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    shared, choices = tables.shared, ids.numel()
    results = _run(
        tables, ids, weights if weights.dtype in WEIGHT_TYPES else weights.float(), False
    )
    return results[: 2 * choices + shared.no_slots.shape[0]].split(
        [choices, choices, shared.no_slots.shape[0]]
    )


def by_expert(tables: CandidateTables, ids: Tensor, real_tokens: Tensor) -> Tensor:
    return _run(tables, ids, real_tokens.int(), True)[: tables.shared.experts]


def _run(tables: CandidateTables, ids: Tensor, weights: Tensor, by_expert: bool) -> Tensor:
    shared, ids = tables.shared, ids if ids.dtype in ID_TYPES else ids.long()
    launch = _launch_as_operator if torch.compiler.is_compiling() else _launch
    return launch(
        ids, weights, tables.choices, shared.thresholds, shared.times, shared.width, by_expert
    )


def _sizes(ids: Tensor, table: Tensor, times: Tensor, width: int, by_expert: bool) -> list[int]:
    """Of the valid ids, the slots, their counts, and room to work in."""
    columns, slots = table.shape[1], (times.shape[0] - 1) * width
    results = [0, columns - 1, 0] if by_expert else [ids.numel(), ids.numel(), slots + 1]
    return [*results, 2 * columns]


def _launch(
    ids: Tensor,
    weights: Tensor,
    table: Tensor,
    thresholds: Tensor,
    times: Tensor,
    width: int,
    by_expert: bool,
) -> Tensor:
    sizes = _sizes(ids, table, times, width, by_expert)
    memory = table.new_empty(sum(sizes))
    with torch.cuda.device(ids.device.index if ids.is_cuda else -1):  # Triton uses the current one
        choose[(1,)](
            *(ids.contiguous(), weights.contiguous(), table, thresholds, times),
            *memory.split(sizes),
            ids.numel(),
            ids.shape[-1],
            BY_EXPERT=by_expert,
            **constants(table.shape[1] - 1, len(times) - 1, width, thresholds.shape[1]),
            num_warps=WARPS,
        )
    return memory


_launch_as_operator = torch.library.custom_op("moe_placement::choose", _launch, mutates_args=())
_launch_as_operator.register_fake(
    lambda ids, _, table, __, *rest: table.new_empty(sum(_sizes(ids, table, *rest)))
)


def constants(experts: int, ranks: int, width: int, candidates: int) -> dict[str, Any]:
    rank_tile = min(max(triton.next_power_of_2(ranks), _LEAST_TILE), _MOST_RANKS_AT_ONCE)
    return {
        "EXPERTS": experts,
        "RANKS": ranks,
        "WIDTH": width,
        "CANDIDATES": candidates,
        "PRIMARY_SHARE": ON_PRIMARY,
        "SECONDARY_SHARE": ON_SECONDARY,
        "CANDIDATE_TILE": max(candidates, _LEAST_TILE),
        "RANK_TILE": rank_tile,
        "EXPERT_TILE": _EXPERTS_AT_ONCE,
        "BLOCK": _CHOICES_AT_ONCE,
    }


@triton.jit
def _expert_tile(  # type: ignore[no-untyped-def]
    table, active_at, first, ranks, EXPERTS: tl.constexpr, WIDTH: tl.constexpr, TILE: tl.constexpr
):
    """Some experts; which are active; and which of `ranks` has each one's two replicas."""
    experts = first + tl.arange(0, TILE)
    exists = experts < EXPERTS
    active = tl.load(active_at + experts, mask=exists, other=0).to(tl.int32)
    primary = tl.load(table + experts, mask=exists, other=0) // WIDTH
    secondary = tl.load(table + EXPERTS + 1 + experts, mask=exists, other=0) // WIDTH
    on_primary = ((primary[:, None] == ranks[None, :]) & exists[:, None]).to(tl.int32)
    on_secondary = ((secondary[:, None] == ranks[None, :]) & exists[:, None]).to(tl.int32)
    return experts, active, on_primary, on_secondary


@triton.jit(
    do_not_specialize=["choices", "top_k"],
    do_not_specialize_on_alignment=["slots_at", "counts_at", "scratch"],
)
def choose(  # type: ignore[no-untyped-def]
    ids_at,
    weights_at,
    table,
    thresholds_at,
    times_at,
    flat_at,
    slots_at,
    counts_at,
    scratch,
    choices,
    top_k,
    BY_EXPERT: tl.constexpr,  # then `weights_at` has the number of real tokens
    EXPERTS: tl.constexpr,
    RANKS: tl.constexpr,
    WIDTH: tl.constexpr,
    CANDIDATES: tl.constexpr,
    PRIMARY_SHARE: tl.constexpr,
    SECONDARY_SHARE: tl.constexpr,
    CANDIDATE_TILE: tl.constexpr,
    RANK_TILE: tl.constexpr,
    EXPERT_TILE: tl.constexpr,
    BLOCK: tl.constexpr,
):
    active_at, gaps_at, block = scratch, scratch + EXPERTS + 1, tl.arange(0, BLOCK)
    rows_at = table + 2 * (EXPERTS + 1)
    for first in range(0, 2 * (EXPERTS + 1), BLOCK):
        tl.store(scratch + first + block, 0, mask=first + block < 2 * (EXPERTS + 1))
    for first in range(0, 0 if BY_EXPERT else RANKS * WIDTH + 1, BLOCK):
        tl.store(counts_at + first + block, 0, mask=first + block <= RANKS * WIDTH)
    tl.debug_barrier()  # each stage reads what other threads wrote in the last

    start = 0
    while start < choices:
        at = start + block
        ids = tl.load(ids_at + at, mask=at < choices, other=-1).to(tl.int64)
        if BY_EXPERT:
            counts = at < tl.load(weights_at) * top_k
        else:
            counts = tl.load(weights_at + at, mask=at < choices, other=0) != 0
        ids = tl.where((ids >= 0) & (ids < EXPERTS) & counts, ids, EXPERTS)
        if not BY_EXPERT:
            tl.store(flat_at + at, ids, mask=at < choices)
        tl.store(active_at + ids, 1)
        start += BLOCK
    tl.debug_barrier()

    for first_rank in range(0, RANKS, RANK_TILE):
        ranks = first_rank + tl.arange(0, RANK_TILE)
        expected = tl.zeros([RANK_TILE], tl.int32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, on_primary, on_secondary = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            each = PRIMARY_SHARE * on_primary + SECONDARY_SHARE * on_secondary
            expected += tl.sum(active[:, None] * each, 0)
        expected *= tl.load(times_at + ranks, mask=ranks < RANKS, other=0).to(tl.int32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, on_primary, on_secondary = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            gaps = tl.sum((on_primary - on_secondary) * expected[None, :], 1)
            tl.atomic_add(
                gaps_at + experts, gaps.to(tl.int64), mask=experts < EXPERTS, sem="relaxed"
            )
    tl.debug_barrier()

    # Candidates beyond the last repeat it, and so lose every tie.
    candidates = tl.minimum(tl.arange(0, CANDIDATE_TILE), CANDIDATES - 1)
    peaks = tl.zeros([CANDIDATE_TILE], tl.int32)
    for first_rank in range(0, RANKS, RANK_TILE):
        ranks = first_rank + tl.arange(0, RANK_TILE)
        loads = tl.zeros([CANDIDATE_TILE, RANK_TILE], tl.float32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, on_primary, on_secondary = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            gaps = tl.load(gaps_at + experts, mask=experts < EXPERTS, other=0, volatile=True)
            rows = tl.load(rows_at + experts, mask=experts < EXPERTS, other=0).to(tl.int32)
            limits = tl.load(thresholds_at + rows[None, :] * CANDIDATES + candidates[:, None])
            leaves = (gaps.to(tl.int32)[None, :] > limits).to(tl.float16)
            change = (active[:, None] * (on_secondary - on_primary)).to(tl.float16)
            loads = tl.dot(leaves, change, loads)  # of 0, 1 and -1, so it is exact
            loads += tl.sum(active[:, None] * on_primary, 0).to(tl.float32)[None, :]
        times = tl.load(times_at + ranks, mask=ranks < RANKS, other=0).to(tl.int32)
        peaks = tl.maximum(peaks, tl.max(loads.to(tl.int32) * times[None, :], 1))
    best = tl.argmin(peaks, 0, tie_break_left=True)

    start, results = 0, EXPERTS if BY_EXPERT else choices
    while start < results:
        at = start + block
        if BY_EXPERT:
            ids = tl.minimum(at, EXPERTS).to(tl.int64)
        else:
            ids = tl.load(flat_at + at, mask=at < choices, other=EXPERTS)
        limit = tl.load(thresholds_at + tl.load(rows_at + ids) * CANDIDATES + best)
        has_left = tl.load(gaps_at + ids, volatile=True) > limit
        slots = tl.load(table + has_left.to(tl.int64) * (EXPERTS + 1) + ids)
        tl.store(slots_at + at, slots, mask=at < results)
        if not BY_EXPERT:
            tl.atomic_add(counts_at + slots, 1, mask=at < results, sem="relaxed")
        start += BLOCK
