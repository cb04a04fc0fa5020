"""Counting the router's choices on the device, with no host sync."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.runtime.device.static import static_tensor
from moe_placement.runtime.load.padding import Padding

# The rows of a layer's counts. Each has a column for every expert, and one for choices of none.
_COMPUTED, _PADDING, _FINGERPRINT = range(3)


class Choices(NamedTuple):
    """A batch's choices in one layer. The id `experts` stands for every one that reaches none."""

    ids: Tensor  # [tokens * top_k]
    counts: Tensor  # [experts + 1]


def flat_ids(ids: Tensor, weights: Tensor, experts: int) -> Tensor:
    """`ids` [..., top_k] as int64 [choices], with `experts` for each that reaches no expert.

    That is an invalid id, or a weight of zero: LongCat and Zaya mark a skipped choice that way.
    """
    valid = ids.long().clamp(-1, experts) % (experts + 1)  # -1 wraps round
    return valid.masked_fill_(weights.logical_not(), experts).reshape(-1)


class LayerLoad:
    """One layer's counts in the pass under way."""

    def __init__(self, experts: int, device: torch.device, skip_padding: bool) -> None:
        self.rows = static_tensor((3, experts + 1), device)
        self._experts, self._skip_padding = experts, skip_padding

    def count(self, ids: Tensor, weights: Tensor, padding: Padding | None) -> Choices:
        """Count `ids` and `weights` [tokens, top_k], and return what is to be computed."""
        tokens, device = ids.shape[0], self.rows.device
        if self._skip_padding and padding is not None:
            skipped = padding.certain_of(tokens)
            ids = ids if skipped is None else ids.long().masked_fill(skipped.to(ids.device), -1)
        flat = flat_ids(ids, weights, self._experts).to(device)
        counts = flat.new_zeros(self._experts + 1).scatter_add_(0, flat, torch.ones_like(flat))
        self.rows[_COMPUTED].add_(counts)
        padded = None if padding is None else padding.of(tokens)
        if padded is not None:
            each = padded.expand(ids.shape).to(device, torch.int64)
            self.rows[_PADDING].scatter_add_(0, flat, each.reshape(-1))
        return Choices(flat, counts)

    def fingerprint(self, choices: Choices) -> None:
        """Note which tokens chose each expert, for `ExpertLoad.checksum`."""
        position = torch.arange(choices.ids.shape[0], device=choices.ids.device)
        self.rows[_FINGERPRINT].scatter_add_(0, choices.ids, position * position)


class ExpertLoad:
    """Counts go from each layer into the `finished` pass, then into the window, then to the host.

    Attributes:
        finished: the last pass's counts, int64 [layers, 3, experts + 1].
    """

    def __init__(self, layers: int, experts: int, device: torch.device, skip_padding: bool) -> None:
        # Each layer has a tensor of its own: a compiled graph cannot cheaply write to many views.
        self.layers = [LayerLoad(experts, device, skip_padding) for _ in range(layers)]
        self._rows = [layer.rows for layer in self.layers]
        self.finished = static_tensor((layers, 3, experts + 1), device)
        self._unread = static_tensor((layers, 3, experts + 1), device)
        self._has_unread = False
        factors = np.random.default_rng(0).integers(2**20, size=self.finished.shape)
        factors[:, _PADDING] = 0  # it changes no output
        self._factors = torch.from_numpy(factors).to(device)

    def finish_pass(self) -> None:
        torch.stack(self._rows, out=self.finished)
        torch._foreach_zero_(self._rows)

    def checksum(self) -> int:
        """A number that differs, all but surely, between passes that were routed differently."""
        return int((self.finished * self._factors).sum()) % 2**62

    def keep_pass(self) -> None:
        self._unread += self.finished
        self._has_unread = True

    @property
    def unread(self) -> Tensor | None:
        """The sum of the passes that were kept since `clear_unread`, if there are any."""
        return self._unread if self._has_unread else None

    def clear_unread(self) -> None:
        self._unread.zero_()
        self._has_unread = False


def read_counts(unread: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Real tokens and computed ones, each [layers, experts], on the host."""
    rows = unread.cpu().numpy()[:, :, :-1].copy()
    return rows[:, _COMPUTED] - rows[:, _PADDING], rows[:, _COMPUTED]
