"""Arranging the terms that ranks have computed: to be added up, or to travel."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from moe_placement.runtime.weights.rank_experts import Terms


def laid_out(parts: Sequence[Terms], shape: Sequence[int], device: torch.device) -> Tensor:
    """[tokens, top_k, width], for ids of `shape`. Choices that no part has are zero.

    Adding zeros rounds nothing, so such tensors of several ranks can be summed in any order.
    """
    width = parts[0].values.shape[1]
    if parts[0].places is None:
        terms = functools.reduce(torch.add, [part.values.to(device) for part in parts])
        return terms.contiguous().view(*shape, width)
    terms = parts[0].values.new_zeros((shape[0] * shape[1], width), device=device)
    for values, places in parts:
        assert places is not None
        terms.index_copy_(0, places.to(device), values.to(device))
    return terms.view(*shape, width)


def in_batch_order(terms: Terms) -> Tensor:
    """The values alone, [n, width], as they travel. `from_ranks` puts them back."""
    if terms.places is None:
        return terms.values.contiguous()
    return terms.values.index_select(0, terms.places.argsort())


def from_ranks(arrived: Tensor, served_by: Tensor) -> Tensor:
    """[tokens, top_k, width], from terms [n, width] that have `arrived` rank by rank.

    `served_by` [tokens, top_k] has each choice's rank, or a higher number if it has no term.
    """
    count, shape = len(arrived), (*served_by.shape, arrived.shape[1])
    if not count:
        return arrived.new_zeros(shape)
    row = served_by.reshape(-1).argsort(stable=True).argsort()
    if count == len(row):
        return arrived.index_select(0, row).view(shape)
    terms = arrived.index_select(0, row.clamp(max=count - 1))
    return terms.masked_fill_((row >= count)[:, None], 0).view(shape)


def sum_by_token(terms: Terms, shape: Sequence[int]) -> Tensor:
    """One rank's share of each token's output, [tokens, width]. It depends on the placement."""
    values, places = terms
    if places is None:
        return values.view(*shape, values.shape[1]).sum(1, dtype=values.dtype)
    return sum_by_row(values, places // shape[1], shape[0])


def sum_by_row(terms: Tensor, row_of_term: Tensor, rows: int) -> Tensor:
    """Add `terms` [n, width] into [rows, width], always in the same order.

    `index_add_` would use atomic additions on a GPU, whose rounding varies from run to run.
    """
    if len(terms) == 0:
        return terms.new_zeros((rows, terms.shape[1]))
    ordered, order = row_of_term.sort(stable=True)
    starts = torch.searchsorted(ordered, torch.arange(rows, device=terms.device))
    return torch.embedding_bag(terms, order, starts)[0]
