"""One replica of each expert: by a Triton kernel if that proves right here, or else by PyTorch."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.load.expert_load import flat_ids
from moe_placement.runtime.tables.candidate_tables import CandidateTables, SharedTables
from moe_placement.splitting import LayerSplitter

logger = logging.getLogger(__name__)

# From ids and weights [tokens, top_k] to valid ids [choices], their slots, and quotas [slots + 1].
OneEach = Callable[[CandidateTables, Tensor, Tensor], tuple[Tensor, ...]]
# From ids [tokens, top_k], and how many of the tokens are real, to each expert's slot [experts].
SlotOfEach = Callable[[CandidateTables, Tensor, Tensor], Tensor]

_TRIAL_TOKENS, _TRIAL_TOP_K = (1, 3, 8, 20, 64, 400), 4


def one_each(tables: CandidateTables, ids: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    flat = flat_ids(ids, weights, tables.shared.experts)
    slots = tables.one_each(flat)
    return flat, slots, tables.shared.count_slots(slots)


def real_ids(ids: Tensor, real_tokens: Tensor, experts: int) -> Tensor:
    """As `flat_ids`, for a batch whose padding follows its `real_tokens`."""
    is_real = torch.arange(ids.shape[0], device=ids.device) < real_tokens
    return flat_ids(ids, is_real[:, None], experts)


def slot_of_each(tables: CandidateTables, ids: Tensor, real_tokens: Tensor) -> Tensor:
    return tables.slot_of_each(real_ids(ids, real_tokens, tables.shared.experts))


class Choosers(NamedTuple):
    one_each: OneEach
    slot_of_each: SlotOfEach


IN_PYTORCH = Choosers(one_each, slot_of_each)


def fastest_choosers(shared: SharedTables) -> Choosers:
    """Both kinds give the same answers, so ranks need not agree on which they use."""
    if shared.one.device.type != "cuda" or shared.ranks * shared.width == shared.experts:
        return IN_PYTORCH
    return checked_kernel(shared)


def checked_kernel(shared: SharedTables) -> Choosers:
    try:
        from moe_placement.runtime.tables import triton_kernel

        kernel = Choosers(triton_kernel.one_each, triton_kernel.slot_of_each)
        _require_same_answers(kernel, shared)
    except Exception as error:
        logger.warning(
            "the Triton kernel that chooses replicas is not used (%s: %s). PyTorch operations "
            "make the same choice, with more launches",
            type(error).__name__,
            error,
        )
        return IN_PYTORCH
    return kernel


def _require_same_answers(kernel: Choosers, like: SharedTables) -> None:
    """On a drawn placement of the same shape, with unequal ranks and some invalid choices."""
    experts, ranks, width, device = like.experts, like.ranks, like.width, like.one.device
    rng, shared = np.random.default_rng(0), SharedTables(experts, ranks, width, device)
    slots = rng.permutation(np.resize(rng.permutation(experts), ranks * width)).reshape(ranks, -1)
    splitter, tables = LayerSplitter(slots, rng.integers(16, 20, ranks)), CandidateTables(shared)
    shared.load(torch.from_numpy(splitter.slowness).to(device))
    tables.load(torch.from_numpy(splitter.choices).to(device))
    for tokens in _TRIAL_TOKENS:
        shape = tokens, _TRIAL_TOP_K
        ids = torch.from_numpy(rng.integers(-2, experts + 2, shape)).to(device)
        weights = torch.from_numpy(rng.integers(8, size=shape) / 8).to(device, torch.float32)
        real = torch.full((), tokens - tokens // 4, dtype=torch.int32, device=device)
        ours, expected = (
            (*each.one_each(tables, ids, weights), each.slot_of_each(tables, ids.int(), real))
            for each in (kernel, IN_PYTORCH)
        )
        if not all(map(torch.equal, ours, expected)):
            raise ValueError(f"it differs from PyTorch's answer for a batch of {tokens} tokens")
