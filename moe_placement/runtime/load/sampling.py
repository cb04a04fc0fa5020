"""Taking a few tokens' choices to the host, for the trace."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from moe_placement.records.so_far import TokenSample
from moe_placement.routing.device.candidate_tables import flat_ids
from moe_placement.runtime.device.timing import is_capturing
from moe_placement.runtime.load.padding import Padding


class Sampler:
    """Only eager passes give tokens. One that does waits for the device, ever more rarely."""

    def __init__(self, sample: TokenSample, layers: int, experts: int) -> None:
        self._sample, self._layers, self._experts = sample, layers, experts
        self._ids: dict[int, Tensor] = {}  # of the pass under way, by layer
        self._top_k = 0

    def note(self, layer: int, ids: Tensor, weights: Tensor, padding: Padding | None) -> None:
        """`ids` and `weights` are [..., top_k]."""
        if torch.compiler.is_compiling() or is_capturing() or ids.is_meta:
            return
        valid = flat_ids(ids, weights, self._experts).view(-1, ids.shape[-1])
        padded = None if padding is None else padding.of(len(valid))
        is_none = valid == self._experts
        self._ids[layer] = valid.masked_fill(
            is_none if padded is None else is_none | padded.to(valid.device), -1
        )

    @contextlib.contextmanager
    def during_pass(self, is_counted: bool) -> Iterator[None]:
        self._ids = {}
        yield
        noted, self._ids = self._ids, {}
        shapes = {each.shape for each in noted.values()}
        if not is_counted or len(noted) < self._layers or len(shapes) > 1:
            return  # a token has a row only if every layer routed it
        tokens, top_k = shapes.pop()
        self._top_k = self._top_k or top_k
        if top_k == self._top_k and len(drawn := self._sample.draw(tokens)):
            rows = torch.from_numpy(drawn[:, 0])
            ids = [noted[layer][rows].cpu() for layer in range(self._layers)]
            self._sample.keep(drawn, torch.stack(ids, 1).numpy())
