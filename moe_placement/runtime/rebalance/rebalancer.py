"""Where things fall due: closing windows, landing plans and moving experts.

Every rank runs the same sequence here, inside a step. Only the leader plans and fits costs, and the
others learn both from it, so the ranks cannot disagree.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.formats.saved_state import SavedState
from moe_placement.moves import Copy, after_copies, changed_slots, layer_steps, safe_steps
from moe_placement.placement import Placement
from moe_placement.planning.autosave import Autosave
from moe_placement.planning.cost_fit import CostFit
from moe_placement.planning.planner import Plan, Planner
from moe_placement.planning.settings import Settings
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.agreement import Agreement, Point
from moe_placement.runtime.coordinator.interrupts import interrupts_held
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.rebalance.ledger import Ledger
from moe_placement.runtime.rebalance.pass_times import CountedPass
from moe_placement.runtime.rebalance.transfers import Move, MoveError, Transfers

# A plan lands one pass after its window closes, which keeps runs repeatable. Serving waits this
# many seconds for it, once; a slower plan lands on whichever pass finds it ready.
_PLAN_PATIENCE = 0.25
# A layer waits this long for the planner, and is otherwise served where its experts are.
_PLACING_PATIENCE = 1.0
# `save` waits this long for it, and otherwise writes what it knew before its present work.
_SAVING_PATIENCE = 2.0


class Leader(NamedTuple):
    """The parts that only the leading process has."""

    planner: Planner | None = None
    fit: CostFit | None = None
    autosave: Autosave | None = None


class Rebalancer:
    """Heads for the latest plan, as fast as the stall budget allows.

    `passes_before` are those that a restored run's first window had when it was saved.
    """

    def __init__(
        self,
        settings: Settings,
        world: World,
        agreement: Agreement,
        expert_map: ExpertMap,
        choice: ReplicaChoice,
        transfers: Transfers,
        ledger: Ledger,
        leader: Leader,
        passes_before: int,
    ) -> None:
        self._settings, self._world, self.agreement = settings, world, agreement
        self.map, self.choice, self._transfers, self.ledger = expert_map, choice, transfers, ledger
        self._planner, self._fit, self._autosave = leader
        self._passes_before = passes_before
        self._plan: Plan | None = None  # one that has begun and not yet landed
        self._has_unplanned_window = False
        self._moves_in_pass: list[Move] = []  # recorded after the pass, off its critical path

    def before_layer(self, layer: int, counts: np.ndarray | None) -> None:
        """`load_first`: let experts move for a batch's `counts` [experts + 1] before they run.

        `counts` is None on a rank that has nothing to say, which still takes part.
        """
        with self.agreement.indivisibly(), interrupts_held():
            held = self.map.physical.slots[layer]
            slots = None if counts is None else self._propose(layer, counts[:-1], held)
            if self.agreement.check(Point.PLACE, layer, flags=slots is not None):
                target = np.array(self._world.share(None if slots is None else slots.tolist()))
                self._moves_in_pass.append(self._transfers.move(layer_steps(layer, held, target)))

    def after_pass(
        self, served: CountedPass | None, whole: Stopwatch, since_last_pass: bool = False
    ) -> None:
        """Record a pass that has ended, well or not. If it counts, do what has fallen due."""
        with self.agreement.indivisibly():
            if self._planner and self._planner.has_placed:
                self._planner.end_pass(counted=served is not None)
            if self._moves_in_pass:
                with interrupts_held():
                    self._record_moves_in_pass()
            if served is None:
                return
            self.ledger.add_pass(served, whole.stop(), since_last_pass)
            is_full = self._passes_in_window >= self._settings.interval
            is_busy = self._plan or self._has_unplanned_window or not self.map.is_at_target
            if is_full or is_busy or self.ledger.has_many_unread_times:
                with interrupts_held():
                    self._do_what_is_due(is_full)

    def _do_what_is_due(self, window_is_full: bool) -> None:
        if window_is_full or self.ledger.has_many_unread_times:
            self.read_times()
        has_landed = self._plan is not None and self._land(self._plan, window_is_full)
        if not self.map.is_at_target:
            self._move(self._settings.stall_budget / self.choice.cost.seconds_per_copy)
        if window_is_full:
            self._close_window()
        if has_landed and self._autosave and self._autosave.is_due:
            self._autosave.begin_writing(self.state)
        if self._has_unplanned_window and self._plan is None:
            self._plan, self._has_unplanned_window = Plan(base=self.map.version), False
            if self._planner:
                self._planner.submit(self._plan, self.map.target, self.choice.cost)

    def apply(self, placement: Placement) -> MoveError | None:
        """Move at once. Returns what went wrong, which every rank learns."""
        with self.agreement.indivisibly(), interrupts_held():
            self.map.head_for(placement)
            return self._move(np.inf)

    def read_times(self) -> None:
        """Every rank calls this together."""
        samples = self.ledger.read_times()
        if self._fit:
            self._fit.add_times(samples)

    def wait_for_planner(self) -> None:
        """Give it a moment to finish, so that `state` is up to date. No lock may be held."""
        if self._planner:
            self._planner.wait(self._patience(_SAVING_PATIENCE))

    def state(self) -> SavedState:
        """The leader's, at once, whatever the planner is doing. No step may be under way."""
        assert self._planner is not None
        window, loads = self.ledger.window, self.ledger.open_loads()
        memory = self._planner.memory(self._plan, loads, window.passes)
        is_current = self._plan is not None and self._plan.base == self.map.version
        target = (memory.planned if is_current else None) or self.map.target
        recent = [*self._planner.recent, *[loads] * (window.passes > 0)]
        return SavedState(
            placement=self.map.placement,
            controller=memory.controller | {"slots": target.slots},
            cost=self.choice.cost,
            settings=self._settings.inherited(self._world.kind),
            recent_loads=np.array(recent, dtype=np.float64).reshape(-1, *loads.shape),
            unplanned_loads=memory.unplanned_loads,
            unplanned_passes=memory.unplanned_passes,
            window_passes=self._passes_in_window,
        )

    def close(self) -> None:
        """Record the last, shorter window. It lacks times unless all ranks have read them."""
        if self._world.kind != "distributed":
            self.read_times()
        if self._autosave:
            self.wait_for_planner()
            self._autosave.write_last(self.state)
        self.ledger.close()
        self._transfers.mover.free_staging()

    @property
    def _passes_in_window(self) -> int:
        return self._passes_before + self.ledger.window.passes

    def _patience(self, seconds: float) -> float:
        """The other ranks wait meanwhile, and must not take this one for dead."""
        return min(seconds, self._settings.timeout / 4)

    def _close_window(self) -> None:
        loads, passes = self.ledger.close_window()
        self._passes_before, self._has_unplanned_window = 0, True
        if self._planner:
            self._planner.add(loads, passes)

    def _land(self, plan: Plan, window_is_full: bool) -> bool:
        """Hear from the leader about `plan`. Returns whether it is over."""
        news = self._world.share(self._planner and self._news(self._planner, plan, window_is_full))
        plan.is_late, self._plan = True, None if news["ready"] else plan
        if news["error"]:
            self.ledger.errors.report(news["error"], aloud=self._world.leads)
        if news["changes"]:
            changes = [Copy(*each) for each in news["changes"]]
            self.map.head_for(after_copies(self.map.target, changes))
        self.ledger.window.cost = self.choice.cost = CostModel(**news["cost"])
        return bool(news["ready"])

    def _news(self, planner: Planner, plan: Plan, window_is_full: bool) -> dict[str, Any]:
        ready = planner.wait(0 if plan.is_late else self._patience(_PLAN_PATIENCE), plan)
        error, changes = planner.take_error() if ready else None, []
        if ready and plan.placement and plan.base == self.map.version:
            changes = changed_slots(self.map.target.slots, plan.placement.slots)
        if not ready and window_is_full and planner.busy_seconds > self._settings.timeout:
            error = f"the policy has not answered (for {planner.busy_seconds:.0f} s)"
        cost = self._fit.cost() if self._fit else self.choice.cost
        return {"ready": ready, "error": error, "changes": changes, "cost": vars(cost)}

    def _propose(self, layer: int, counts: np.ndarray, held: np.ndarray) -> np.ndarray | None:
        planner, patience = self._planner, self._patience(_PLACING_PATIENCE)
        if planner is None or not planner.wait(patience * (planner.busy_seconds < patience)):
            return None
        copies = sum(len(move.copies) for move in self._moves_in_pass)
        is_levelled = self.choice.wants_levelling(is_large=True)
        try:
            return planner.place(layer, counts, held, self.choice.cost, copies, is_levelled)
        except Exception as error:
            self.ledger.errors.report(f"the policy failed ({type(error).__name__}: {error})")
            return None

    def _record_moves_in_pass(self) -> None:
        moves, self._moves_in_pass = self._moves_in_pass, []
        made = [each for move in moves for each in move.copies]
        if made:
            self.map.stay(sorted({each.layer for each in made}))
        for failure in (move.failure for move in moves if move.failure):
            self.ledger.errors.report(str(failure))
        self._record_move(made, sum(move.seconds for move in moves), in_pass=True)

    def _move(self, max_copies: float) -> MoveError | None:
        """Copy towards the target. If that fails, wherever the ranks have got is the target."""
        self.map.reorder()
        made, seconds, failure = self._transfers.move(self._steps_within(max_copies))
        if failure:
            self.ledger.errors.report(str(failure))
            self.map.head_for(self.map.placement)
        self._record_move(made, seconds)
        return failure

    def _steps_within(self, max_copies: float) -> Iterator[list[Copy]]:
        """The next steps that fit the budget, and at least one, so that every plan gets done."""
        taken = 0
        for step in safe_steps(self.map.physical, self.map.target):
            if taken and taken + len(step) > max_copies:
                return
            taken += len(step)
            yield step

    def _record_move(self, made: list[Copy], seconds: float, in_pass: bool = False) -> None:
        sizes = self._transfers.mover.expert_bytes
        self.ledger.add_move(self.map.placement, made, sizes, seconds, in_pass)
        if self._fit and made:
            self._fit.add_copies(len(made), seconds)
