"""The course of a forward pass, however it is run: eagerly, compiled, or replayed from a graph.

`_whole_pass` is the outline. moe_layer/ has what happens in each layer, and the coordinator how
the ranks meet.

Only `_forward` and `run_experts` may be traced by torch.compile. All else here talks to other ranks
or reads the clock, so it is kept out of the graph, and a pass compiles as one graph.
"""

from __future__ import annotations

import contextlib
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.planning.settings import Settings
from moe_placement.records.recorder import Recorder
from moe_placement.records.status import Status, describe_slow_rank
from moe_placement.runtime import moe_layer
from moe_placement.runtime.comm.world import RankError, World, digest
from moe_placement.runtime.coordinator.coordinator import Coordinator, DetachedError, Request
from moe_placement.runtime.coordinator.roll_call import ANY_KEY, Intent
from moe_placement.runtime.device.timing import Stopwatch, is_capturing
from moe_placement.runtime.dispatch.no_backward import refuse_backward
from moe_placement.runtime.load.padding import Padding, PaddingReader
from moe_placement.runtime.load.sampling import Sampler
from moe_placement.runtime.moe_layer.layers import Layer, MoeLayers
from moe_placement.runtime.moe_layer.own_batches import OwnBatchLayers
from moe_placement.runtime.rebalance.rebalancer import Rebalancer


class _Thread(threading.local):
    in_pass = False


class _Untraced:
    """A context manager that torch.compile does not look into."""

    @torch.compiler.disable
    def __init__(self, make: Callable[..., Any], *args: Any) -> None:
        self._inner = make(*args)

    @torch.compiler.disable
    def __enter__(self) -> None:
        self._inner.__enter__()

    @torch.compiler.disable
    def __exit__(self, *exception: Any) -> None:
        self._inner.__exit__(*exception)


