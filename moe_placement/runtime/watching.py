"""Counting a model's routing while leaving the model as it is."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from moe_placement._checks import whole_number
from moe_placement.formats.files import PathLike
from moe_placement.formats.trace_files.native import TraceWriter
from moe_placement.runtime.model.discovery import Adapters, find_layers, layer_numbers
from moe_placement.runtime.model.modules import named_tensors
from moe_placement.runtime.model.patches import Patches, require_unclaimed
from moe_placement.runtime.pausing import Pausable
from moe_placement.runtime.records.recorder import ErrorLog
from moe_placement.runtime.routing.tally import add_counts, mask_reader

_watchers: weakref.WeakValueDictionary[int, Watcher] = weakref.WeakValueDictionary()
_handles = itertools.count()


def watch(
    model: nn.Module, trace: PathLike | None = None, *, interval: int = 16, adapter: Adapters = None
) -> Watcher:
    """Count the tokens that each expert gets, and add a window to `trace` every `interval` passes.

    Ranks do not communicate. Under torchrun, rank r > 0 writes its own counts to NAME.rank{r}.EXT.
    """
    return Watcher(model, trace, interval, adapter)


class Watcher(Pausable):
    """What `watch` returns."""

    def __init__(
        self, model: nn.Module, trace: PathLike | None, interval: int, adapter: Adapters
    ) -> None:
        super().__init__()
        require_unclaimed(model)
        self._interval = whole_number("interval", interval, 1)
        layers = find_layers(model, adapter)
        experts = layers[0].num_experts
        self._writer = None
        if trace is not None:
            self._writer = TraceWriter(_for_this_rank(Path(trace)), layer_numbers(layers), experts)
        with torch.inference_mode(False):
            devices = (next(named_tensors(layer.module))[1].device for layer in layers)
            self._tallies = [torch.zeros(experts + 1, dtype=torch.int64, device=d) for d in devices]
        self._closed_counts = np.zeros((len(layers), experts), dtype=np.int64)
        self._passes = 0
        self._counting, self._errors = False, ErrorLog()
        self._mask: Tensor | None = None
        self._read_mask = mask_reader(model)
        self._handle = next(_handles)
        _watchers[self._handle] = self

        self._patches = Patches()
        self._patches.claim(model, layers)
        self._patches.wrap_forward(model, self._run_pass)
        self._patches.at_exit(self.detach)
        for index, layer in enumerate(layers):
            self._patches.on_undo(layer.observe(functools.partial(self._count, index)).remove)

    @property
    def counts(self) -> np.ndarray:
        """Tokens so far, int64 [layers, experts]. Reading it waits for the device."""
        with self._lock:
            return self._closed_counts + _to_host(self._tallies)

    def detach(self) -> None:
        """Write the last, shorter window and remove the hooks."""
        with self._lock:
            self._patches.undo()
            if self._passes:
                self._close_window(self._tallies)
            if self._writer:
                self._writer.close()

    def _run_pass(
        self, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        compiling = torch.compiler.is_compiling()
        with contextlib.nullcontext() if compiling else self._lock:
            if self._pauses:
                return forward(*args, **kwargs)
            self._counting, self._mask = True, self._read_mask(args, kwargs)
            try:
                output = forward(*args, **kwargs)
            finally:
                self._counting, self._mask = False, None
            if compiling:
                _end_compiled_pass(self._tallies, self._handle)
            else:
                self._end_pass(self._tallies)
            return output

    def _count(self, layer: int, ids: Tensor) -> None:
        if not self._counting:
            return
        if self._tallies[layer].device != ids.device:  # the model was moved
            with torch.inference_mode(False):
                self._tallies[layer] = self._tallies[layer].to(ids.device)
        add_counts(self._tallies[layer], ids, self._mask)

    def _end_pass(self, tallies: list[Tensor]) -> None:
        self._passes += 1
        if self._passes == self._interval:
            self._close_window(tallies)

    def _close_window(self, tallies: list[Tensor]) -> None:
        window, self._passes = _to_host(tallies), 0
        self._closed_counts += window
        for tally in tallies:
            tally.zero_()
        if self._writer:
            with self._errors.surviving("writing the trace"):
                self._writer.append(window)


@torch.library.custom_op("moe_placement::end_pass", mutates_args=["tallies"])
def _end_compiled_pass(tallies: list[Tensor], handle: int) -> None:
    """An operator is opaque to torch.compile, so the count of passes stays out of the graph."""
    _watchers[handle]._end_pass(tallies)


def _to_host(tallies: list[Tensor]) -> np.ndarray:
    return torch.stack([tally.to(tallies[0].device) for tally in tallies]).cpu().numpy()[:, :-1]


def _for_this_rank(path: Path) -> Path:
    rank = dist.get_rank() if dist.is_initialized() else int(os.environ.get("RANK", 0))
    return path.with_name(f"{path.stem}.rank{rank}{path.suffix}") if rank else path
