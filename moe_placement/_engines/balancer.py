"""Answering an engine's call for a map, so that no failure of ours can take its server down."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from moe_placement._engines.facts import Layout, ModelFacts
from moe_placement._engines.ranks import EngineRanks
from moe_placement._engines.settings import EngineSettings

if TYPE_CHECKING:
    from moe_placement._engines.planning import Model, Models
    from moe_placement._engines.records import EngineRecords
    from moe_placement.placement import Placement

# A copy of the balancer loads the compiled planner from disk as it is unpickled. Should it have to
# compile instead, a call waits this many seconds and then leaves the map as it is.
_LOADING_PATIENCE = 10.0


class EngineBalancer:
    """Once it has joined its `ranks`, the first of them plans and writes files.

    Without them each rank plans for itself, so answers never depend on a clock.
    """

    def __init__(self, logger_name: str, engine: str = "engine") -> None:
        self.settings, self._engine = EngineSettings.from_environment(), engine
        self._logger = logging.getLogger(logger_name)
        self.ranks: EngineRanks | None = None
        self._plans = self._writes = True
        self._file_suffix = ""
        self._facts: dict[tuple[int, int], ModelFacts] = {}
        self._models: Models | None = None
        self._records: dict[int, EngineRecords] = {}  # by the model's number of layers
        self._layout: Layout | None = None
        self._loading: threading.Thread | None = None
        self._is_prepared = self._may_skip = False

    def describe(self, layers: int, experts: int, facts: ModelFacts) -> None:
        self._facts[layers, experts] = facts

    def join(self, members: list[int], group: Any) -> None:
        """Introduce this rank to the others, and leave the planning to the first."""
        self.ranks = EngineRanks(members, group, self.settings.shared())
        self._plans = self._writes = self.ranks.leads
        self._may_skip, self._file_suffix = True, f".rank{members[0]}" * (members[0] > 0)

    def plan_alone(self, writes: bool) -> None:
        """For an engine whose ranks come and go, and so have no safe way to agree."""
        self._writes = writes

    def prepare(self) -> None:
        """Compile the planner now, at start-up, if this rank will need it."""
        self._is_prepared = True
        try:
            if self._plans:
                from moe_placement._engines.planning import compile_planner

                compile_planner()
        except Exception:
            self._logger.exception("moe_placement could not load its planner")

    def require_everyone(self, patience: float) -> None:
        if self.ranks is not None:
            self.ranks.require_everyone(patience)

    def answer(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        engines_own: Callable[[], np.ndarray],
        device: torch.device | str = "cpu",
    ) -> np.ndarray:
        """The map [layers, slots] that all ranks will act on. Every rank calls this.

        `engines_own` runs the engine's own policy. `rebalance` explains the rest.
        """
        self.require_everyone(0)  # the engine has just summed the loads, so all have started up
        if not layout.fits(loads.shape[1]):
            self._logger.warning(
                "a rank has more slots than there are experts: using the engine's own policy"
            )
            return engines_own()
        if self.settings.trial:
            theirs = engines_own()
            if self._writes and current is not None:
                self._surviving(lambda: self._try_beside(loads, current, theirs, layout))
            return theirs

        slots = None
        if self._plans and self._has_loaded():
            slots = self._surviving(lambda: self.rebalance(loads, current, layout))
        if slots is None:  # a map that is missing or being resized cannot stay as it is
            slots = (
                current.copy()
                if current is not None and layout.is_filled_by(current)
                else engines_own()
            )
        return slots if self.ranks is None else self.ranks.share(slots, device)

    def rebalance(
        self, loads: np.ndarray, current: np.ndarray | None, layout: Layout
    ) -> np.ndarray:
        """Our next map [layers, slots] for `loads` [layers, experts].

        `current` is the engine's map, or None if no weights are loaded yet. It is trusted over any
        earlier answer.
        """
        from moe_placement._engines.planning import map_before_loading

        layout = self._facts_of(loads).within_stage(layout)
        if current is None:
            return map_before_loading(loads, layout)
        model, start = self._find(current, loads.shape[1], layout)
        model.controller.placement = start
        if loads.any():  # start-up calls pass none
            self._step(model, loads, current, layout)
            copies = model.controller.placement.copies_from(start).sum()
            self._logger.info("moe_placement copies %d of %d slots", copies, start.slots.size)
        model.note(model.asked, model.controller.placement.slots.reshape(len(loads), -1))
        return model.answered.copy()

    def _try_beside(
        self, loads: np.ndarray, current: np.ndarray, theirs: np.ndarray, layout: Layout
    ) -> None:
        """Go on from the placement that we would have had, while the engine moves to `theirs`."""
        if not self._has_loaded():
            return
        layout = self._facts_of(loads).within_stage(layout)
        model, _ = self._find(current, loads.shape[1], layout)
        model.note(model.asked, theirs)
        if not loads.any() or not layout.is_filled_by(current):
            return
        self._step(model, loads, current, layout)
        totals = self._records[len(loads)].totals()
        self._logger.info(
            "moe_placement trial, so far: it would have made %d copies for an imbalance of %.3f, "
            "where %s made %d for %.3f. That would have saved %.3g s (modelled)",
            *(totals[name] for name in ("copies", "imbalance")),
            self._engine,
            *(
                totals[name]
                for name in ("engine_copies", "engine_imbalance", "trial_saved_seconds")
            ),
        )

    def _find(self, current: np.ndarray, experts: int, layout: Layout) -> tuple[Model, Placement]:
        from moe_placement._engines.planning import Models

        if layout != self._layout:  # a log is of one layout, so a resize begins another
            for records in self._records.values():
                records.close()
            self._layout, self._records = layout, {}
        self._models = self._models or Models(self.settings.max_copies)
        return self._models.find(current, experts, layout)

    def _step(self, model: Model, loads: np.ndarray, current: np.ndarray, layout: Layout) -> None:
        facts = self._facts_of(loads)
        loads, controller = loads / facts.times_counted, model.controller
        controller.cost = facts.cost(self.settings, loads, layout.ranks)
        if self._writes and (self.settings.log or self.settings.trace or self.settings.trial):
            records = self._records.get(len(loads)) or self._open_records(
                controller.placement, facts
            )
            records.add(loads, controller.placement, current, controller.cost)
        controller.step(loads, passes=max(facts.passes, 1))

    def _open_records(self, first: Placement, facts: ModelFacts) -> EngineRecords:
        from moe_placement._engines.records import EngineRecords

        is_draft = any(layers > first.num_layers for layers, _ in self._facts)
        suffix = self._file_suffix + ".draft" * is_draft
        log, trace = (
            path and str(Path(path).with_stem(Path(path).stem + suffix))
            for path in (self.settings.log, self.settings.trace)
        )
        records = EngineRecords(self._engine, facts, first, log, trace, self.settings.trial)
        self._records[first.num_layers] = records
        return records

    def _facts_of(self, loads: np.ndarray) -> ModelFacts:
        return self._facts.get((len(loads), loads.shape[1]), ModelFacts())

    def _surviving(self, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Exception as error:
            self._logger.exception("moe_placement failed; serving goes on without its plan")
            for records in self._records.values():
                records.note_error(f"the policy failed ({type(error).__name__}: {error})")
            return None

    def _has_loaded(self) -> bool:
        if self._loading is not None:
            self._loading.join(_LOADING_PATIENCE if self._may_skip else None)
        return self._loading is None or not self._loading.is_alive()

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process can reach neither the ranks nor the open files."""
        return vars(self) | {"ranks": None, "_loading": None, "_records": {}}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._is_prepared:
            self._loading = threading.Thread(target=self.prepare, daemon=True)
            self._loading.start()