class ForwardPass:
    """Makes one model's passes, and is that model to the coordinator.

    Attributes:
        counting: whether passes that begin now are counted.
    """

    def __init__(
        self,
        model: nn.Module,
        world: World,
        settings: Settings,
        coordinator: Coordinator,
        layers: MoeLayers,
        rebalancer: Rebalancer,
        recorder: Recorder,
    ) -> None:
        self._model, self._coordinator, self._silence = model, coordinator, recorder.silence
        sizes = len(layers.layers), layers.layers[0].kind.num_experts
        self._sampler = recorder.sample and Sampler(recorder.sample, *sizes)
        self._layers, self._rebalancer = layers, rebalancer
        self.layers, self.counting = layers.layers, True
        self.world, self.timeout = world, settings.timeout
        self.can_lend = isinstance(layers, OwnBatchLayers)
        is_safe = world.device.type == "cpu"  # under NCCL, it could cross the script's collectives
        self.lends_from_heartbeat = is_safe if settings.lend is None else settings.lend
        self._thread, self._closing, self._is_closed = _Thread(), threading.RLock(), False
        self._padding: list[Padding | None] | None = None  # of each layer
        self._launch: Stopwatch | None = None  # since `before_replay`
        self._since_last_pass = Stopwatch(world.device)

    @contextlib.contextmanager
    def _whole_pass(self, counted: bool, key: int) -> Iterator[None]:
        """Around the model's code. `key` must be the same on ranks that share a batch."""
        request = self._request(key)
        if is_capturing():  # the pass is only recorded. Each replay ends in `after_replay`
            self._layers.require_capturable()
            launch = request._replace(intent=Intent.LAUNCH, lends=False)
            with self._coordinator.step(launch), self._inside(request):
                yield
            return
        with (
            self._counting_failures(),
            self._coordinator.step(request),
            self._serving(counted, Stopwatch(self.world.device)),
            self._inside(request),
        ):
            yield

    @contextlib.contextmanager
    def _counting_failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if _is_a_fault(error) and not self._coordinator.why_finished:
                message = f"a pass failed ({type(error).__name__}: {error})"
                self._rebalancer.stats.errors.report(message, aloud=False)  # the caller gets it
            raise

    @contextlib.contextmanager
    def _serving(
        self, counted: bool, stopwatch: Stopwatch | None, replayed: bool = False
    ) -> Iterator[None]:
        """`stopwatch` has run since the pass began, if that moment is known."""
        self._layers.begin(counted, replayed)
        try:
            with self._sampler.during_pass(counted) if self._sampler else contextlib.nullcontext():
                yield
            with torch.no_grad():
                served = self._layers.end()
        except BaseException as error:
            # Ranks that share a process clear up after an interrupt. Others must not linger.
            if isinstance(error, Exception) or self.world.kind != "distributed":
                with contextlib.suppress(RankError):  # the caller has a better error to raise
                    self._finish_without_tokens(stopwatch)
            raise
        self._rebalancer.after_pass(served, stopwatch or self._since_last_pass, not stopwatch)
        self._since_last_pass = Stopwatch(self.world.device)

    def around(self, reader: PaddingReader) -> Callable[..., Any]:
        """What `Patches.wrap_forward` needs to make each call of an entry point a pass."""

        def run(forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if self._thread.in_pass:  # one entry point has called another
                return forward(*args, **kwargs)
            return self._run_pass(reader, forward, args, kwargs)

        return run

    def run_experts(self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        serve = self._serve if self._thread.in_pass else self._serve_alone
        return serve(layer, rows, ids, weights)

    def before_replay(self) -> None:
        self._layers.require_capturable()
        with self._counting_failures(), self._coordinator.step(Request(Intent.LAUNCH, self)):
            self._launch = Stopwatch(self.world.device)

    def after_replay(self) -> None:
        """End the pass that a graph has queued. Until it has run, the device can do no other."""
        self._layers.require_capturable()
        if self._thread.in_pass:
            raise RuntimeError("this cannot be called from inside the model's forward pass")
        stopwatch, self._launch = self._launch, None
        with self._counting_failures(), contextlib.ExitStack() as stack:
            try:
                stack.enter_context(
                    self._coordinator.step(Request(Intent.SHARED_PASS, self, lends=False))
                )
            except RankError as error:
                self.world.abandon_graphs(f"a graph was launched on some ranks only: {error}")
                raise
            stack.enter_context(self._serving(self.counting, stopwatch, replayed=True))

    def lend(self) -> None:
        self._layers.begin(counted=False)
        self._finish_without_tokens(Stopwatch(self.world.device))

    def wake_idle_ranks(self) -> None:
        self._layers.wake_idle_ranks()

    def end_together(self) -> None:
        try:
            self._layers.end_serving()
        except RankError as error:
            self._rebalancer.stats.errors.report(str(error))
        self._rebalancer.finish_together()

    def close(self) -> None:
        with self._closing:
            if not self._is_closed:
                self._is_closed = True
                self._rebalancer.close()

    def status(self) -> Status:
        """It takes no lock."""
        if reason := self._coordinator.why_finished_for(self):
            return Status("finished", reason)
        slow = (describe_slow_rank(*each) for each in self._rebalancer.slow_ranks.items())
        troubles = self._coordinator.why_held_up, *slow, self._rebalancer.stats.errors.recent
        reason = "; ".join(filter(None, troubles))
        return Status("degraded", reason) if reason else Status("serving")

    @torch.compiler.disable(recursive=False)
    def _run_pass(
        self,
        reader: PaddingReader,
        forward: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        try:
            with _Untraced(self._pass_of_call, reader, args, kwargs):
                return self._forward(reader, forward, args, kwargs)
        except DetachedError as error:
            if error.member is not self:
                raise
        return forward(*args, **kwargs)  # another thread detached the model while this one waited

    def _pass_of_call(
        self, reader: PaddingReader, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> contextlib.AbstractContextManager[None]:
        inputs = reader.inputs(args, kwargs)
        return self._whole_pass(self.counting, ANY_KEY if inputs is None else digest(inputs.shape))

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

    def _serve(self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        padding = None if self._padding is None else self._padding[layer.number]
        if self._sampler:
            self._sampler.note(layer.number, ids, weights, padding)
        if not torch.is_grad_enabled():
            return self._layers.serve(layer, rows, ids, weights, padding)
        with torch.no_grad():
            output = self._layers.serve(layer, rows, ids, weights, padding)
        return refuse_backward(output, rows, weights)

    @torch.compiler.disable
    def _serve_alone(self, layer: Layer, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        """A part of the model was called directly. That makes an uncounted pass of each layer."""
        if self.counting:
            self._silence.note_call_outside_a_pass(layer.number)
        try:
            with self._whole_pass(False, ANY_KEY):
                return self._serve(layer, rows, ids, weights)
        except DetachedError as error:
            if error.member is not self:
                raise
        return layer.kind.reference(
            layer.kind.module, rows, ids, weights
        )  # it has its experts back

    def _request(self, key: int) -> Request:
        refusal = None
        if self._model.training:
            refusal = RuntimeError("an attached model is for inference only: call model.eval()")
        return Request(Intent.OWN_PASS if self.can_lend else Intent.SHARED_PASS, self, key, refusal)

    @contextlib.contextmanager
    def _inside(self, request: Request) -> Iterator[None]:
        if request.refusal:
            raise request.refusal
        try:
            self._thread.in_pass = True
            yield
        finally:
            self._thread.in_pass, self._padding = False, None

    def _finish_without_tokens(self, stopwatch: Stopwatch | None) -> None:
        with torch.no_grad(), self._rebalancer.agreement.indivisibly():
            self._rebalancer.after_pass(self._layers.fail(), stopwatch or self._since_last_pass)


def _is_a_fault(error: Exception) -> bool:
    """Of the ranks, the memory or the experts. Anything else may be just a bad request."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    is_in_a_layer = any(x.f_globals.get("__package__") == moe_layer.__name__ for x in frames)
    return is_in_a_layer or isinstance(error, RankError | MemoryError | torch.OutOfMemoryError)
