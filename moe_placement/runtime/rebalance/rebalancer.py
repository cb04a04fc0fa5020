"""What happens between forward passes: closing windows, landing plans and moving experts.

Every rank runs the same sequence here. Only the leader plans and fits costs, and the others learn
both from it, so the ranks cannot disagree.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.formats.saved_state import SavedState
from moe_placement.moves import Copy, after_copies, changed_slots, safe_steps
from moe_placement.placement import Placement
from moe_placement.runtime.comm.timing import Stopwatch
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.dispatch.routes import Routes
from moe_placement.runtime.rebalance.cost_fit import CostFit
from moe_placement.runtime.rebalance.holdings import Holdings
from moe_placement.runtime.rebalance.in_pass import InPassPlacer
from moe_placement.runtime.rebalance.planner import Planner
from moe_placement.runtime.rebalance.settings import Settings
from moe_placement.runtime.records.autosave import Autosave
from moe_placement.runtime.records.load_window import LoadWindow
from moe_placement.runtime.records.recorder import Recorder
from moe_placement.runtime.records.timings import Call
from moe_placement.runtime.weights.transfer import MoveError, Mover

# A plan lands one pass after its window closes, which keeps runs repeatable. Serving waits this
# many seconds for it, once; a slower plan lands on whichever pass finds it ready.
_PLAN_PATIENCE = 0.25


@dataclass
class _PendingPlan:
    """A step of the controller that has begun and not yet landed."""

    is_late: bool = False  # serving has waited for it once, and will not again
    is_outdated: bool = False  # it starts from a placement that was since given up


class Rebalancer:
    """Heads for the latest plan, as fast as the stall budget allows."""

    def __init__(
        self,
        settings: Settings,
        world: World,
        window: LoadWindow,
        routes: Routes,
        mover: Mover,
        recorder: Recorder,
        planner: Planner | None,
        fit: CostFit | None,
        autosave: Autosave | None,
    ) -> None:
        self._settings, self._world, self.window = settings, world, window
        self._routes, self._recorder = routes, recorder
        self.holdings = Holdings(world, routes, mover)
        # Earlier passes' tokens are read before a move, because they belong to the old placement.
        self.in_pass = InPassPlacer(
            world, routes, self.holdings, planner, recorder.errors, self._read_tally
        )
        self._planner, self._fit, self._autosave = planner, fit, autosave
        self._target = window.placement
        self._passes_to_close = settings.interval
        self._pending: _PendingPlan | None = None
        self._has_unplanned_window = False

    def resume(self, target: Placement, passes: int) -> None:
        """Go on from a saved run that was heading for `target`, `passes` into a window."""
        self._target, self._passes_to_close = target, max(1, self._settings.interval - passes)

    def end_pass(self, whole: Stopwatch, calls: list[Call] | None, replayed: bool) -> None:
        """Book a counted pass, and do what has fallen due."""
        window = self.window
        self.book_placing(counted=True)
        window.passes += 1
        window.timings.add_pass(whole, calls, replayed)
        self._passes_to_close -= 1
        if self._passes_to_close == 0 or window.timings.has_many_unread:
            self._read_stopwatches()
        was_planning = self._pending is not None
        if self._pending:
            self._land_plan(self._pending)
        if self._target is not window.placement and self._target != window.placement:
            self._move(self._settings.stall_budget / window.cost.seconds_per_copy)
        if self._passes_to_close == 0:
            self._close_window()
        if was_planning and not self._pending and self._autosave and self._autosave.is_due:
            self._autosave.begin_writing(copy.deepcopy(self._state()))
        if self._has_unplanned_window and not self._pending:
            self._pending, self._has_unplanned_window = _PendingPlan(), False
            if self._planner:
                self._planner.start(self._target, window.cost)

    def book_placing(self, counted: bool) -> None:
        """Book what was placed inside the pass that has just ended, well or not."""
        if self._planner and self._settings.load_first:
            self._planner.end_pass(counted)
        if moves := self.in_pass.take_moves():
            made = [each for move in moves for each in move.copies]
            layers, slots = sorted({each.layer for each in made}), self._target.slots.copy()
            slots[layers] = self.holdings.shown_as(self.window.placement).slots[layers]
            if layers:
                self._head_for(Placement(slots))
            for failure in (move.failure for move in moves if move.failure):
                self._recorder.errors.report(str(failure))
            self._book(made, sum(move.seconds for move in moves), in_pass=True)

    def apply(self, placement: Placement) -> MoveError | None:
        """Move at once. Returns what went wrong, which every rank learns."""
        self._head_for(placement)
        return self._move(np.inf)

    def totals(self) -> dict[str, Any]:
        self._read_tally()
        if self._world.kind != "distributed":  # else it would need the other ranks
            self._read_stopwatches()
        return self._recorder.totals(self.window.record(self._recorder.errors.unrecorded))

    def state(self) -> SavedState | None:
        """What the leader would save now."""
        if self._planner is None:
            return None
        if not self._planner.wait(self._settings.timeout):
            raise TimeoutError("the policy is still planning, so its state cannot be saved")
        return self._state()

    def finish(self, *, together: bool) -> None:
        """Record the last, shorter window. Its times need the other ranks, if there are any."""
        if together or self._world.kind != "distributed":
            self._read_stopwatches()
        if self._autosave and self._planner:
            is_ready = self._planner.wait(_PLAN_PATIENCE)
            self._autosave.write_last(self._state() if is_ready else None)
        if self.window.has_entries or self._recorder.errors.unrecorded:
            self._close_window(last=True)
        self._recorder.close()
        self.holdings.mover.free_staging()

    def _state(self) -> SavedState:
        """No plan may be running."""
        planner, window = self._planner, self.window
        assert planner is not None
        self._read_tally()
        planned = self._pending is not None and not self._pending.is_outdated
        target = planner.controller.placement if planned else self._target
        unplanned_loads, unplanned_passes = planner.unplanned(window.loads, window.passes)
        recent = [*planner.recent, *[window.loads] * (window.passes > 0)]
        return SavedState(
            placement=window.placement,
            controller=planner.controller.state_dict() | {"slots": target.slots},
            cost=window.cost,
            settings=self._settings.inherited(self._world),
            recent_loads=np.array(recent, dtype=np.float64).reshape(-1, *window.loads.shape),
            unplanned_loads=unplanned_loads,
            unplanned_passes=unplanned_passes,
        )

    def _read_tally(self) -> None:
        if counts := self._routes.tally.read():
            self.window.add_counts(*counts)

    def _read_stopwatches(self) -> None:
        samples = self.window.timings.read(self._world, self.window.cost)
        if self._fit:
            self._fit.add_times(samples)

    def _close_window(self, last: bool = False) -> None:
        self._read_tally()
        window = self.window
        record = window.record(self._recorder.errors.unrecorded)
        self._recorder.add(record, window.tokens, window.placement, last)
        if self._planner:
            self._planner.add(window.loads, window.passes)
        window.next_window()
        self._passes_to_close, self._has_unplanned_window = self._settings.interval, True

    def _land_plan(self, plan: _PendingPlan) -> None:
        news = self._world.share(self._planner and self._news(self._planner, plan))
        plan.is_late, self._pending = True, None if news["ready"] else plan
        if news["error"]:
            self._recorder.errors.report(news["error"], aloud=self._world.leads)
        if news["changes"]:
            self._target = after_copies(self._target, [Copy(*each) for each in news["changes"]])
        self.window.cost = self._routes.cost = CostModel(**news["cost"])

    def _news(self, planner: Planner, plan: _PendingPlan) -> dict[str, Any]:
        """What the leader tells the others about the running plan."""
        ready = planner.wait(0 if plan.is_late else _PLAN_PATIENCE)
        error, changes = planner.take_error() if ready else None, []
        if ready and not plan.is_outdated:
            changes = changed_slots(self._target.slots, planner.controller.placement.slots)
        if (
            not ready
            and self._passes_to_close == 0
            and planner.running_seconds > self._settings.timeout
        ):
            error = f"the policy has not answered (for {planner.running_seconds:.0f} s)"
        cost = self._fit.cost() if self._fit else self.window.cost
        return {"ready": ready, "error": error, "changes": changes, "cost": vars(cost)}

    def _head_for(self, placement: Placement) -> None:
        """Set a target that no plan made."""
        self._target = placement
        if self._pending:
            self._pending.is_outdated = True

    def _move(self, max_copies: float) -> MoveError | None:
        """Copy towards the target. If that fails, wherever the ranks have got is the target."""
        self._read_tally()  # these tokens were served on the old placement
        made, seconds, failure = self.holdings.move(self._steps_within(max_copies))
        if failure:
            self._recorder.errors.report(str(failure))
            self._head_for(self.holdings.shown_as(self.window.placement))
        self._book(made, seconds)
        return failure

    def _steps_within(self, max_copies: float) -> Iterator[list[Copy]]:
        """The next steps that fit the budget, and at least one, so that every plan gets done."""
        taken = 0
        for step in safe_steps(self.holdings.held, self._target):
            if taken and taken + len(step) > max_copies:
                return
            taken += len(step)
            yield step

    def _book(self, made: list[Copy], seconds: float, in_pass: bool = False) -> None:
        copies = np.bincount([each.layer for each in made], minlength=self._target.num_layers)
        copied_bytes = int(copies @ self.holdings.mover.expert_bytes)
        placement = self.holdings.shown_as(self._target)
        self.window.add_move(placement, copies, copied_bytes, seconds, in_pass)
        if self._fit and made:
            self._fit.add_copies(len(made), seconds)
