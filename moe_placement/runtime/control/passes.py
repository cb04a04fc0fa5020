"""The course of a forward pass, however it is run: eagerly, compiled, or replayed from a graph.

Only `_forward` and `run_experts` may be traced by torch.compile. All else here talks to other ranks
or reads the clock, so it is kept out of the graph, and a pass compiles as one graph.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.runtime.control.balancer import Balancer
from moe_placement.runtime.ranks.process_world import ProcessWorld
from moe_placement.runtime.ranks.roll_call import STEP, agreed_flags
from moe_placement.runtime.ranks.timing import Stopwatch, is_capturing
from moe_placement.runtime.ranks.world import RankError, Step, World
from moe_placement.runtime.routing.dispatch import Dispatcher, ServedPass
from moe_placement.runtime.routing.no_backward import refuse_backward
from moe_placement.runtime.routing.padding import Padding, PaddingReader
from moe_placement.runtime.routing.routes import RoutedLayer


class Passes:
    """Runs one pass at a time.

    Attributes:
        lock: held during a pass, and by whoever acts between two.
        counting: whether passes are counted.
        in_pass: whether the holder of the lock is inside the model.
    """

    def __init__(
        self, model: nn.Module, world: World, dispatcher: Dispatcher, balancer: Balancer
    ) -> None:
        self._model, self._world = model, world
        self._dispatcher, self._balancer = dispatcher, balancer
        self.lock, self.counting, self.in_pass = threading.RLock(), True, False
        self.layers = dispatcher.routes.layers
        self._reader = PaddingReader(model)
        self._padding: Padding | None = None
        self._stopwatch = Stopwatch(world.device)

    @torch.compiler.disable(recursive=False)
    def run_pass(
        self, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        with self.lock:
            if self.in_pass:  # the model calls itself
                return forward(*args, **kwargs)
            captured = self._begin()
            try:
                output = self._forward(forward, args, kwargs)
            except BaseException as error:
                self._fail(error, captured)
                raise
            self._end(self.counting, captured)
            return output

    def run_experts(self, layer: RoutedLayer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return (self._serve if self.in_pass else self._serve_alone)(layer, rows, ids, weights)
        with self.lock:
            return (self._serve if self.in_pass else self._serve_alone)(layer, rows, ids, weights)

    def after_replay(self) -> None:
        """End the pass that a captured graph has just made."""
        self._dispatcher.require_capturable()
        self._world.require_intact()
        self._end(self.counting, replayed=True)

    def drain(self) -> None:
        """Lend this rank's experts to the others' passes, until all ranks are doing this."""
        world = self._world
        while isinstance(world, ProcessWorld):
            heard = world.call_roll(Step.IDLE)
            agreed_flags(heard)
            if (heard[:, STEP] == Step.IDLE).all():
                return
            self._stopwatch = Stopwatch(world.device)
            with torch.no_grad(), self.indivisibly():
                self._between_passes(self._dispatcher.lend_pass())

    @contextlib.contextmanager
    def indivisibly(self) -> Iterator[None]:
        """Around work that the other ranks cannot finish without this one, nor be told about."""
        try:
            yield
        except BaseException as error:
            if self._world.kind == "distributed" and not isinstance(error, RankError):
                self._world.mark_broken(f"it was interrupted by {error!r}")
            raise

    def _forward(
        self, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        self._padding = self._reader.read(args, kwargs)
        output = forward(*args, **kwargs)
        self._padding = None
        return output

    def _serve(self, layer: RoutedLayer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self._dispatcher.serve(layer, rows, ids, weights, self._padding)
        with torch.no_grad():
            output = self._dispatcher.serve(layer, rows, ids, weights, self._padding)
        return refuse_backward(output, rows, weights)

    @torch.compiler.disable
    def _serve_alone(
        self, layer: RoutedLayer, rows: Tensor, ids: Tensor, weights: Tensor
    ) -> Tensor:
        """A part of the model was called directly. That makes an uncounted pass of each layer."""
        with self.lock:
            captured = self._begin()
            try:
                output = self._serve(layer, rows, ids, weights)
            except BaseException as error:
                self._fail(error, captured)
                raise
            self._end(False, captured)
            return output

    @torch.compiler.disable
    def _begin(self) -> bool:
        """Returns whether the pass is only being captured. It then ends at each `after_replay`."""
        self._world.require_intact()
        captured = is_capturing()
        if captured:
            self._dispatcher.require_capturable()
        else:
            with self.indivisibly():
                self._dispatcher.begin_pass()
            self._stopwatch = Stopwatch(self._world.device)
        if self._model.training:
            error = RuntimeError("an attached model is for inference only: call model.eval()")
            self._fail(error, captured)
            raise error
        self.in_pass = True
        return captured

    @torch.compiler.disable
    def _end(self, counted: bool, captured: bool = False, replayed: bool = False) -> None:
        self.in_pass = False
        if captured:
            return
        try:
            with torch.no_grad():
                served = self._dispatcher.end_pass(counted)
        except BaseException as error:
            self._fail(error, captured)
            raise
        with self.indivisibly():
            self._between_passes(served, replayed)

    @torch.compiler.disable
    def _fail(self, error: BaseException, captured: bool) -> None:
        self.in_pass, self._padding = False, None
        if captured:
            return
        if not isinstance(error, Exception) and self._world.kind == "distributed":
            self._world.mark_broken(f"it was interrupted by {error!r}")  # and must not linger
            return
        # The caller has a better error to raise than one about the other ranks.
        with contextlib.suppress(RankError), torch.no_grad(), self.indivisibly():
            self._between_passes(self._dispatcher.fail_pass())

    def _between_passes(self, served: ServedPass | None, replayed: bool = False) -> None:
        if served is not None and served.counted:
            self._balancer.end_pass(self._stopwatch.stop(), served.calls, replayed)
        self._stopwatch = Stopwatch(self._world.device)  # for a replay, which announces no start
