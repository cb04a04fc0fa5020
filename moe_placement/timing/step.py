"""A whole step's time: the MoE layers' phases, and the rest of the model around them.

    a layer    attention | shared expert | dispatch | experts | combine
    a step     all such layers, then the dense ones and the output head

No placement changes the rest, so it matters only for what share of a step can be gained.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.timing.hardware import Gpu
from moe_placement.timing.model import EXCHANGE, EXPERTS

# Where a step's time goes. "other" is time that was measured, and that no other part explains.
PARTS = "attention", "dense", "other", "experts", "exchange", "copies"
USUAL_CONTEXT = 2048

# benchmarks/fit_attention.py fits these two to NVIDIA's measurements of DeepSeek-V3's attention:
# a layer's small kernels, and the share of `Gpu.flops` that the attention kernel reaches.
SMALL_KERNELS_SECONDS, ATTENTION_SHARE = 42e-6, 0.72
# Norms, residuals and casts read or write a token's row this often in a layer. Sorting its choices
# by expert and back does so this often for each of them.
_ROW_PASSES, _ROW_PASSES_PER_CHOICE = 12, 2
# When two halves of a batch overlap, this share of the shorter activity still shows. It is set so
# that overlapping is worth about the 25% to 35% that SGLang's team reports.
_UNHIDDEN = 0.15
# DeepEP's prefill kernels keep 20 of a Hopper GPU's 132 multiprocessors. Its decode kernels none.
_SLOWED_BY_SENDING = 132 / 112


class Attention(NamedTuple):
    """Some layers that are alike. A recurrent state is a cache of one token."""

    layers: int
    parameters: int  # of one layer
    cache_bytes: int  # for each token of context
    cache_heads: int  # tensor parallelism can part the cache in no more ways
    prefill_products: int  # multiplications, for a token and one token of its context
    decode_products: int
    most_context: float = np.inf


class Trunk(NamedTuple):
    """A model without its routed experts."""

    width: int
    top_k: int
    bits: int  # of a parameter
    attention: tuple[Attention, ...]
    moe_layers: int
    shared_parameters: int  # in one MoE layer: its router and its shared experts
    dense_parameters: int  # of all dense layers' feed-forward blocks
    head_parameters: int


class StepModel(NamedTuple):
    """How a model is deployed.

    Attributes:
        trunk: None if the model is unknown. The rest of a step is then `measured_seconds`.
        prefill_from: the tokens, of all ranks together, from which a step is prefill.
        context: a request's tokens so far in decode, and its prompt's in prefill.
        is_data_parallel: whether each rank runs the trunk on its own tokens. Otherwise each runs
            a part of the trunk on all tokens.
        overlaps: whether a batch runs as two halves, of which one computes while the other is sent.
    """

    trunk: Trunk | None
    gpu: Gpu
    ranks: int
    prefill_from: float
    context: int = USUAL_CONTEXT
    is_data_parallel: bool = False
    overlaps: bool = False
    measured_seconds: float = 0.0

    @property
    def halves(self) -> int:
        """The passes that make a step."""
        return 1 + self.overlaps

    def layers_for(self, counted: int) -> int:
        """The MoE layers that a step has, of which these many were counted."""
        return self.trunk.moe_layers if self.trunk else counted

    def is_prefill(self, tokens: np.ndarray) -> np.ndarray:
        return tokens * self.halves >= self.prefill_from

    def seconds(self, tokens: np.ndarray, moe: np.ndarray, layers: int) -> dict[str, np.ndarray]:
        """Each part's [passes], for passes of `tokens` [passes], which are halves if it `overlaps`.

        `moe` [passes, some layers, phases] has the seconds of layers that stand for all `layers`.
        """
        experts, exchange, trunk = moe[..., EXPERTS], moe[..., EXCHANGE], self.trunk
        attention = shared = dense = np.zeros(len(tokens))
        if trunk is not None:
            small = self._rows(_ROW_PASSES, tokens)
            for kind in trunk.attention:
                attention = attention + kind.layers * (self.attention_seconds(kind, tokens) + small)
            shared = self._multiplying(trunk.shared_parameters, tokens, trunk.bits)
            shared += self._rows(_ROW_PASSES_PER_CHOICE * trunk.top_k, tokens)
            requests = np.where(self.is_prefill(tokens), np.ceil(tokens / self.context), tokens)
            dense = self._multiplying(trunk.dense_parameters, tokens, trunk.bits)
            dense += self._multiplying(trunk.head_parameters, requests, 16)
        if self.overlaps:
            is_prefill = self.is_prefill(tokens)
            slowness = np.where(is_prefill & exchange.any(1), _SLOWED_BY_SENDING, 1.0)
            attention, shared, experts = (
                attention * slowness,
                shared * slowness,
                experts.T * slowness,
            )
            # In decode, a half's experts run between its own dispatch and combine, beside nothing.
            cover = attention / layers + shared + is_prefill * experts
            exchange = exchange - (1 - _UNHIDDEN) * np.minimum(exchange, cover.T)
            experts = experts.T
        return {
            "attention": attention,
            "dense": dense + layers * shared,
            "other": np.full(len(tokens), self.measured_seconds / self.halves),
            "experts": layers * experts.mean(1),
            "exchange": layers * exchange.mean(1),
        }

    def attention_seconds(
        self,
        layer: Attention,
        tokens: np.ndarray,
        fitted: tuple[float, float] = (SMALL_KERNELS_SECONDS, ATTENTION_SHARE),
    ) -> np.ndarray:
        """Of one such layer with its projections, [passes]."""
        assert self.trunk is not None
        (small_kernels, share), gpu, own = fitted, self.gpu, tokens / self.ranks
        flops = share * gpu.flops
        # A prompt's mean token sees half of it.
        prefill = (
            own * min(self.context / 2, layer.most_context) * 2 * layer.prefill_products / flops
        )
        seen = min(self.context, layer.most_context)
        cached = own if self.is_data_parallel else tokens / min(self.ranks, layer.cache_heads)
        decode = seen * np.maximum(
            own * 2 * layer.decode_products / flops, cached * layer.cache_bytes / gpu.read_bytes
        )
        projections = self._multiplying(layer.parameters, tokens, self.trunk.bits)
        return small_kernels + projections + np.where(self.is_prefill(tokens), prefill, decode)

    def _multiplying(self, parameters: int, tokens: np.ndarray, bits: int) -> np.ndarray:
        held = parameters if self.is_data_parallel else parameters / self.ranks
        computing = tokens / self.ranks * 2 * parameters / self.gpu.flops_in(bits)
        return held * bits / 8 / self.gpu.read_bytes + computing

    def _rows(self, times: int, tokens: np.ndarray) -> np.ndarray:
        assert self.trunk is not None
        return times * tokens / self.ranks * 2 * self.trunk.width / self.gpu.read_bytes
