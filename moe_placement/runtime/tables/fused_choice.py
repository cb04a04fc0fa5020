"""One replica of each expert: by a Triton kernel if that proves right here, or else by PyTorch."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.load.expert_load import flat_ids
from moe_placement.runtime.tables.candidate_tables import CandidateTables, SharedTables
from moe_placement.splitting import LayerSplitter

logger = logging.getLogger(__name__)

# From ids and weights [tokens, top_k] to valid ids [choices], their slots, and quotas [slots + 1].
OneEach = Callable[[CandidateTables, Tensor, Tensor], tuple[Tensor, ...]]

_TRIAL_TOKENS, _TRIAL_TOP_K = (1, 3, 8, 20, 64, 400), 4


def one_each(tables: CandidateTables, ids: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    flat = flat_ids(ids, weights, tables.shared.experts)
    slots = tables.one_each(flat)
    return flat, slots, tables.shared.count_slots(slots)


def fastest_one_each(shared: SharedTables) -> OneEach:
    """Both give the same answers, so ranks need not agree on which they use."""
    if shared.one.device.type != "cuda" or shared.ranks * shared.width == shared.experts:
        return one_each
    return checked_kernel(shared)


def checked_kernel(shared: SharedTables) -> OneEach:
    try:
        from moe_placement.runtime.tables import triton_kernel

        _require_same_answers(triton_kernel.one_each, shared)
    except Exception as error:
        logger.warning(
            "the Triton kernel that chooses replicas is not used (%s: %s). PyTorch operations "
            "make the same choice, with more launches",
            type(error).__name__,
            error,
        )
        return one_each
    return triton_kernel.one_each


def _require_same_answers(kernel: OneEach, like: SharedTables) -> None:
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
        ours, expected = kernel(tables, ids, weights), one_each(tables, ids, weights)
        if not all(map(torch.equal, ours, expected)):
            raise ValueError(f"it differs from PyTorch's answer for a batch of {tokens} tokens")
