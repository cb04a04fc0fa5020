"""Answering an engine's call for a map, so that no failure of ours can take its server down."""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from moe_placement._engines import metric_files
from moe_placement._engines.agreement import Agreement
from moe_placement._engines.facts import Layout, ModelFacts, Shape, gpu_name
from moe_placement._engines.ranks import EngineRanks
from moe_placement._engines.settings import PREFIX, EngineSettings
from moe_placement._engines.steps import Steps
from moe_placement._support.nodes import count_nodes, nvlink_domain
from moe_placement.timing import hardware

if TYPE_CHECKING:
    from moe_placement._engines.choosing import ReplicaChooser
    from moe_placement._engines.outputs import EngineOutputs
    from moe_placement._engines.planning import EngineWindow, Model, Models
    from moe_placement._engines.starting_plan import StartingPlan

# A copy of the balancer loads the compiled planner from disk as it is unpickled. Should it have to
# compile instead, a call waits this many seconds and then leaves the map as it is.
_LOADING_PATIENCE = 10.0
# How long a rank waits for the others to show that they have the plugin. They may still be loading.
START_UP_SECONDS = 600.0


class EngineBalancer:
    """Once it has joined its `ranks`, the first of them plans and writes files.

    Attributes:
        is_elastic: whether ranks may come and go. Set it before joining them.
    """

    def __init__(self, logger_name: str, engine: str = "engine") -> None:
        self.settings, self._engine = EngineSettings.from_environment(), engine
        self._logger = logging.getLogger(logger_name)
        self.ranks: EngineRanks | None = None
        self.agreement: Agreement | None = None
        self.is_elastic = self._is_alone = self._is_prepared = False
        self._writes, self._file_suffix = True, ""
        self._facts: dict[tuple[int, int], ModelFacts] = {}
        self._models: Models | None = None
        self._start: StartingPlan | None = None
        self._outputs: EngineOutputs | None = None
        self._said: set[str] = set()
        self._loading: threading.Thread | None = None

    def describe(self, layers: int, experts: int, facts: ModelFacts) -> None:
        self._facts[layers, experts] = facts

    def facts_of(self, layers: int, experts: int) -> ModelFacts:
        return self._facts.get((layers, experts), ModelFacts())

    def join(self, members: list[int], own: int, store: Any) -> None:
        """Introduce this rank to the others. Call it again whenever they may have changed."""
        if self.ranks and self.ranks.members == members and self.ranks.store is store:
            return
        is_first = self.ranks is None
        self.ranks = EngineRanks(members, own, store, self.settings.shared())
        self.agreement = Agreement(store, self.ranks.leads, self._logger)
        self._writes = self.ranks.leads
        if is_first:
            self._file_suffix = f".rank{members[0]}" * (members[0] > 0)

    def plan_alone(self, writes: bool) -> None:
        """For ranks that have no store. Each plans from one window alone, so a missed call leaves
        no trace."""
        self._is_alone, self._writes = True, writes

    def start_from_plan(self, held: np.ndarray, ranks: int, layer_ids: Sequence[int]) -> None:
        """Answer with the settings' plan until the model whose map is `held` has moved there."""
        if self.settings.start and self._plans:
            from moe_placement._engines.starting_plan import StartingPlan

            self._start = StartingPlan(self.settings.start, held, ranks, layer_ids)
            stay = "and stays on it" if self.settings.fixed else "and goes on from there"
            self._logger.info("moe_placement starts from %s, %s", self.settings.start, stay)

    def prepare(self) -> None:
        """Compile the planner now, at start-up, if this rank will need it."""
        self._is_prepared = self._plans or self.is_elastic  # any survivor may have to lead
        try:
            if self._is_prepared:
                from moe_placement._engines.planning import compile_planner

                compile_planner()
        except Exception:
            self._logger.exception("moe_placement could not load its planner")

    def show_metrics(self, held: np.ndarray, ranks: int) -> None:
        """Have those of a described model, whose map is `held`, exist from start-up."""
        if self._writes and metric_files.folder():
            self._note_outcome((len(held), int(held.max()) + 1, held.shape[1] // ranks))

    def say_what_it_does(self, facts: ModelFacts, held: np.ndarray, ranks: int) -> None:
        """At start-up, for the model whose map is `held` [layers, slots]."""
        if not self._writes:
            return
        if held.shape[1] // ranks > held.max() + 1:
            self.warn_once(
                "a rank has more slots than there are experts, so the engine's policy stays"
            )
            return
        role = f"on trial beside {self._engine}'s policy" if self.settings.trial else "planning"
        prices = facts.describe_prices(self.settings)
        self._logger.info("moe_placement is %s for %d ranks, %s", role, ranks, prices)

    def with_hardware(self, facts: ModelFacts, device: torch.device, hosts: int) -> ModelFacts:
        """Every rank calls this at start-up. Ranks that choose replicas get the first one's GPU.

        `hosts` is the number that the engine has spread this stage's ranks over.
        """
        name, nodes = gpu_name(device), hosts
        if self.ranks is not None:
            domain = nvlink_domain(device) if hosts > 1 else ""
            if everyone := self.ranks.compare(
                [name, domain], START_UP_SECONDS * (self._chooses or bool(domain))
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
        if self.ranks is None or not self._chooses:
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
            chooser.learn((counts // self.facts_of(*counts.shape[1:]).times_counted).sum(0))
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
        steps: Steps | None = None,
        elsewhere: Callable[[], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The map [layers, slots] that all ranks will act on. `propose` explains the arguments."""
        propose = functools.partial(
            self.propose, loads, current, layout, engines_own, steps, elsewhere
        )
        if self.agreement is None:
            return propose()
        question = [loads, np.array(layout[:2]), *([] if current is None else [current])]
        fallback = functools.partial(self._fallback, loads, current, layout, engines_own)
        return self.agreement.on(question, propose, fallback)

    def propose(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        engines_own: Callable[[], np.ndarray],
        steps: Steps | None = None,
        elsewhere: Callable[[], np.ndarray] | None = None,
    ) -> np.ndarray:
        """This rank's map, whatever fails. `rebalance` explains most of the arguments.

        `engines_own` runs the engine's own policy. `elsewhere` has a copy of this balancer propose.
        """
        if not layout.fits(loads.shape[1]):
            return engines_own()
        theirs = engines_own() if self.settings.trial and not elsewhere else None
        try:
            if elsewhere:
                return elsewhere()
            slots = self._start.next_map(current, layout) if self._start else None
            if slots is None and self._has_loaded():
                slots = self.rebalance(loads, current, layout, steps, theirs)
            self._note_outcome(layout.shape_of(*loads.shape))
        except Exception as error:
            self._logger.exception("moe_placement failed; serving goes on without its plan")
            self._note_outcome(layout.shape_of(*loads.shape), error)
            slots = None
        slots = slots if theirs is None else theirs
        return self._fallback(loads, current, layout, engines_own) if slots is None else slots

    def rebalance(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        steps: Steps | None = None,
        theirs: np.ndarray | None = None,
    ) -> np.ndarray:
        """Our next map [layers, slots] for `loads` [layers, experts].

        `current` is the engine's map, or None if no weights are loaded yet. It is trusted over any
        earlier answer. But in a trial the engine moves to `theirs`, and we go on from the placement
        that we would have had.
        """
        from moe_placement._engines import planning

        facts = self.facts_of(*loads.shape)
        layout = facts.corrected(layout)
        if current is None:
            return planning.map_before_loading(loads, layout)
        if self._models is None or self._is_alone:
            self._models = planning.Models(self.settings.max_copies)
        model = self._models.find(current, loads, layout)
        facts = (facts.during(steps) if steps else facts)._replace(nodes=layout.nodes)
        window = planning.EngineWindow.of(loads, steps, facts)
        model.controller.router = facts.router(loads.shape[1])
        if model.layout != layout:
            self._resize(model, current, layout, window, facts)
        else:
            if theirs is None:
                model.controller.placement = planning.nearest_placement(
                    current, layout, loads.shape[1]
                )
            if loads.any():  # start-up calls pass none
                self._step(model, current, layout, window, facts)
        ours = model.controller.placement.slots.reshape(len(loads), -1)
        model.loads = window.loads if loads.any() else model.loads
        model.note(model.asked, ours if theirs is None else theirs)
        return ours.copy()

    def _resize(
        self,
        model: Model,
        current: np.ndarray,
        layout: Layout,
        window: EngineWindow,
        facts: ModelFacts,
    ) -> None:
        cost = facts.cost(self.settings, np.maximum(window.loads, 1), layout.ranks, layout.width)
        copies = model.resize(current, layout, window, cost)
        self._logger.info(
            "moe_placement %s %d of %d slots for %d ranks",
            "would copy" if self.settings.trial else "copies",
            *(copies.sum(), len(copies) * layout.slots, layout.ranks),
        )
        shape = layout.shape_of(*window.loads.shape)
        if self._writes and (metrics := self._opened_outputs().metrics(shape)):
            metrics.add_copies(copies.tolist(), facts.expert_bytes)

    def _step(
        self,
        model: Model,
        current: np.ndarray,
        layout: Layout,
        window: EngineWindow,
        facts: ModelFacts,
    ) -> None:
        controller, start, records = model.controller, model.controller.placement, None
        cost_for = functools.partial(facts.cost, self.settings, window.loads, layout.ranks)
        controller.cost = cost_for(layout.width)
        if self._writes:
            senders = window.steps.senders if window.steps else 1
            records = self._opened_outputs().records(start, layout, facts, senders)
        if records:
            records.add(window, controller, current, cost_for)
        if not self.settings.fixed:
            controller.close_window(window.passes(controller.split_rule()).traffic(controller.cost))
        if not self.settings.trial:
            copies = controller.placement.copies_from(start).sum()
            self._logger.info("moe_placement copies %d of %d slots", copies, start.slots.size)
        elif records:
            self._logger.info("moe_placement trial, so far: %s", records.trial_so_far())

    def _fallback(
        self,
        loads: np.ndarray,
        current: np.ndarray | None,
        layout: Layout,
        engines_own: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """A map that is missing or being resized cannot stay as it is."""
        if (
            current is None
            or self.settings.trial
            or not layout.is_filled_by(current, loads.shape[1])
        ):
            return engines_own()
        return current.copy()

    @property
    def _plans(self) -> bool:
        return self.ranks is None or self.ranks.leads

    @property
    def _chooses(self) -> bool:
        return self.settings.chooses and not self.is_elastic

    def _note_outcome(self, shape: Shape, error: Exception | None = None) -> None:
        """Of a rebalance, for the status and the count of errors."""
        message = f"the policy failed ({type(error).__name__}: {error})" if error else None
        try:
            if self._writes:
                self._opened_outputs().note_outcome(shape, message)
        except Exception:
            self._logger.exception("moe_placement could not write its metrics")

    def _opened_outputs(self) -> EngineOutputs:
        from moe_placement._engines.outputs import EngineOutputs

        if self._outputs is None:
            self._outputs = EngineOutputs(
                self._engine, self.settings, self._facts, self._file_suffix
            )
        return self._outputs

    def _has_loaded(self) -> bool:
        if self._loading is not None:
            self._loading.join(None if self._is_alone else _LOADING_PATIENCE)
        return self._loading is None or not self._loading.is_alive()

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process can reach neither the ranks nor the open files."""
        return vars(self) | dict.fromkeys(("ranks", "agreement", "_loading", "_outputs"))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._is_prepared:
            self._loading = threading.Thread(target=self.prepare, daemon=True)
            self._loading.start()
