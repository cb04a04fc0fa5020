"""Windows that are cut on the device, so that they come out right even where no Python runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement._support.static import static_tensor
from moe_placement.routing.device.candidate_tables import flat_ids
from moe_placement.runtime.load.padding import Padding

# The device keeps this many bytes of windows that the host has not read. Later ones merge.
_UNREAD_BYTES, _MOST_UNREAD = 16 * 2**20, 1024
_OCTAVES = 32  # of a pass's choices


class Read(NamedTuple):
    windows: np.ndarray  # the finished ones, [windows, layers, experts]
    open_passes: int  # of the window that is still open
    sizes: list[tuple[float, int]]  # since the last read: a pass's choices, and how many such came


class WindowedLoad:
    """Counts the layers that are on one device. Nothing but `read` and `open_counts` waits for it.

    Attributes:
        state: the tensors that `read` works on.
    """

    def __init__(
        self, layers: int, experts: int, interval: int, capacity: int, device: torch.device
    ) -> None:
        self._experts, self._interval = experts, interval
        self._counts = static_tensor((layers * (experts + 1),), device)
        # `_counts` as it was at the end of each unread window.
        self._snapshots = static_tensor((capacity, len(self._counts)), device)
        self._passes = static_tensor((1,), device)
        # A layer's choices in `_counts` when the last pass ended; and by the octave of a pass's own
        # choices, their sum and the number of such passes.
        self._choices, self._sizes = (
            static_tensor((1,), device),
            static_tensor((_OCTAVES, 2), device),
        )
        self.state = [self._counts, self._snapshots, self._passes, self._choices, self._sizes]
        # 1, or 0 in a pause. As a tensor it also reaches graphs that were made before the pause.
        self._weight = static_tensor((1,), device).fill_(1)

    @staticmethod
    def capacity_for(layers: int, experts: int) -> int:
        """How many unread windows to keep."""
        return int(np.clip(_UNREAD_BYTES // (8 * layers * (experts + 1)), 2, _MOST_UNREAD))

    def set_counting(self, counting: bool) -> None:
        self._weight.fill_(int(counting))

    def count(self, layer: int, ids: Tensor, weights: Tensor, padding: Padding | None) -> None:
        """Add the real tokens among `ids` [..., top_k]."""
        device, bins = self._counts.device, self._experts + 1
        flat = flat_ids(ids, weights, self._experts).to(device)
        padded = None if padding is None else padding.of(ids.numel() // ids.shape[-1])
        if padded is None:
            each = self._weight.expand(flat.shape)
        else:
            each = (self._weight * ~padded.to(device)).expand(-1, ids.shape[-1]).reshape(-1)
        self._counts[layer * bins : (layer + 1) * bins].scatter_add_(0, flat, each)

    def end_pass(self) -> None:
        window = (self._passes // self._interval).clamp(max=self._snapshots.shape[0] - 1)
        self._snapshots.index_copy_(0, window, self._counts[None])
        self._passes.add_(self._weight)
        choices = self._most_choices(self._counts) - self._choices
        octave = choices.clamp(min=1).float().log2().ceil().long().clamp(max=_OCTAVES - 1)
        self._sizes.index_add_(0, octave, torch.stack([choices, choices.sign()], 1))
        self._choices.add_(choices)

    def read(self, state: Sequence[Tensor], *, last: bool) -> Read:
        """Take the finished windows, with `last` the open one too."""
        counts, snapshots, passes, choices, sizes = state
        finished, left = divmod(int(passes), self._interval)
        if left and (last or finished >= len(snapshots)):
            finished, left = finished + 1, 0
        ends = snapshots[:finished]
        windows = np.diff(ends.cpu().numpy(), axis=0, prepend=0)
        if finished:
            counts -= ends[-1]
            snapshots[0] = counts
            passes.fill_(left)
            choices.copy_(self._most_choices(counts))
        pairs = [(total / number, number) for total, number in sizes.tolist() if number]
        sizes.zero_()
        return Read(self._by_layer(windows), left, pairs)

    def open_counts(self) -> np.ndarray:
        """What `read` has not taken, [layers, experts]."""
        return self._by_layer(self._counts.cpu().numpy()[None])[0].copy()

    def _most_choices(self, counts: Tensor) -> Tensor:
        return counts.view(-1, self._experts + 1)[:, :-1].sum(1).amax(0, keepdim=True)

    def _by_layer(self, rows: np.ndarray) -> np.ndarray:
        bins = self._experts + 1
        return rows.reshape(len(rows), len(self._counts) // bins, bins)[:, :, :-1]
