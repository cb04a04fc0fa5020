"""A batch's best candidate: by a Triton kernel if that proves right here, or else by PyTorch."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.routing.candidates import make_choices
from moe_placement.routing.device.candidate_tables import CandidateTables, SharedTables, flat_ids

logger = logging.getLogger(__name__)

_TRIAL_TOKENS, _TRIAL_TOP_K = (1, 3, 8, 20, 64, 400), 4


def by_choice(tables: CandidateTables, ids: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """From [tokens, top_k] to valid ids [choices], their slots, and counts [slots + 1] of those."""
    flat = flat_ids(ids, weights, tables.shared.experts)
    slots = tables.best_slots(flat, flat)
    return flat, slots, tables.shared.count_slots(slots)


def by_expert(tables: CandidateTables, ids: Tensor, real_tokens: Tensor) -> Tensor:
    """Each expert's slot [experts], for a batch whose padding follows its `real_tokens`."""
    is_real = torch.arange(ids.shape[0], device=ids.device) < real_tokens
    return tables.best_slots(flat_ids(ids, is_real[:, None], tables.shared.experts), slice(-1))


class Choosers(NamedTuple):
    by_choice: Callable[[CandidateTables, Tensor, Tensor], tuple[Tensor, ...]]
    by_expert: Callable[[CandidateTables, Tensor, Tensor], Tensor]


IN_PYTORCH = Choosers(by_choice, by_expert)


def fastest_choosers(shared: SharedTables) -> Choosers:
    """Both kinds give the same answers, so ranks need not agree on which they use."""
    if shared.one.device.type != "cuda" or shared.ranks * shared.width == shared.experts:
        return IN_PYTORCH
    return checked_kernel(shared)


def checked_kernel(shared: SharedTables) -> Choosers:
    try:
        from moe_placement.routing.device import triton_kernel

        kernel = Choosers(triton_kernel.by_choice, triton_kernel.by_expert)
        types = itertools.product(triton_kernel.ID_TYPES, triton_kernel.WEIGHT_TYPES)
        _require_same_answers(kernel, shared, list(types))
    except Exception as error:
        logger.warning(
            "the Triton kernel that chooses replicas is not used (%s: %s). PyTorch operations "
            "make the same choice, with more launches",
            type(error).__name__,
            error,
        )
        return IN_PYTORCH
    return kernel


def _require_same_answers(
    kernel: Choosers, like: SharedTables, types: list[tuple[torch.dtype, torch.dtype]]
) -> None:
    """On a drawn placement of the same shape, with unequal ranks and some invalid choices."""
    experts, ranks, width, device = like.experts, like.ranks, like.width, like.one.device
    rng, shared = np.random.default_rng(0), SharedTables(experts, ranks, width, device)
    slots = rng.permutation(np.resize(rng.permutation(experts), ranks * width))
    times, tables = rng.integers(16, 20, ranks), CandidateTables(shared)
    shared.load(torch.from_numpy(times).to(device))
    tables.load(torch.from_numpy(make_choices(slots, times)).to(device))
    for tokens, (id_type, weight_type) in zip(_TRIAL_TOKENS, itertools.cycle(types)):
        shape = tokens, _TRIAL_TOP_K
        ids = torch.from_numpy(rng.integers(-2, experts + 2, shape)).to(device, id_type)
        weights = torch.from_numpy(rng.integers(8, size=shape) / 8).to(device, weight_type)
        real = torch.full((), tokens - tokens // 4, dtype=torch.int32, device=device)
        ours, expected = (
            (*each.by_choice(tables, ids, weights), each.by_expert(tables, ids, real))
            for each in (kernel, IN_PYTORCH)
        )
        if not all(map(torch.equal, ours, expected)):
            raise ValueError(f"it differs from PyTorch's answer for a batch of {tokens} tokens")
