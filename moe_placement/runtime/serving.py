"""The object that `attach` returns."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from torch import nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import write_state
from moe_placement.placement import Placement, require_same_layout
from moe_placement.runtime.control.balancer import Balancer
from moe_placement.runtime.control.passes import Passes
from moe_placement.runtime.model.patches import Patches
from moe_placement.runtime.pausing import Pausable
from moe_placement.runtime.ranks.world import Step, World, digest
from moe_placement.runtime.weights.takeover import Takeover


class Runtime(Pausable):
    """Serves an attached model. Calls from several threads take turns."""

    def __init__(
        self, model: nn.Module, takeover: Takeover, world: World, balancer: Balancer, passes: Passes
    ) -> None:
        super().__init__(passes.lock)
        self._model, self._takeover, self._world = model, takeover, world
        self._balancer, self._passes, self._attached = balancer, passes, True

        self._patches = Patches()
        self._patches.claim(model, takeover.layers)
        self._patches.guard_weights(model, takeover.layers)
        for layer, routed in zip(takeover.layers, passes.layers, strict=True):
            experts = functools.partial(passes.run_experts, routed)
            self._patches.set(layer.module, "forward", layer.forward_through(experts))
        self._patches.wrap_forward(model, passes.run_pass)
        self._patches.at_exit(self._finish_alone)

    @property
    def placement(self) -> Placement:
        """What the devices hold now."""
        return self._balancer.window.placement

    @property
    def cost(self) -> CostModel:
        """The prices in force: those given to `attach`, or the latest fit."""
        return self._balancer.window.cost

    def after_replay(self) -> None:
        """Call this after each replay of a CUDA graph in which you captured a forward pass.

        It counts that pass, and closes windows and moves experts as they fall due.
        """
        with self._between_passes():
            self._passes.after_replay()

    def apply(self, placement: Placement) -> None:
        """Move to `placement` now. Every rank calls it, with the same placement.

        If a copy fails, all ranks raise RuntimeError and go on serving `self.placement`.
        """
        with self._between_passes():
            self._passes.drain()
            try:
                require_same_layout(placement, self.placement)
            except (TypeError, ValueError):
                self._world.announce_failure()
                raise
            self._world.announce(Step.APPLY, digest(placement.slots.tobytes()))
            with self._passes.indivisibly():
                failure = self._balancer.apply(placement)
            if failure is not None:
                raise failure

    def drain(self) -> None:
        """Serve this rank's experts to the other ranks, until all of them have called this."""
        with self._between_passes():
            self._passes.drain()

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
            with self._between_passes():
                self._passes.drain()
                self._world.announce(Step.DETACH)
                try:
                    self._balancer.finish(together=True)
                    self._takeover.restore(self._balancer.held)
                except BaseException as error:
                    self._world.mark_broken(f"detach() failed part-way ({error!r})")
                    raise
            self._patches.undo()
            self._world.close()
            self._attached = False

    def _set_counting(self, counting: bool) -> None:
        self._passes.counting = counting

    @contextlib.contextmanager
    def _between_passes(self) -> Iterator[None]:
        with self._lock:
            if not self._attached:
                raise RuntimeError("this runtime was detached")
            if self._passes.in_pass:
                raise RuntimeError("this cannot be called from inside the model's forward pass")
            self._world.require_intact()
            yield

    def _finish_alone(self) -> None:
        self._balancer.finish(together=False)
