"""The course of a forward pass, however it is run: eagerly, compiled, or replayed from a graph.

Only `_forward` and `run_experts` may be traced by torch.compile. All else here talks to other ranks
or reads the clock, so it is kept out of the graph, and a pass compiles as one graph.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.roll_call import agreed_flags, is_void, starts_own_pass, steps_of
from moe_placement.runtime.comm.timing import Stopwatch, is_capturing
from moe_placement.runtime.comm.world import RankError, Step, World
from moe_placement.runtime.dispatch.dispatch import Dispatcher, ServedPass
from moe_placement.runtime.dispatch.no_backward import refuse_backward
from moe_placement.runtime.dispatch.padding import Padding, PaddingReader
from moe_placement.runtime.dispatch.routes import RoutedLayer
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.rebalance.turns import Turns
from moe_placement.runtime.records.silence import SilenceCheck


class Passes:
    """Runs one pass at a time.

    Attributes:
        turns: held during a pass, and by whoever acts between two.
        counting: whether passes are counted.
        in_pass: whether the holder of the turn is inside the model.
        last_was_lent: whether the latest pass was made for other ranks only.
    """

    def __init__(
        self,
        model: nn.Module,
        world: World,
        dispatcher: Dispatcher,
        balancer: Rebalancer,
        silence: SilenceCheck,
    ) -> None:
        self._model, self._world, self._silence = model, world, silence
        self._dispatcher, self._balancer = dispatcher, balancer
        dispatcher.place = balancer.in_pass.place
        self.turns, self.counting = Turns(), True
        self.in_pass = self.last_was_lent = False
        self.layers = dispatcher.routes.layers
        self._padding: Padding | None = None
        self._stopwatch = Stopwatch(world.device)

    def around(self, entry_point: nn.Module) -> Callable[..., Any]:
        """What `Patches.wrap_forward` needs to make each call of `entry_point` a pass."""
        reader = PaddingReader(entry_point)

        def run(forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if torch.compiler.is_compiling() and self.in_pass:  # or the graph would break here
                return forward(*args, **kwargs)
            return self._run_pass(reader, forward, args, kwargs)

        return run

    @torch.compiler.disable(recursive=False)
    def _run_pass(
        self,
        reader: PaddingReader,
        forward: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        with self.turns:
            if self.in_pass:  # one entry point has called another
                return forward(*args, **kwargs)
            captured = self._begin(self.counting)
            try:
                output = self._forward(reader, forward, args, kwargs)
            except BaseException as error:
                self._fail(error, captured)
                raise
            self._end(self.counting, captured)
            return output

    def run_experts(self, layer: RoutedLayer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return (self._serve if self.in_pass else self._serve_alone)(layer, rows, ids, weights)
        with self.turns.lock:
            return (self._serve if self.in_pass else self._serve_alone)(layer, rows, ids, weights)

    def after_replay(self) -> None:
        """End the pass that a captured graph has just made."""
        self._dispatcher.require_capturable()
        self._world.require_intact()
        self._end(self.counting, replayed=True)

    def drain(self) -> None:
        """Lend this rank's experts to the others' passes, until none has any left to make."""
        while isinstance(self._world, ProcessWorld):
            if self.answer_roll_call(Step.IDLE) <= {Step.IDLE, Step.LEAVING}:
                self.turns.last_contact, self.last_was_lent = time.monotonic(), False
                return

    def answer_roll_call(self, step: Step) -> set[Step]:
        """Say `step`, and take part in a pass if one comes of it. Returns what the ranks said."""
        assert isinstance(self._world, ProcessWorld)
        heard = self._world.call_roll(step)
        steps = steps_of(heard)
        if starts_own_pass(steps):
            self._stopwatch = Stopwatch(self._world.device)
            with torch.no_grad(), self._world.indivisibly():
                self._between_passes(self._dispatcher.lend_pass())
            self.last_was_lent = True
        elif step == Step.IDLE and not is_void(steps):
            agreed_flags(heard)
        return steps

    def _forward(
        self,
        reader: PaddingReader,
        forward: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        self._padding = reader.read(args, kwargs)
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
        with self.turns:
            if self.counting:
                self._silence.note_call_outside_a_pass(layer.index)
            captured = self._begin(False)
            try:
                output = self._serve(layer, rows, ids, weights)
            except BaseException as error:
                self._fail(error, captured)
                raise
            self._end(False, captured)
            return output

    @torch.compiler.disable
    def _begin(self, counted: bool) -> bool:
        """Returns whether the pass is only being captured. It then ends at each `after_replay`."""
        self._world.require_intact()
        captured = is_capturing()
        if captured:
            self._dispatcher.require_capturable()
        else:
            with self._world.indivisibly():
                self._dispatcher.begin_pass(counted)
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
        with self._world.indivisibly():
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
        with contextlib.suppress(RankError), torch.no_grad(), self._world.indivisibly():
            self._between_passes(self._dispatcher.fail_pass())

    def _between_passes(self, served: ServedPass | None, replayed: bool = False) -> None:
        if served is not None and served.counted:
            self._balancer.end_pass(self._stopwatch.stop(), served.calls, replayed)
        else:
            self._balancer.book_placing(counted=False)
        self._stopwatch = Stopwatch(self._world.device)  # for a replay, which announces no start
        self.turns.last_contact, self.last_was_lent = time.monotonic(), False
