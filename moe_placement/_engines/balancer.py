"""Answering an engine's call for a map, so that no failure of ours can take its server down."""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from moe_placement._engines.facts import Layout, ModelFacts, Shape, gpu_name
from moe_placement._engines.ranks import EngineRanks
from moe_placement._engines.settings import PREFIX, EngineSettings
from moe_placement._engines.steps import Steps
from moe_placement._support.checks import checked_loads
from moe_placement._support.nodes import count_nodes, nvlink_domain
from moe_placement.routing.rule import Split
from moe_placement.timing import hardware

if TYPE_CHECKING:
    from moe_placement._engines.choosing import ReplicaChooser
    from moe_placement._engines.planning import Model, Models
    from moe_placement._engines.records import EngineRecords
    from moe_placement._engines.starting_plan import StartingPlan
    from moe_placement.placement import Placement

# A copy of the balancer loads the compiled planner from disk as it is unpickled. Should it have to
# compile instead, a call waits this many seconds and then leaves the map as it is.
_LOADING_PATIENCE = 10.0
# How long a rank waits for the others to show that they have the plugin. They may still be loading.
START_UP_SECONDS = 600.0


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
        self._start: StartingPlan | None = None
        self._records: dict[Shape, tuple[Layout, str, EngineRecords]] = {}  # with a file suffix
        self._said: set[str] = set()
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

    def start_from_plan(self, held: np.ndarray, ranks: int, layer_ids: Sequence[int]) -> None:
        """Answer with the settings' plan until the model whose map is `held` has moved there."""
        if self.settings.start and self._plans:
            from moe_placement._engines.starting_plan import StartingPlan

            self._start = StartingPlan(self.settings.start, held, ranks, layer_ids)
            stay = "and stays on it" if self.settings.fixed else "and goes on from there"
            self._logger.info("moe_placement starts from %s, %s", self.settings.start, stay)

    def prepare(self) -> None:
        """Compile the planner now, at start-up, if this rank will need it."""
        self._is_prepared = True
        try:
            if self._plans:
                from moe_placement._engines.planning import compile_planner

                compile_planner()
        except Exception:
            self._logger.exception("moe_placement could not load its planner")

    def with_hardware(self, facts: ModelFacts, device: torch.device, hosts: int) -> ModelFacts:
        """Every rank calls this at start-up. Ranks that choose replicas get the first one's GPU.

        `hosts` is the number that the engine has spread this stage's ranks over.
        """
        name, nodes = gpu_name(device), hosts
        if self.ranks is not None:
            domain = nvlink_domain(device) if hosts > 1 else ""
            if everyone := self.ranks.compare(
                [name, domain], START_UP_SECONDS * (self.settings.chooses or bool(domain))
            ):
                names, domains = zip(*everyone, strict=True)
                name, nodes = names[0], (all(domains) and count_nodes(domains)) or hosts
        gpu = hardware.gpu_called(name)
        if name and gpu is None and not self.settings.seconds_per_token:
            usual = hardware.GPUS[hardware.DEFAULT_GPU].name
            self.warn_once(
                f"it does not know the {name}, and prices it as an {usual}. "
                f"{PREFIX}_SECONDS_PER_TOKEN and the like would correct that"
            )
        return facts._replace(gpu=gpu, nodes=nodes)

    def require_everyone(self, patience: float) -> None:
        if self.ranks is not None:
            self.ranks.require_everyone(patience)

    def warn_once(self, message: str) -> None:
        if self._writes and message not in self._said:
            self._said.add(message)
            self._logger.warning("moe_placement: %s", message)

    def new_chooser(
        self, held: np.ndarray, ranks: int, device: torch.device, facts: Callable[[], ModelFacts]
    ) -> ReplicaChooser | None:
        """For a model whose map is `held` [layers, slots], if it is to choose replicas.

        Every rank calls this at start-up. Unlike a failed plan, a failure here stops the server:
        a rank that chose differently from the others would give wrong answers.
        """
        if not self.settings.chooses:
            return None
        if self.ranks is None:
            self.warn_once("with ranks that come and go, the engine's choice of replicas stays")
            return None
        if held.max() + 1 == held.shape[1]:
            self.warn_once("there are no redundant experts, and so no replicas to choose between")
            return None
        from moe_placement._engines.choosing import ReplicaChooser

        self.require_everyone(START_UP_SECONDS)
        slots, rank = held.reshape(len(held), ranks, -1), self.ranks.index % ranks
        return ReplicaChooser(held, ranks, rank, lambda: facts().rule(self.settings, slots), device)

    def steps(
        self, counts: np.ndarray, weight: float, senders: int, chooser: ReplicaChooser | None
    ) -> Steps:
        """As they were served. Every rank calls this, so that `chooser` learns the hot experts."""
        if chooser is None:
            return Steps(counts, weight, senders)
        if counts.any():
            chooser.learn((counts // self._facts_of(counts[0]).times_counted).sum(0))
        is_routed = counts.any((0, 2))
        missed = int((is_routed & ~np.array(chooser.has_chosen)).sum())
        if missed:
            self.warn_once(
                f"{missed} of {is_routed.sum()} MoE layers are routed by a path that cannot be "
                "hooked, so the engine's choice of replicas stays there"
            )
        return Steps(counts, weight, senders, are_chosen=bool(2 * missed < is_routed.sum()))

    def answer(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        engines_own: Callable[[], np.ndarray],
        device: torch.device | str = "cpu",
        steps: Steps | None = None,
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
                self._surviving(lambda: self._try_beside(loads, current, theirs, layout, steps))
            return theirs

        slots = self._start.next_map(current, layout) if self._start else None
        if slots is None and self._plans and self._has_loaded():
            slots = self._surviving(lambda: self.rebalance(loads, current, layout, steps))
        if slots is None:  # a map that is missing or being resized cannot stay as it is
            slots = (
                current.copy()
                if current is not None and layout.is_filled_by(current)
                else engines_own()
            )
        return slots if self.ranks is None else self.ranks.share(slots, device)

    def rebalance(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        steps: Steps | None = None,
    ) -> np.ndarray:
        """Our next map [layers, slots] for `loads` [layers, experts].

        `current` is the engine's map, or None if no weights are loaded yet. It is trusted over any
        earlier answer.
        """
        from moe_placement._engines.planning import map_before_loading

        layout = self._facts_of(loads).corrected(layout)
        if current is None:
            return map_before_loading(loads, layout)
        model, start = self._find(current, loads.shape[1], layout)
        model.controller.placement = start
        if loads.any():  # start-up calls pass none
            self._step(model, loads, current, layout, steps)
            copies = model.controller.placement.copies_from(start).sum()
            self._logger.info("moe_placement copies %d of %d slots", copies, start.slots.size)
        model.note(model.asked, model.controller.placement.slots.reshape(len(loads), -1))
        return model.answered.copy()

    def _try_beside(
        self,
        loads: np.ndarray,
        current: np.ndarray,
        theirs: np.ndarray,
        layout: Layout,
        steps: Steps | None,
    ) -> None:
        """Go on from the placement that we would have had, while the engine moves to `theirs`."""
        from moe_placement.records.run_totals import trial_advice

        if not self._has_loaded():
            return
        layout = self._facts_of(loads).corrected(layout)
        model, _ = self._find(current, loads.shape[1], layout)
        model.note(model.asked, theirs)
        if not loads.any() or not layout.is_filled_by(current):
            return
        self._step(model, loads, current, layout, steps)
        records = self._records[layout.shape_of(*loads.shape)][2]
        totals = records.totals()
        self._logger.info(
            "moe_placement trial, so far: it would have made %d copies for an imbalance of %.3f, "
            "where %s made %d for %.3f. By the model: %s %s",
            *(totals[name] for name in ("copies", "imbalance")),
            self._engine,
            *(totals[name] for name in ("engine_copies", "engine_imbalance")),
            records.verdict(),
            trial_advice(totals, records.run).strip(),
        )

    def _find(self, current: np.ndarray, experts: int, layout: Layout) -> tuple[Model, Placement]:
        from moe_placement._engines.planning import Models

        self._models = self._models or Models(self.settings.max_copies)
        return self._models.find(current, experts, layout)

    def _step(
        self,
        model: Model,
        loads: np.ndarray,
        current: np.ndarray,
        layout: Layout,
        steps: Steps | None,
    ) -> None:
        from moe_placement._engines.planning import EngineWindow

        facts, settings, controller = self._facts_of(loads), self.settings, model.controller
        loads, facts = loads / facts.times_counted, facts._replace(nodes=layout.nodes)
        if steps is not None:
            facts = facts.during(steps)
            counts = steps.counts[steps.counts.any((1, 2))] // facts.times_counted
            steps = steps._replace(counts=counts) if counts.any() else None
        unchosen = Split.NEAREST if facts.is_nearest else Split.EVEN
        window = EngineWindow(
            checked_loads(loads, loads.shape),
            max(facts.passes, 1),
            steps,
            facts.top_k,
            unchosen,
            facts.interval_per_window,
        )
        controller.router = facts.router(loads.shape[1])
        cost_for = functools.partial(facts.cost, settings, loads, layout.ranks)
        controller.cost = cost_for(layout.slots // layout.ranks)
        if self._writes and (settings.log or settings.trace or settings.trial):
            records = self._records_for(controller.placement, layout, facts, steps)
            records.add(window, controller, current, cost_for)
        if not settings.fixed:
            controller.close_window(window.passes(controller.split_rule()).traffic(controller.cost))

    def _records_for(
        self, first: Placement, layout: Layout, facts: ModelFacts, steps: Steps | None
    ) -> EngineRecords:
        from moe_placement._engines.records import EngineRecords
        from moe_placement._engines.trial import Alternatives

        shape, settings = layout.shape_of(first.num_layers, first.num_experts), self.settings
        if known := self._records.get(shape):
            if known[0] == layout:
                return known[2]
            known[2].close()  # a log is of one layout, so a resize begins another
        suffix = known[1] if known else self._unused_suffix(shape)
        log, trace = (
            path and str(Path(path).with_stem(Path(path).stem + self._file_suffix + suffix))
            for path in (settings.log, settings.trace)
        )
        alternatives = Alternatives(first, layout, settings.max_copies) if settings.trial else None
        senders = steps.senders if steps else 1
        records = EngineRecords(self._engine, facts, first, log, trace, alternatives, senders)
        self._records[shape] = layout, suffix, records
        return records

    def _unused_suffix(self, shape: Shape) -> str:
        """The largest model is the target, and the others are its drafts."""
        used = [suffix for _, suffix, _ in self._records.values()]
        first = any(sizes > shape[:2] for sizes in self._facts)
        suffixes = ["", ".draft", *(f".draft{n + 2}" for n in range(len(used)))][first:]
        return next(suffix for suffix in suffixes if suffix not in used)

    def _facts_of(self, loads: np.ndarray) -> ModelFacts:
        return self._facts.get((len(loads), loads.shape[1]), ModelFacts())

    def _surviving(self, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Exception as error:
            self._logger.exception("moe_placement failed; serving goes on without its plan")
            for _, _, records in self._records.values():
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
