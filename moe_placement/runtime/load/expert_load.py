"""Counting the router's choices on the device, with no host sync."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.runtime.device.readback import ReadbackQueue
from moe_placement.runtime.load.padding import Padding

# The rows of a layer's counts. Each has a column for every expert, and one for choices of none.
_COMPUTED, _PADDING, _FINGERPRINT = range(3)
# This many bytes of passes are kept until they are read, and at most this many passes.
_UNREAD_BYTES, _MOST_UNREAD = 16 * 2**20, 64


class ExpertLoad:
    """Counts go from the layers into the `finished` pass, then among the unread, then to the host.

    Launching an operation costs more than counting a small batch. So outside a graph a layer only
    notes its ids, and the end of the pass counts all layers at once.

    Attributes:
        layers: where a graph counts each layer, int64 [3, experts + 1].
        finished: the last pass's counts, int64 [layers, 3, experts + 1].
        unread: the passes that were kept, each [layers, 2, experts + 1].
        top_k: of the latest batch.
    """

    def __init__(self, layers: int, experts: int, device: torch.device, skip_padding: bool) -> None:
        # Each layer has a tensor of its own: a compiled graph cannot cheaply write to many views.
        self.layers = [static_tensor((3, experts + 1), device) for _ in range(layers)]
        self.finished, self.top_k = static_tensor((layers, 3, experts + 1), device), 1
        self._skip_padding = skip_padding
        self._noted: list[tuple[int, Tensor, Tensor | None]] = []
        capacity = np.clip(_UNREAD_BYTES // (8 * layers * (experts + 1)), 2, _MOST_UNREAD)
        self.unread = ReadbackQueue(int(capacity), (layers, 2, experts + 1), device)
        factors = np.random.default_rng(0).integers(2**20, size=self.finished.shape)
        factors[:, _PADDING] = 0  # it changes no output
        self._factors = torch.from_numpy(factors).to(device)

    def read_padding(self, ids: Tensor, padding: Padding | None) -> tuple[Tensor, Tensor | None]:
        """`ids` [tokens, top_k] less those that are skipped; and which tokens pad, [tokens, 1]."""
        tokens, self.top_k = ids.shape
        if padding is None:
            return ids, None
        skipped = padding.certain_of(tokens) if self._skip_padding else None
        ids = ids if skipped is None else ids.long().masked_fill(skipped.to(ids.device), -1)
        return ids, padding.of(tokens)

    def note(self, layer: int, ids: Tensor, padded: Tensor | None) -> None:
        """`ids` [choices] are from `flat_ids`, and must not be changed afterwards."""
        self._noted.append((layer, ids, padded))

    def finish_pass(self) -> None:
        noted, self._noted = self._noted, []
        torch.stack(self.layers, out=self.finished)
        torch._foreach_zero_(self.layers)

        def alike(call: tuple[int, tuple[int, Tensor, Tensor | None]]) -> tuple[int, int, bool]:
            position, (layer, ids, padded) = call
            return layer - position, len(ids), padded is None

        for _, run in itertools.groupby(enumerate(noted), alike):  # usually there is just one
            layers, ids, padded = zip(*(call for _, call in run), strict=True)
            rows = self.finished[layers[0] : layers[-1] + 1]
            flags = None if padded[0] is None else torch.stack([x.to(rows.device) for x in padded])
            add_counts(rows, torch.stack(ids), flags)

    def forget_pass(self) -> None:
        """It needs no memory, which may be what ran out."""
        self._noted = []
        torch._foreach_zero_([self.finished, *self.layers])

    def checksum(self) -> Tensor:
        """A number that differs, all but surely, between passes that were routed differently."""
        return (self.finished * self._factors).sum() % 2**62

    def keep_pass(self) -> None:
        """`unread` must have room."""
        self.unread.put(self.finished[:, :_FINGERPRINT])


def add_counts(rows: Tensor, ids: Tensor, padded: Tensor | None) -> None:
    """Count `ids` [..., choices] into `rows` [..., 3, experts + 1]. `padded`: [..., tokens, 1]."""
    choices = ids.shape[-1]
    position = torch.arange(choices, device=ids.device)
    rows[..., _COMPUTED, :].scatter_add_(-1, ids, position.new_ones(1).expand(ids.shape))
    rows[..., _FINGERPRINT, :].scatter_add_(-1, ids, (position * position).expand(ids.shape))
    if padded is not None:
        each = padded.to(ids).expand(*padded.shape[:-1], choices // padded.shape[-2])
        rows[..., _PADDING, :].scatter_add_(-1, ids, each.flatten(-2))


def read_counts(unread: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Real tokens and computed ones, each int64 [passes, layers, experts], on the host."""
    rows = unread.cpu().numpy()[..., :-1].astype(np.int64)
    return rows[:, :, _COMPUTED] - rows[:, :, _PADDING], rows[:, :, _COMPUTED]


def read_total(unread: Tensor) -> np.ndarray:
    """The computed tokens of all passes, [layers, experts]."""
    return unread.cpu().numpy()[:, :, _COMPUTED, :-1].sum(0, dtype=np.int32)
