"""Adding up a token's *terms*, the outputs of its chosen experts, just as the user's module does.

Floating-point sums depend on their order, and on where they round. So a rank never sums the terms
that it happens to hold: each comes back by itself, and is added here.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Summing(NamedTuple):
    by_expert: bool = False  # in the order of the experts' ids, rather than of the router's choices
    rounds_each_sum: bool = False  # rather than once, at the end
    keeps_products: bool = False  # in the precision of the weights, if that is higher

    def weights_for_experts(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """What the experts are to scale their outputs of `dtype` by. `add` applies the rest."""
        return weights.bool().to(dtype) if self._weights_last(weights, dtype) else weights

    def add(self, terms: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        """[tokens, width], from `terms` [tokens, top_k, width] and the router's own choices."""
        dtype = terms.dtype
        if self._weights_last(weights, dtype):
            terms = terms * weights[..., None]
        if self.by_expert:
            terms = terms.take_along_dim(ids.argsort(stable=True, dim=1)[..., None], dim=1)
        if self.rounds_each_sum:
            first, *others = terms.unbind(1)
            return sum(others, first).contiguous()
        return terms.sum(1).to(dtype)

    def _weights_last(self, weights: Tensor, dtype: torch.dtype) -> bool:
        return self.keeps_products and weights.dtype != dtype


# `(outputs * weights).sum(1)`, and the same with the weights first rounded to the outputs' dtype.
AT_ONCE, AT_ONCE_ROUNDED = Summing(keeps_products=True), Summing()
# A loop over the experts that adds into the output, or into a float32 total.
LOOP, WIDE_LOOP = Summing(by_expert=True, rounds_each_sum=True), Summing(by_expert=True)
