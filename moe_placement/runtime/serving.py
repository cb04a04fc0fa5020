"""The object that `attach` returns."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any

from torch import nn

from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import write_state
from moe_placement.placement import Placement, require_same_layout
from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.script_end import at_script_end
from moe_placement.runtime.comm.world import RankError, Step, World, digest
from moe_placement.runtime.model.continuous_batching import follow_continuous_batching
from moe_placement.runtime.model.entry_points import entry_points
from moe_placement.runtime.model.patches import Patches
from moe_placement.runtime.pausing import Pausable
from moe_placement.runtime.rebalance.heartbeat import Heartbeat
from moe_placement.runtime.rebalance.passes import Passes
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.weights.takeover import Takeover

logger = logging.getLogger(__name__)

_ENDED = "the script has exited, or destroyed its process groups"


class Runtime(Pausable):
    """Serves an attached model. Calls from several threads take turns."""

    def __init__(
        self,
        model: nn.Module,
        takeover: Takeover,
        world: World,
        balancer: Rebalancer,
        passes: Passes,
        lends: bool,
    ) -> None:
        super().__init__(passes.turns)
        self._model, self._takeover, self._world = model, takeover, world
        self._balancer, self._passes, self._attached = balancer, passes, True

        self._patches = patches = Patches()
        patches.claim(model, takeover.layers)
        patches.guard_weights(model, takeover.layers)
        for layer, routed in zip(takeover.layers, passes.layers, strict=True):
            experts = functools.partial(passes.run_experts, routed)
            patches.set(layer.module, layer.method, layer.forward_through(experts))
        for entry_point in entry_points(model, takeover.layers):
            patches.wrap_forward(entry_point, passes.around(entry_point))
            follow_continuous_batching(patches, entry_point, self.paused, allows_graphs=False)
        if isinstance(world, ProcessWorld):
            self._standby = Heartbeat(world, passes, lends)
            patches.on_undo(self._standby.stop)
            patches.on_undo(at_script_end(self._leave, world.uses))
        else:
            patches.at_exit(self._finish_alone)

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
            with self._world.indivisibly():
                failure = self._balancer.apply(placement)
            if failure is not None:
                raise failure

    def drain(self) -> None:
        """Serve this rank's experts to the other ranks, until all have called this or finished."""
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
                    self._takeover.restore(self._balancer.holdings.held)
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

    def _leave(self, is_clean: bool) -> None:
        """The script has finished. Unless it failed, the other ranks may still need this one."""
        if not is_clean:
            self._standby.stop()
            self._world.mark_broken(_ENDED)
            self._finish_alone()
            return
        with self._lock:
            self._standby.stop()
            together = False
            try:
                together = self._lend_until_all_leave()
            finally:
                self._balancer.finish(together=together)
                self._world.mark_broken(_ENDED)
                self._world.close()

    def _lend_until_all_leave(self) -> bool:
        if self._world.is_broken:
            return False
        logger.info("this rank has finished, and lends its experts until the others have too")
        try:
            while self._passes.answer_roll_call(Step.LEAVING) != {Step.LEAVING}:
                pass
        except RankError as error:
            logger.warning("%s", error)
            return False
        return True
