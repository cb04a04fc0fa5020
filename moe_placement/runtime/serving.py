"""The object that `attach` returns."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Sequence
from typing import Any

from torch import nn

from moe_placement.cost import CostModel, checked_speeds
from moe_placement.formats.files import PathLike
from moe_placement.formats.saved_state import write_state
from moe_placement.placement import Placement, require_same_layout
from moe_placement.planning.survival import survival
from moe_placement.records.status import Status
from moe_placement.runtime.comm.world import digest
from moe_placement.runtime.coordinator.coordinator import Coordinator, DetachedError, Request
from moe_placement.runtime.coordinator.roll_call import Intent
from moe_placement.runtime.coordinator.termination import on_sigterm
from moe_placement.runtime.forward_pass import ForwardPass
from moe_placement.runtime.load.padding import PaddingReader
from moe_placement.runtime.model.continuous_batching import follow_continuous_batching
from moe_placement.runtime.model.entry_points import entry_points
from moe_placement.runtime.model.patches import Patches
from moe_placement.runtime.pausing import Pausable
from moe_placement.runtime.rebalance.rebalancer import Rebalancer
from moe_placement.runtime.weights.takeover import Takeover


class Runtime(Pausable):
    """Serves an attached model. Calls from several threads take turns."""

    def __init__(
        self,
        model: nn.Module,
        takeover: Takeover,
        coordinator: Coordinator,
        forward: ForwardPass,
        rebalancer: Rebalancer,
        has_files: bool,
    ) -> None:
        super().__init__(threading.Lock())
        self._model, self._takeover, self._coordinator = model, takeover, coordinator
        self._forward, self._rebalancer, self._world = forward, rebalancer, forward.world
        coordinator.add(forward)

        self._patches = patches = Patches()
        patches.claim(model, takeover.layers)
        patches.guard_weights(model, takeover.layers)
        for layer, served in zip(takeover.layers, forward.layers, strict=True):
            experts = functools.partial(forward.run_experts, served)
            patches.set(layer.module, layer.method, layer.forward_through(experts))
        for entry_point in entry_points(model, takeover.layers):
            reader = PaddingReader(entry_point, [layer.module for layer in takeover.layers])
            patches.wrap_forward(entry_point, forward.around(reader))
            follow_continuous_batching(patches, entry_point, self.paused, allows_graphs=False)
        if self._world.kind != "distributed":  # else the coordinator does so, once all have ended
            patches.at_exit(forward.close)
        self._forget_sigterm = on_sigterm(coordinator.stop) if has_files else lambda: None

    @property
    def placement(self) -> Placement:
        """What the devices hold now."""
        return self._rebalancer.map.placement

    @property
    def cost(self) -> CostModel:
        """The prices in force: those given to `attach`, or the latest fit."""
        return self._rebalancer.choice.cost

    def before_replay(self) -> None:
        """Call this before each replay of a CUDA graph in which you captured a forward pass.

        It waits until all ranks are about to replay, and raises if one will not.
        """
        self._forward.before_replay()

    def after_replay(self) -> None:
        """Call this after each replay of a CUDA graph in which you captured a forward pass.

        It counts that pass, and closes windows and moves experts as they fall due.
        """
        self._forward.after_replay()

    def apply(self, placement: Placement) -> None:
        """Move to `placement` now. Every rank calls it, with the same placement.

        If a copy fails, all ranks raise RuntimeError and go on serving `self.placement`.
        """
        try:
            require_same_layout(placement, self.placement)
            request = Request(Intent.APPLY, self._forward, digest(placement.slots.tobytes()))
        except (TypeError, ValueError) as error:
            request = Request(Intent.APPLY, self._forward, refusal=error)
        with self._coordinator.step(request):
            if failure := request.refusal or self._rebalancer.apply(placement):
                raise failure

    def drain(self) -> None:
        """Serve this rank's experts to the other ranks, until all have called this or finished."""
        with self._coordinator.step(Request(Intent.DRAIN, self._forward)):
            pass

    def status(self) -> Status:
        """Serving, degraded or finished, and why. It waits for no pass and no rank."""
        return self._forward.status()

    def summary(self) -> dict[str, Any]:
        """The run's totals so far. docs/api.md lists the keys. It waits for no pass and no rank."""
        totals = self._rebalancer.stats.summary()
        return totals | survival(self.placement, self.cost, self._rebalancer.expert_bytes)

    def save(self, path: PathLike) -> None:
        """Write the placement and the controller's memory, atomically, for `attach(state=path)`.

        Rank 0 writes, without involving the others; on them this does nothing.
        """
        if self._world.leads:
            self._world.synchronize()  # for the counts of the last pass
            write_state(path, self._rebalancer.settled_state())

    def simulate_speeds(self, speeds: Sequence[float]) -> None:
        """Let each simulated device run at its entry of `speeds` from now on, where 1 is usual.

        Only its measured time changes. The runtime has to find that out, as it would with a GPU.
        """
        world, checked = self._world, checked_speeds("speeds", () if speeds is None else speeds)
        if world.kind != "simulated":
            raise RuntimeError("only simulated devices can be slowed: attach with devices=NUMBER")
        if len(speeds) != world.size:
            raise ValueError(f"there are {len(speeds)} speeds for {world.size} devices")
        world.simulated_speeds = list(checked or [1.0] * world.size)

    def detach(self) -> None:
        """Drain, close the log, and give the model its experts back. Every rank calls it."""
        with (
            contextlib.suppress(DetachedError),
            contextlib.ExitStack() as after_the_step,
            self._coordinator.step(Request(Intent.DETACH, self._forward)),
        ):
            after_the_step.callback(self._forget_sigterm)
            after_the_step.callback(self._forward.close)
            try:
                self._forward.end_together()
                self._takeover.restore(self._rebalancer.map.physical)
            except BaseException as error:
                self._world.abandon(f"detach() failed part-way ({error!r})")
                raise
            self._patches.undo()
            self._coordinator.remove(self._forward)
            self._world.close()

    def _set_counting(self, counting: bool) -> None:
        self._forward.counting = counting
