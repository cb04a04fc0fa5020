"""`flat_ids`, `CandidateTables.one_each` and the count of slots, as one launch on a GPU.

One program does it all: a decode batch has a few thousand choices at most. It has run only in
Triton's interpreter, so `fused_choice` checks it on the device before it is used.
"""

from __future__ import annotations

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from moe_placement.candidates import AT_HOME, AT_OTHER
from moe_placement.runtime.device.timing import on_device
from moe_placement.runtime.tables.candidate_tables import CandidateTables, SharedTables

_CHOICES_AT_ONCE, _EXPERTS_AT_ONCE, _MOST_RANKS_AT_ONCE, _LEAST_TILE = 1024, 64, 64, 16
WARPS = 8


def one_each(tables: CandidateTables, ids: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The valid ids [choices], their slots [choices] and each slot's count [slots + 1]."""
    return _launch(tables, ids, weights.contiguous(), by_expert=False)


def slot_of_each(tables: CandidateTables, ids: Tensor, real_tokens: Tensor) -> Tensor:
    """Each expert's slot [experts], when only the first `real_tokens` of `ids` count."""
    return _launch(tables, ids, real_tokens, by_expert=True)[1]


def _launch(
    tables: CandidateTables, ids: Tensor, weights: Tensor, by_expert: bool
) -> tuple[Tensor, ...]:
    shared, choices = tables.shared, ids.numel()
    results = shared.experts if by_expert else choices
    sizes = [choices, results, shared.ranks * shared.width + 1, 2 * (shared.experts + 1)]
    flat, slots, quotas, scratch = shared.one.new_empty(sum(sizes)).split(sizes)
    inputs = ids.contiguous(), weights, tables.choices, shared.thresholds, shared.slowness
    with on_device(ids.device):
        choose[(1,)](
            *inputs,
            flat,
            slots,
            quotas,
            scratch,
            choices,
            ids.shape[-1],
            BY_EXPERT=by_expert,
            **constants(shared),
            num_warps=WARPS,
        )
    return flat, slots, quotas


def constants(shared: SharedTables) -> dict[str, Any]:
    candidates = shared.thresholds.shape[1]
    rank_tile = min(max(triton.next_power_of_2(shared.ranks), _LEAST_TILE), _MOST_RANKS_AT_ONCE)
    return {
        "EXPERTS": shared.experts,
        "RANKS": shared.ranks,
        "WIDTH": shared.width,
        "CANDIDATES": candidates,
        "HOME_PRESSURE": AT_HOME,
        "OTHER_PRESSURE": AT_OTHER,
        "CANDIDATE_TILE": max(candidates, _LEAST_TILE),
        "RANK_TILE": rank_tile,
        "EXPERT_TILE": _EXPERTS_AT_ONCE,
        "BLOCK": _CHOICES_AT_ONCE,
    }


@triton.jit
def _expert_tile(  # type: ignore[no-untyped-def]
    table, active_at, first, ranks, EXPERTS: tl.constexpr, WIDTH: tl.constexpr, TILE: tl.constexpr
):
    """Some experts; which are active; and whether each of `ranks` is their home, or other rank."""
    experts = first + tl.arange(0, TILE)
    exists = experts < EXPERTS
    active = tl.load(active_at + experts, mask=exists, other=0).to(tl.int32)
    home = tl.load(table + experts, mask=exists, other=0) // WIDTH
    other = tl.load(table + EXPERTS + 1 + experts, mask=exists, other=0) // WIDTH
    at_home = ((home[:, None] == ranks[None, :]) & exists[:, None]).to(tl.int32)
    at_other = ((other[:, None] == ranks[None, :]) & exists[:, None]).to(tl.int32)
    return experts, active, at_home, at_other


@triton.jit(
    do_not_specialize=["choices", "top_k"],
    do_not_specialize_on_alignment=["slots_at", "quotas_at", "scratch"],
)
def choose(  # type: ignore[no-untyped-def]
    ids_at,
    weights_at,
    table,
    thresholds_at,
    slowness_at,
    flat_at,
    slots_at,
    quotas_at,
    scratch,
    choices,
    top_k,
    BY_EXPERT: tl.constexpr,  # then `weights_at` has the number of real tokens
    EXPERTS: tl.constexpr,
    RANKS: tl.constexpr,
    WIDTH: tl.constexpr,
    CANDIDATES: tl.constexpr,
    HOME_PRESSURE: tl.constexpr,
    OTHER_PRESSURE: tl.constexpr,
    CANDIDATE_TILE: tl.constexpr,
    RANK_TILE: tl.constexpr,
    EXPERT_TILE: tl.constexpr,
    BLOCK: tl.constexpr,
):
    active_at, gaps_at, block = scratch, scratch + EXPERTS + 1, tl.arange(0, BLOCK)
    rows_at = table + 2 * (EXPERTS + 1)
    for first in range(0, 2 * (EXPERTS + 1), BLOCK):
        tl.store(scratch + first + block, 0, mask=first + block < 2 * (EXPERTS + 1))
    for first in range(0, RANKS * WIDTH + 1, BLOCK):
        tl.store(quotas_at + first + block, 0, mask=first + block <= RANKS * WIDTH)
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
        tl.store(flat_at + at, ids, mask=at < choices)
        tl.store(active_at + ids, 1)
        start += BLOCK
    tl.debug_barrier()

    for first_rank in range(0, RANKS, RANK_TILE):
        ranks = first_rank + tl.arange(0, RANK_TILE)
        pressure = tl.zeros([RANK_TILE], tl.int32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, at_home, at_other = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            each = HOME_PRESSURE * at_home + OTHER_PRESSURE * at_other
            pressure += tl.sum(active[:, None] * each, 0)
        pressure *= tl.load(slowness_at + ranks, mask=ranks < RANKS, other=0).to(tl.int32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, at_home, at_other = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            gaps = tl.sum((at_home - at_other) * pressure[None, :], 1)
            tl.atomic_add(gaps_at + experts, gaps.to(tl.int64), mask=experts < EXPERTS)
    tl.debug_barrier()

    # Candidates beyond the last repeat it, and so lose every tie.
    candidates = tl.minimum(tl.arange(0, CANDIDATE_TILE), CANDIDATES - 1)
    peaks = tl.zeros([CANDIDATE_TILE], tl.int32)
    for first_rank in range(0, RANKS, RANK_TILE):
        ranks = first_rank + tl.arange(0, RANK_TILE)
        loads = tl.zeros([CANDIDATE_TILE, RANK_TILE], tl.float32)
        for first in range(0, EXPERTS, EXPERT_TILE):
            experts, active, at_home, at_other = _expert_tile(
                table, active_at, first, ranks, EXPERTS, WIDTH, EXPERT_TILE
            )
            gaps = tl.load(gaps_at + experts, mask=experts < EXPERTS, other=0, volatile=True)
            rows = tl.load(rows_at + experts, mask=experts < EXPERTS, other=0).to(tl.int32)
            limits = tl.load(thresholds_at + rows[None, :] * CANDIDATES + candidates[:, None])
            leaves = (gaps.to(tl.int32)[None, :] > limits).to(tl.float16)
            change = (active[:, None] * (at_other - at_home)).to(tl.float16)
            loads = tl.dot(leaves, change, loads)  # of 0, 1 and -1, so it is exact
            loads += tl.sum(active[:, None] * at_home, 0).to(tl.float32)[None, :]
        slowness = tl.load(slowness_at + ranks, mask=ranks < RANKS, other=0).to(tl.int32)
        peaks = tl.maximum(peaks, tl.max(loads.to(tl.int32) * slowness[None, :], 1))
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
        tl.atomic_add(quotas_at + slots, 1, mask=at < results)
        start += BLOCK
