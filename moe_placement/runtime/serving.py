"""The object that `attach` returns."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import write_state
from moe_placement.placement import Placement, require_same_layout
from moe_placement.runtime.control.balancer import Balancer
from moe_placement.runtime.model.patches import Patches
from moe_placement.runtime.pausing import Pausable
from moe_placement.runtime.ranks.world import RankError, Step, World, digest
from moe_placement.runtime.routing.tally import mask_reader
from moe_placement.runtime.weights.takeover import Takeover
from moe_placement.runtime.weights.transfer import MoveError


class Runtime(Pausable):
    """Serves an attached model. Calls from several threads take turns."""

    def __init__(
        self, model: nn.Module, takeover: Takeover, world: World, balancer: Balancer
    ) -> None:
        super().__init__()
        self._model, self._takeover, self._world, self._balancer = model, takeover, world, balancer
        self._read_mask = mask_reader(model)
        self._in_pass, self._attached = False, True
        self._mask: Tensor | None = None
        self._counting = False

        self._patches = Patches()
        self._patches.claim(model, takeover.layers)
        self._patches.guard_weights(model, takeover.layers)
        for index, layer in enumerate(takeover.layers):
            experts = functools.partial(self._run_experts, index)
            self._patches.set(layer.module, "forward", layer.forward_through(experts))
        self._patches.wrap_forward(model, torch.compiler.disable(self._run_pass, recursive=False))
        self._patches.at_exit(self._finish_alone)

    @property
    def placement(self) -> Placement:
        """What the devices hold now."""
        return self._balancer.window.placement

    @property
    def cost(self) -> CostModel:
        """The prices in force: those given to `attach`, or the latest fit."""
        return self._balancer.window.cost

    def apply(self, placement: Placement) -> None:
        """Move to `placement` now. Every rank calls it, with the same placement.

        If a copy fails, all ranks raise RuntimeError and go on serving `self.placement`.
        """
        with self._between_passes(), self._together():
            require_same_layout(placement, self.placement)
            self._follow()
            self._world.announce(Step.APPLY, digest(placement.slots.tobytes()))
            self._balancer.apply(placement)

    def drain(self) -> None:
        """Serve this rank's experts to the other ranks, until all of them have called this."""
        with self._between_passes(), self._together():
            self._follow()

    def summary(self) -> dict[str, Any]:
        """The run's totals so far. docs/api.md lists the keys. It does not involve other ranks."""
        with self._lock:
            return self._balancer.totals()

    def save(self, path: PathLike) -> None:
        """Write the placement and the controller's memory, atomically, for `attach(state=path)`.

        Rank 0 writes, without involving the others; on them this does nothing.
        """
        with self._lock:
            state = self._balancer.state()
        if state is not None:
            write_state(path, state)

    def detach(self) -> None:
        """Drain, close the log, and give the model its experts back. Every rank calls it."""
        with self._lock:
            if not self._attached:
                return
            with self._between_passes(), self._together():
                self._follow()
                self._world.announce(Step.DETACH)
                self._balancer.finish(together=True)
                try:
                    self._takeover.restore(self._balancer.held)
                except BaseException as error:
                    self._world.mark_broken(f"detach() failed part-way ({error!r})")
                    raise
            self._patches.undo()
            self._world.close()
            self._attached = False

    def _run_pass(
        self, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        with self._lock:
            if self._in_pass:  # the model calls itself
                return forward(*args, **kwargs)
            with self._one_pass(counted=not self._pauses):
                self._mask = self._read_mask(args, kwargs)
                return forward(*args, **kwargs)

    @torch.compiler.disable  # routing is worked out on the host
    def _run_experts(self, layer: int, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        with self._lock:
            if not self._in_pass:  # a part of the model was called directly
                with self._one_pass(counted=False):
                    return self._run_experts(layer, rows, ids, weights)
            with torch.no_grad():
                output = self._balancer.dispatcher(
                    layer, rows, ids, weights, self._mask, self._counting
                )
        return _NoBackward.apply(output, rows, weights) if torch.is_grad_enabled() else output

    @contextlib.contextmanager
    def _one_pass(self, counted: bool) -> Iterator[None]:
        with self._together():
            if self._model.training:
                raise RuntimeError("an attached model is for inference only: call model.eval()")
            self._in_pass, self._counting = True, counted
            try:
                yield
            finally:
                self._in_pass, self._mask = False, None
            self._end_pass()

    @torch.compiler.disable
    def _end_pass(self) -> None:
        self._balancer.end_pass(self._balancer.dispatcher.end_pass(self._counting))

    @torch.no_grad()
    def _follow(self) -> None:
        while (counted := self._balancer.dispatcher.follow()) is not None:
            self._balancer.end_pass(counted)

    @contextlib.contextmanager
    def _between_passes(self) -> Iterator[None]:
        with self._lock:
            if not self._attached:
                raise RuntimeError("this runtime was detached")
            if self._in_pass:
                raise RuntimeError("this cannot be called from inside the model's forward pass")
            yield

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """Around work that other ranks take part in: if it fails here, it fails there too."""
        self._world.require_intact()
        try:
            yield
        except BaseException as error:
            self._balancer.abandon_pass()
            if isinstance(error, Exception) and not isinstance(error, RankError | MoveError):
                self._world.announce_failure()
            elif not isinstance(error, Exception) and self._world.kind == "distributed":
                self._world.mark_broken(f"it was interrupted by {error!r}")  # and must not linger
            raise

    def _finish_alone(self) -> None:
        self._balancer.finish(together=False)


class _NoBackward(torch.autograd.Function):
    """Lets a forward pass run with gradients on, and refuses to give wrong ones."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError("gradients cannot pass through attached experts: detach() first")
