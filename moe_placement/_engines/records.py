"""An engine's run log and trace. An engine gives counts and no times, so every time is modelled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from moe_placement._engines.facts import ModelFacts
from moe_placement._engines.planning import EngineWindow
from moe_placement._engines.trial import Alternatives
from moe_placement.controller import Controller
from moe_placement.cost import EXCHANGES, CostModel
from moe_placement.formats.recording import Recording, checked_recording
from moe_placement.formats.run_log import EngineFigures, RunInfo
from moe_placement.offline.gain.logged import LoggedRun
from moe_placement.placement import Placement, even_shares
from moe_placement.planning.loop import Served, Servings
from moe_placement.records.load_window import LoadWindow
from moe_placement.records.metrics import Metrics
from moe_placement.records.recorder import Recorder
from moe_placement.records.run_totals import trial_advice

# Pricing all of a window's steps would take longer than planning, which SGLang waits for.
_STEPS_FOR_METRICS = 8


class EngineRecords:
    """One model's. A window is the stretch between two rebalances."""

    def __init__(
        self,
        engine: str,
        facts: ModelFacts,
        first: Placement,
        log: str | None,
        trace: str | None,
        metrics: Metrics | None,
        alternatives: Alternatives | None,
        senders: int,
    ) -> None:
        """Only a trial has `alternatives`. `senders` ranks each route a part of a batch."""
        layer_ids = list(facts.layer_ids or range(first.num_layers))
        run: RunInfo = {
            "policy": "guarded",
            "interval": round(max(facts.passes, 1) * facts.interval_per_window),
            "devices": engine,
            "layer_names": [f"layer {number}" for number in layer_ids],
            "layer_ids": layer_ids,
            "experts": first.num_experts,
            "slots": first.slots.tolist(),
            "model": facts.name,
            "recording": _recording(facts, first.num_ranks, senders),
        }
        if alternatives:
            run["redundant_bytes"] = alternatives.spare_slots_per_rank * facts.expert_bytes
        self.run, self._facts, self._alternatives, self._first = run, facts, alternatives, first
        self._window = LoadWindow(first, CostModel(1, 1))
        self._recorder = Recorder(run, log, trace, metrics, expects_silence=True)
        self.errors = self._recorder.errors
        self._is_for_metrics_alone = not (log or trace or alternatives)
        self._ours, self._unmoved, self._engines = Servings(first.slots), Servings(), Servings()

    def add(
        self,
        served: EngineWindow,
        controller: Controller,
        engine_map: np.ndarray,
        cost_for: Callable[[int], CostModel],
    ) -> None:
        """Add a window on the `controller`'s placement, and the copies that led to that.

        In a trial it is the placement that we would have had, and `engine_map` [layers, slots]
        served. `cost_for` gives the prices for a number of slots on a rank.
        """
        if (steps := served.steps) and self._is_for_metrics_alone:
            few = steps.counts[:: -(-len(steps.counts) // _STEPS_FOR_METRICS)]
            weight = steps.weight * len(steps.counts) / len(few)
            served = served._replace(steps=steps._replace(counts=few, weight=weight))
        window, counts = self._window, np.rint(served.loads).astype(np.int64)
        held, rule = controller.placement, controller.split_rule()
        window.cost, passes = rule.cost, served.passes(rule)
        ours = self._ours.serve(passes, held.slots, rule)
        unmoved = self._unmoved.serve(passes, self._first.slots, rule)
        copied_bytes = int(ours.copies.sum()) * self._facts.expert_bytes
        window.add_move(
            held, ours.copies, copied_bytes, ours.copy_seconds, ours.copy_seconds, False
        )
        window.add_pass("modelled", passes.number)
        window.add_counts(counts, counts, held)
        window.add_seconds(ours.price.seconds.sum(1), unmoved.price.seconds.sum(1))
        if served.steps and served.top_k:
            window.add_sizes(served.steps.counts, controller.router.top_k, served.steps.weight)
        record = window.record(self.errors.take())
        record["steps"] = round(served.number * served.stands_for)
        if self._alternatives:
            slots = engine_map.reshape(held.slots.shape).copy()  # it may repeat an expert on a rank
            theirs = self._engines.serve(passes, slots, rule)
            record["engine"] = figures = _engine_figures(theirs, even_shares(slots, served.loads))
            if served.steps:
                both = self._alternatives.seconds(served, cost_for, controller.router)
                figures["choosing_seconds"], figures["bare_seconds"] = both
                figures["compared_seconds"] = theirs.seconds
        self._recorder.add(record)
        self._recorder.write(record, counts, held, last=False)
        window.next_window()

    def trial_so_far(self) -> str:
        """With the verdict that `report` would give now."""
        so_far, totals = self._recorder.so_far, self._recorder.totals.as_dict()
        verdict = LoggedRun(self.run, totals, so_far.recording(), so_far.steps).verdict()
        return (
            f"it would have made {totals['copies']} copies for an imbalance of "
            f"{totals['imbalance']:.3f}, where {self.run['devices']} made "
            f"{totals['engine_copies']} for {totals['engine_imbalance']:.3f}. "
            f"By the model: {verdict} {trial_advice(totals, self.run).strip()}"
        )

    def close(self) -> None:
        self._recorder.close()


def _recording(facts: ModelFacts, ranks: int, senders: int) -> Recording:
    known = {
        "config": facts.config,
        "expert_parameters": facts.expert_parameters,
        "expert_bytes": facts.expert_bytes,
        "ranks": ranks,
        "nodes": facts.nodes,
        "gpu": facts.gpu and facts.gpu.name,
        "exchange": facts.exchange in EXCHANGES and facts.exchange,
        "is_data_parallel": senders > 1,
    }
    return checked_recording({name: value for name, value in known.items() if value})


def _engine_figures(served: Served, slot_tokens: np.ndarray) -> EngineFigures:
    peak, mean = slot_tokens.sum(2).max(1), slot_tokens.sum(2).mean(1)
    return {
        "copies": int(served.copies.sum()),
        "copy_seconds": served.copy_seconds,
        "seconds": float(served.price.seconds.sum()),
        "imbalance": float(np.divide(peak, mean, out=np.ones_like(peak), where=mean > 0).mean()),
    }
