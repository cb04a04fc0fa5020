"""Which of a pass's tokens are padding, read from its arguments without a host sync."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn


class Padding(Protocol):
    def of(self, tokens: int) -> Tensor | None:
        """Whether each of a layer's `tokens` is padding, [tokens, 1]. None if they do not fit."""

    def certain_of(self, tokens: int) -> Tensor | None:
        """`of`, but only where there is no doubt, since a mistake would change the outputs."""


class _PackedPadding:
    """Continuous batching puts all requests in one row, and padding after the last of `ends`."""

    def __init__(self, ends: Tensor, positions: int) -> None:
        self._padding = (torch.arange(positions, device=ends.device) >= ends.max())[:, None]

    def of(self, tokens: int) -> Tensor | None:
        return self._padding if tokens == self._padding.shape[0] else None

    certain_of = of


class _MaskedPadding:
    """A pass's `mask`, [batch, keys] or [batch, heads, queries, keys].

    `positions` is the length of the pass's sequences, if its arguments tell it.
    """

    def __init__(self, mask: Tensor, positions: int | None) -> None:
        self._positions = positions
        if mask.ndim == 2:
            self._padding = self._unread = mask == 0
            return
        # With a static cache, generate() passes the second form. A real token may attend to
        # itself, and the last query is itself the last key that it attends to.
        allowed = mask[:, 0] == 0 if mask.is_floating_point() else mask[:, 0] != 0
        queries, keys = (torch.arange(size, device=mask.device) for size in allowed.shape[1:])
        own = queries + ((allowed[:, -1].any(0) * keys).max() - len(queries) + 1).clamp(min=0)
        self._padding = ~allowed[:, queries, own.clamp(max=len(keys) - 1)]
        self._unread = self._padding & ~allowed.any(2)

    def of(self, tokens: int) -> Tensor | None:
        return self._if_fitting(self._padding, tokens)

    def certain_of(self, tokens: int) -> Tensor | None:
        return self._if_fitting(self._unread, tokens)

    def _if_fitting(self, flags: Tensor, tokens: int) -> Tensor | None:
        """A layer with another number of tokens works on something else, such as an image."""
        fits = self._positions is None or tokens == self._positions * flags.shape[0]
        return _last_columns(flags, tokens) if fits else None


class PaddingReader:
    """Finds each layer's Padding in the arguments of a call of `model`."""

    def __init__(self, model: nn.Module, layers: Sequence[nn.Module]) -> None:
        self._names = list(inspect.signature(model.forward).parameters)
        has_decoder = any(name.startswith("decoder_") for name in self._names)
        in_decoder = {
            module
            for path, module in model.named_modules()
            if has_decoder and "decoder" in path.split(".")
        }
        # Of the names of the arguments that describe each layer's tokens.
        self._prefixes = ["decoder_" if layer in in_decoder else "" for layer in layers]
        self._distinct_prefixes = sorted(set(self._prefixes))

    def inputs(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], prefix: str = ""
    ) -> Tensor | None:
        """The ids or embeddings, [batch, positions, ...], if the arguments name them."""
        given = self._by_name(args, kwargs)
        inputs = given.get(prefix + "input_ids")
        inputs = given.get(prefix + "inputs_embeds") if inputs is None else inputs
        return inputs if isinstance(inputs, Tensor) and inputs.ndim > 1 else None

    def read(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> list[Padding | None]:
        found = {prefix: self._read(args, kwargs, prefix) for prefix in self._distinct_prefixes}
        return [found[prefix] for prefix in self._prefixes]

    def _read(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], prefix: str
    ) -> Padding | None:
        given, inputs = self._by_name(args, kwargs), self.inputs(args, kwargs, prefix)
        positions = None if inputs is None else inputs.shape[1]
        ends = given.get("cu_seq_lens_q")
        if isinstance(ends, Tensor) and positions is not None:
            return _PackedPadding(ends, positions)
        mask = given.get(prefix + "attention_mask")
        if isinstance(mask, dict):  # one for each kind of attention layer
            mask = mask.get("full_attention", next(iter(mask.values()), None))
        if not isinstance(mask, Tensor) or mask.numel() == 0 or mask.ndim not in (2, 4):
            return None
        return _MaskedPadding(mask, positions)

    def _by_name(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        return {**dict(zip(self._names, args, strict=False)), **kwargs}


def _last_columns(flags: Tensor, tokens: int) -> Tensor | None:
    """With a cache, a pass's tokens are the last columns of `flags` [batch, positions]."""
    batch = flags.shape[0]
    if not (0 < tokens <= flags.numel() and tokens % batch == 0):
        return None
    return flags[:, -(tokens // batch) :].reshape(-1, 1)
