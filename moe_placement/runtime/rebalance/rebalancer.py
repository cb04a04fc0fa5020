"""Where things fall due: closing windows, applying plans and moving experts.

Every rank runs the same sequence here, inside a step. Only the leader plans and fits costs, and the
others learn both from it, so the ranks cannot disagree.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from moe_placement.cost import CostModel, slow_ranks
from moe_placement.formats.saved_state import SavedState
from moe_placement.placement import Placement
from moe_placement.planning.autosave import Autosave
from moe_placement.planning.pacing import PacedMove, links_of
from moe_placement.planning.planner import Plan, Planner
from moe_placement.planning.settings import Settings
from moe_placement.planning.window_length import WindowLength
from moe_placement.policies.moves import Copy, after_copies, changed_slots, layer_steps
from moe_placement.records.status import describe_slow_rank
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.coordinator.agreement import Agreement, Point
from moe_placement.runtime.coordinator.interrupts import interrupts_held
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.runtime.rebalance.notes import NotedMove
from moe_placement.runtime.rebalance.pass_times import CountedPass
from moe_placement.runtime.rebalance.stats import Stats
from moe_placement.runtime.rebalance.transfers import Move, MoveError, Transfers
from moe_placement.timing.fit import CostFit

logger = logging.getLogger(__name__)

# The first pass that finds a plan ready applies it. With given prices, the pass after its window
# waits this many seconds for it, which keeps runs repeatable. Measured prices never repeat.
_PLAN_PATIENCE, _PLAN_PATIENCE_IF_MEASURED = 0.25, 0.0
# A layer waits this long for the planner, and is otherwise served where its experts are.
_PLACING_PATIENCE = 1.0
# `save` waits this long for it, and otherwise writes what it knew before its present work.
_SAVING_PATIENCE = 2.0
# Unless a budget is given, copies add this share to a short pass.
_STALL_SHARE = 0.1


class Leader(NamedTuple):
    """The parts that only the leading process has."""

    planner: Planner | None = None
    fit: CostFit | None = None
    autosave: Autosave | None = None


class Rebalancer:
    """Heads for the latest plan, as fast as the stall budget allows."""

    def __init__(
        self,
        settings: Settings,
        world: World,
        agreement: Agreement,
        expert_map: ExpertMap,
        choice: ReplicaChoice,
        transfers: Transfers,
        stats: Stats,
        leader: Leader,
        between_steps: Callable[[], AbstractContextManager[None]],
        window: WindowLength,
        pass_seconds: float,
    ) -> None:
        self._settings, self._world, self.agreement = settings, world, agreement
        self.map, self.choice, self._transfers, self.stats = expert_map, choice, transfers, stats
        self.expert_bytes = transfers.mover.expert_bytes  # of one, in each layer
        self._planner, self._fit, self._autosave = leader
        self._between_steps, self._window = between_steps, window
        self._pass_seconds = pass_seconds  # of a short pass, as the leader last told
        self._paced: tuple[int, PacedMove] | None = None  # for a version of the map
        self._plan: Plan | None = None  # one that has begun and not yet been applied
        self._has_unplanned_window = self._has_closed_a_window = False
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
            notes = self.stats.notes
            if notes.is_full:  # an interrupt has kept them from being handed over
                self._hand_over(closes_window=False)
            notes.add_pass(served, whole.stop(), since_last_pass)
            self._window.add_pass(served.choices)
            is_full = self._window.is_reached(self.choice.cost)
            is_busy = self._plan or self._has_unplanned_window or not self.map.is_at_target
            if is_full or is_busy or notes.is_full:
                with interrupts_held():
                    self._do_what_is_due(is_full)
            if self._autosave and self._has_closed_a_window:
                self._autosave.note_change(self.settled_state)

    def _do_what_is_due(self, window_is_full: bool) -> None:
        if self._plan is not None:
            self._apply_plan(self._plan, window_is_full)
        if not self.map.is_at_target:
            budget = self._settings.stall_budget
            self._move(_STALL_SHARE * self._pass_seconds if budget is None else budget)
        if window_is_full or self.stats.notes.is_full:
            self._hand_over(closes_window=window_is_full)
        if self._has_unplanned_window and self._plan is None:
            self._plan, self._has_unplanned_window = Plan(base=self.map.version), False
            if self._planner:
                self._planner.submit(self._plan, self.map.target, self.choice.rule.model)
        if window_is_full and self._fit and self._world.kind == "simulated":
            # Simulated devices are this host's cores. Work beside them would be taken for theirs.
            self._wait_for_threads(_PLAN_PATIENCE)

    def apply(self, placement: Placement) -> MoveError | None:
        """Move at once. Returns what went wrong, which every rank learns."""
        with self.agreement.indivisibly(), interrupts_held():
            self.map.head_for(placement)
            return self._move(np.inf)

    def finish_together(self) -> None:
        """Compare the last times. Every rank calls this together."""
        self._hand_over(closes_window=False)
        self.stats.wait(self._settings.timeout)

    @property
    def slow_ranks(self) -> dict[int, float]:
        """Those that were found to be, rather than said to be; with their speeds."""
        return {} if self._settings.cost else slow_ranks(self.choice.cost.rank_speeds)

    def settled_state(self) -> SavedState:
        """The leader's, from any thread. The planner gets a moment, and a step is waited for."""
        self._wait_for_threads(_SAVING_PATIENCE)
        with self._between_steps():
            return self._state()

    def _wait_for_threads(self, seconds: float) -> None:
        if self._planner:
            self._planner.wait(self._patience(seconds))
        self.stats.wait(self._patience(seconds))

    def _state(self) -> SavedState:
        """At once, whatever the planner is doing. No step may be under way."""
        assert self._planner is not None
        with self.stats.notes.lock:
            latest = self.stats.notes.so_far()
        memory = self._planner.memory(self._plan, lambda: latest.traffic)
        is_current = self._plan is not None and self._plan.base == self.map.version
        target = (memory.planned if is_current else None) or self.map.target
        return SavedState(
            placement=self.map.placement,
            controller=memory.controller | {"slots": target.slots},
            cost=self.choice.cost,
            settings=self._settings.inherited(self._world.kind),
            recent_loads=self.stats.recent_loads(),
            unplanned_loads=memory.unplanned.loads,
            unplanned_passes=memory.unplanned.passes,
            window_passes=self._window.passes,
            unplanned_mix=memory.unplanned.mix,
            pass_seconds=self.stats.short_pass_seconds,
        )

    def close(self) -> None:
        """Record the last, shorter window. It lacks times unless all ranks have read them."""
        if self._autosave:
            self.stats.notes.wait_for_counts()
            self._wait_for_threads(_SAVING_PATIENCE)
            self._autosave.write_last(self._state)
        self.stats.close()
        self._transfers.mover.free_staging()

    def _patience(self, seconds: float) -> float:
        """The other ranks wait meanwhile, and must not take this one for dead."""
        return min(seconds, self._settings.timeout / 4)

    def _hand_over(self, closes_window: bool) -> None:
        """Leave the latest passes to the thread that keeps the stats, and to the planner's."""
        self._world.wait_for_graphs()
        stretch = self.stats.hand_over(closes_window, self._settings.timeout / 4)
        if stretch.passes and self.map.layers[0].has_replicas:
            self.choice.learn(stretch.total_loads())
        if self._planner:
            self._planner.add(lambda: stretch.traffic)
        if closes_window:
            self._window.restart()
            self._has_unplanned_window = self._has_closed_a_window = True

    def _apply_plan(self, plan: Plan, window_is_full: bool) -> None:
        """Hear from the leader about `plan`, and the latest prices."""
        heard = self._world.share(
            self._planner and self._broadcast(self._planner, plan, window_is_full)
        )
        plan.is_late, self._plan = True, None if heard["ready"] else plan
        if heard["error"]:
            self.stats.errors.report(heard["error"], aloud=self._world.leads)
        if heard["changes"]:
            changes = [Copy(*each) for each in heard["changes"]]
            self.map.head_for(after_copies(self.map.target, changes))
        self._pass_seconds, cost = heard["pass_seconds"], CostModel(**heard["cost"])
        if cost != self.choice.cost:
            self._set_cost(cost)

    def _set_cost(self, cost: CostModel) -> None:
        self._world.wait_for_graphs()
        before = self.slow_ranks
        self.choice.set_cost(cost)
        now = self.slow_ranks
        for rank in sorted(before.keys() ^ now.keys()) if self._world.leads else ():
            if rank in now:
                logger.warning("%s, and is given less work", describe_slow_rank(rank, now[rank]))
            else:
                logger.info("rank %d has recovered, and gets its work back", rank)

    def _broadcast(self, planner: Planner, plan: Plan, window_is_full: bool) -> dict[str, Any]:
        patience = self._patience(_PLAN_PATIENCE_IF_MEASURED if self._fit else _PLAN_PATIENCE)
        ready = planner.wait(0 if plan.is_late else patience, plan)
        self.stats.wait(0 if plan.is_late else patience)  # for the window's times
        error, changes = planner.take_error() if ready else None, []
        if ready and plan.placement and plan.base == self.map.version:
            changes = changed_slots(self.map.target.slots, plan.placement.slots)
        if not ready and window_is_full and planner.busy_seconds > self._settings.timeout:
            error = f"the policy has not answered (for {planner.busy_seconds:.0f} s)"
        cost = self._fit.cost() if self._fit else self.choice.cost
        prices = {"cost": vars(cost), "pass_seconds": self.stats.short_pass_seconds}
        return {"ready": ready, "error": error, "changes": changes} | prices

    def _propose(self, layer: int, counts: np.ndarray, held: np.ndarray) -> np.ndarray | None:
        planner, patience = self._planner, self._patience(_PLACING_PATIENCE)
        if planner is None or not planner.wait(patience * (planner.busy_seconds < patience)):
            return None
        copies = sum(len(move.copies) for move in self._moves_in_pass)
        is_levelled = self.choice.rule.levels_large_batches()
        try:
            return planner.place(layer, counts, held, self.choice.cost, copies, is_levelled)
        except Exception as error:
            self.stats.errors.report(f"the policy failed ({type(error).__name__}: {error})")
            return None

    def _record_moves_in_pass(self) -> None:
        moves, self._moves_in_pass = self._moves_in_pass, []
        made = [each for move in moves for each in move.copies]
        if made:
            self.map.stay(sorted({each.layer for each in made}))
        self._record_moves(moves, in_pass=True)

    def _move(self, seconds: float) -> MoveError | None:
        """Copy towards the target for about `seconds`, and make some headway in any case.

        If that fails, wherever the ranks have got is the target.
        """
        self.map.reorder()
        held, node = self.map.physical, self._settings.ranks_per_node
        if self._paced is None or self._paced[0] != self.map.version:
            self._paced = self.map.version, PacedMove(held, self.map.target, node)
        paced, self._paced = self._paced, None  # an interrupt must not lose the steps it takes
        move = self._transfers.move(paced[1].take(held, self.choice.cost, seconds))
        self._paced = paced
        if move.failure:
            self.map.head_for(self.map.placement)
        self._record_moves([move], in_pass=False)
        return move.failure

    def _record_moves(self, moves: list[Move], in_pass: bool) -> None:
        cost, node, modelled = self.choice.cost, self._settings.ranks_per_node, 0.0
        for move in moves:
            seconds = links_of(move.copies, move.before, cost, node).seconds(cost)
            modelled += seconds
            if move.failure:
                self.stats.errors.report(str(move.failure))
            elif self._fit and move.copies:
                self._fit.add_copies(seconds / cost.seconds_per_copy, move.seconds)
        sizes = self.expert_bytes
        layers = [each.layer for move in moves for each in move.copies]
        copies, measured = np.bincount(layers, minlength=len(sizes)), sum(x.seconds for x in moves)
        noted = self.map.placement, copies, int(copies @ sizes), measured, modelled, in_pass
        self.stats.notes.add_move(NotedMove(*noted))
