"""Counting a model's routing while leaving the model as it is."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from moe_placement._support.checks import whole_number
from moe_placement.formats.files import PathLike
from moe_placement.formats.recording import BatchSizes, Recording
from moe_placement.formats.trace_files.native import TraceWriter
from moe_placement.records.errors import ErrorLog
from moe_placement.records.silence import SilenceCheck
from moe_placement.records.so_far import TokenSample, sample_for
from moe_placement.runtime.coordinator.termination import on_sigterm
from moe_placement.runtime.device.timing import is_capturing
from moe_placement.runtime.load.padding import Padding, PaddingReader
from moe_placement.runtime.load.sampling import Sampler
from moe_placement.runtime.load.windowed_load import WindowedLoad
from moe_placement.runtime.model.continuous_batching import follow_continuous_batching
from moe_placement.runtime.model.discovery import Adapters, find_layers, layer_numbers
from moe_placement.runtime.model.entry_points import entry_points
from moe_placement.runtime.model.facts import describe_model
from moe_placement.runtime.model.modules import uncompiled
from moe_placement.runtime.model.patches import Patches, require_unclaimed
from moe_placement.runtime.model.surroundings import finish_decompressing
from moe_placement.runtime.pausing import Pausable

_watchers: weakref.WeakValueDictionary[int, Watcher] = weakref.WeakValueDictionary()
_handles = itertools.count()


def watch(
    model: nn.Module,
    trace: PathLike | None = None,
    *,
    interval: int = 16,
    adapter: Adapters = None,
    trace_tokens: int = 0,
) -> Watcher:
    """Count the tokens that each expert gets, and add a window to `trace` every `interval` passes.

    The trace also keeps a sample of `trace_tokens` tokens' own choices.
    Ranks do not communicate. Under torchrun, rank r > 0 writes its own counts to NAME.rank{r}.EXT.
    """
    return Watcher(uncompiled(model), trace, interval, adapter, sample_for(trace, trace_tokens))


class Watcher(Pausable):
    """What `watch` returns."""

    def __init__(
        self,
        model: nn.Module,
        trace: PathLike | None,
        interval: int,
        adapter: Adapters,
        sample: TokenSample | None,
    ) -> None:
        super().__init__(threading.RLock())
        require_unclaimed(model)
        self._interval = whole_number("interval", interval, 1)
        self._layers = layers = find_layers(model, adapter)
        experts = layers[0].num_experts
        self._writer, self._sample, self._top_k = None, sample, 0
        self._sampler = sample and Sampler(sample, len(layers), experts)
        if trace is not None:
            path, run = (
                Path(trace),
                describe_model(model, layers[0].expert_tensors(), layers[0].device),
            )
            if (rank := _rank()) is not None:
                run["rank"] = rank
                path = path.with_stem(f"{path.stem}.rank{rank}") if rank else path
            self._writer = TraceWriter(path, layer_numbers(model, layers), experts, run)
        self._sizes = BatchSizes()
        self._read_counts = np.zeros((len(layers), experts), dtype=np.int64)
        self._errors, self._silence = ErrorLog(), SilenceCheck([layer.name for layer in layers])
        self._in_pass = False
        self._padding: list[Padding | None] = []  # of each layer
        # The open window's passes that Python saw. Once a pass has been captured in a graph, the
        # device may have seen more.
        self._passes, self._was_captured = 0, False
        self._place_counters()
        self._handle = next(_handles)
        _watchers[self._handle] = self

        finish_decompressing(model)
        self._patches = Patches()
        self._patches.claim(model, layers)
        for index, layer in enumerate(layers):
            self._patches.set(*layer.observer(functools.partial(self._count, index)))
        for entry_point in entry_points(model, layers):
            reader = PaddingReader(entry_point, [layer.module for layer in layers])
            run_pass = functools.partial(self._run_pass, reader)
            self._patches.wrap_forward(entry_point, run_pass)
            follow_continuous_batching(self._patches, entry_point, self.paused, allows_graphs=True)
        self._patches.after_moving(model, self._follow_model)
        self._patches.at_exit(self.detach)
        if self._writer:
            self._patches.on_undo(on_sigterm(self.detach))

    @property
    def counts(self) -> np.ndarray:
        """Tokens so far, int64 [layers, experts]. Reading it waits for the device."""
        with self._lock:
            self._read_windows()
            return self._read_counts + sum(counter.open_counts() for counter in self._counters)

    def before_replay(self) -> None:
        """Does nothing, since ranks that only count need not meet. A script may serve both ways."""

    def after_replay(self) -> None:
        """Call this after each replay of a CUDA graph in which you captured a forward pass.

        It writes windows to the trace as they finish.
        """
        with self._lock:
            self._note_pass(may_have_missed_some=False)

    def detach(self) -> None:
        """Write the last, shorter window, and stop counting."""
        with self._lock:
            self._patches.undo()
            self._read_windows(last=True)
            if self._writer:
                self._writer.close()
                self._writer = None

    def _place_counters(self) -> None:
        """One counter for each device that holds layers. Each leaves the others' layers at zero."""
        self._devices = [layer.device for layer in self._layers]
        shape = self._read_counts.shape
        capacity = WindowedLoad.capacity_for(*shape)
        by_device = {
            device: WindowedLoad(*shape, self._interval, capacity, _real(device))
            for device in dict.fromkeys(self._devices)
        }
        self._counters = list(by_device.values())
        self._counter_of = [by_device[device] for device in self._devices]
        self._set_counting(self._pauses == 0)

    def _follow_model(self) -> None:
        with self._lock:
            if [layer.device for layer in self._layers] != self._devices:
                self._read_windows(last=True)
                self._place_counters()

    def _set_counting(self, counting: bool) -> None:
        for counter in self._counters:
            counter.set_counting(counting)

    def _run_pass(
        self,
        reader: PaddingReader,
        forward: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        compiling = torch.compiler.is_compiling()
        with contextlib.nullcontext() if compiling else self._lock:
            if self._in_pass:  # one entry point has called another
                return forward(*args, **kwargs)
            self._in_pass, self._padding = True, reader.read(args, kwargs)
            sampler = None if compiling else self._sampler
            try:
                with sampler.during_pass(not self._pauses) if sampler else contextlib.nullcontext():
                    output = forward(*args, **kwargs)
            finally:
                self._in_pass, self._padding = False, []
            for counter in self._counters:
                counter.end_pass()
            if compiling:
                _end_compiled_pass(
                    [tensor for t in self._counters for tensor in t.state], self._handle
                )
            else:
                self._end_pass()
            return output

    def _count(self, layer: int, ids: Tensor, weights: Tensor) -> None:
        if self._in_pass:
            self._counter_of[layer].count(layer, ids, weights, self._padding[layer])
            self._top_k = ids.shape[-1]
            if self._sampler:
                self._sampler.note(layer, ids, weights, self._padding[layer])
        elif not torch.compiler.is_compiling() and self._pauses == 0:
            self._silence.note_call_outside_a_pass(layer)

    @torch.compiler.disable  # where a graph breaks, the functions that follow are traced one by one
    def _end_pass(self, state: list[Tensor] | None = None) -> None:
        if is_capturing():
            self._was_captured = True
        else:
            self._note_pass(self._was_captured, state)

    def _note_pass(self, may_have_missed_some: bool, state: list[Tensor] | None = None) -> None:
        self._passes += self._pauses == 0
        if self._passes >= self._interval or may_have_missed_some:
            self._read_windows(state=state)

    def _read_windows(self, last: bool = False, state: list[Tensor] | None = None) -> None:
        """`state` stands in for the counters' tensors inside a graph, which may work on copies."""
        size = len(self._counters[0].state)
        results = [
            counter.read(state[size * index :][:size] if state else counter.state, last=last)
            for index, counter in enumerate(self._counters)
        ]
        self._passes, top_k = results[0].open_passes, self._top_k or 1
        self._sizes.add((choices / top_k, passes) for choices, passes in results[0].sizes)
        so_far: Recording = {"top_k": top_k, "batch_sizes": self._sizes.pairs()}
        for window in np.sum([each.windows for each in results], axis=0):
            self._read_counts += window
            self._silence.check(window)
            if self._writer:
                with self._errors.surviving("writing the trace"):
                    self._writer.append(
                        window, so_far, self._sample.ids() if self._sample else None
                    )


@torch.library.custom_op(
    "moe_placement::end_pass",
    mutates_args=["state"],
    schema="(Tensor(a!)[] state, int handle) -> ()",
)
def _end_compiled_pass(state: list[Tensor], handle: int) -> None:
    """An operator is opaque to torch.compile, so the count of passes stays out of the graph."""
    _watchers[handle]._end_pass(state)


def _real(device: torch.device) -> torch.device:
    """Offloaded experts are on the meta device, which cannot count."""
    return torch.device("cpu") if device.type == "meta" else device


def _rank() -> int | None:
    """None outside a job of several processes."""
    if dist.is_initialized():
        return dist.get_rank()
    return int(os.environ["RANK"]) if "RANK" in os.environ else None
