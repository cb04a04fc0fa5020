"""An engine's run log and trace. An engine gives counts and no times, so every time is modelled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from moe_placement._engines.facts import ModelFacts
from moe_placement._engines.pricing import EngineWindow
from moe_placement._engines.trial import Alternatives
from moe_placement.controller import Controller
from moe_placement.cost import CostModel, Links
from moe_placement.formats.run_log import EngineFigures, RunInfo
from moe_placement.placement import Placement, held_in
from moe_placement.records.load_window import LoadWindow
from moe_placement.records.recorder import Recorder


class EngineRecords:
    """One model's. A window is the stretch between two rebalances."""

    def __init__(
        self,
        engine: str,
        facts: ModelFacts,
        first: Placement,
        log: str | None,
        trace: str | None,
        alternatives: Alternatives | None,
    ) -> None:
        """Only a trial has `alternatives`."""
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
        }
        if alternatives:
            run["redundant_bytes"] = alternatives.spare_slots_per_rank * facts.expert_bytes
        self.run, self._facts, self._alternatives, self._first = run, facts, alternatives, first
        self._window = LoadWindow(first, CostModel(1, 1))
        self._recorder = Recorder(run, log, trace, None, expects_silence=True)
        self._engine_slots: np.ndarray | None = None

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
        window, counts = self._window, np.rint(served.loads).astype(np.int64)
        held, node = controller.placement, controller.ranks_per_node
        window.cost = cost = controller.cost
        copies = held.copies_from(window.placement)
        copied_bytes = int(copies.sum()) * self._facts.expert_bytes
        seconds = controller.seconds_to_move(window.placement.slots)
        window.add_move(held, copies, copied_bytes, seconds, seconds, False)
        window.add_pass("modelled", served.passes)
        window.add_counts(counts, counts, held)
        window.add_seconds(*(served.seconds(each.slots, cost) for each in (held, self._first)))
        record = window.record(self._recorder.errors.take())
        if self._alternatives:
            record["engine"] = figures = self._engine_figures(served, engine_map, cost, node)
            if served.steps:
                both = self._alternatives.seconds(served, cost_for)
                figures["choosing_seconds"], figures["bare_seconds"] = both
                figures["compared_seconds"] = figures["seconds"] + figures["copy_seconds"]
        self._recorder.add(record)
        self._recorder.write(record, counts, held, last=False)
        window.next_window()

    def totals(self) -> dict[str, float]:
        return self._recorder.totals.as_dict()

    def note_error(self, message: str) -> None:
        self._recorder.errors.report(message, aloud=False)

    def close(self) -> None:
        self._recorder.close()

    def _engine_figures(
        self, served: EngineWindow, engine_map: np.ndarray, cost: CostModel, node: int | None
    ) -> EngineFigures:
        """From the map as it is, since an engine may put an expert twice on a rank."""
        slots = engine_map.reshape(self._window.placement.slots.shape)
        before = slots if self._engine_slots is None else self._engine_slots
        self._engine_slots = slots.copy()
        ordered = np.sort(slots)
        is_first = np.diff(ordered, prepend=-1) > 0
        arrives, loads = is_first & ~held_in(ordered, before), served.loads
        copies = np.column_stack([np.argwhere(arrives)[:, :2], ordered[arrives]])
        replicas = np.stack([np.bincount(row, minlength=loads.shape[1]) for row in engine_map])
        tokens = np.take_along_axis(loads / replicas, engine_map, 1).reshape(slots.shape)
        peak, mean = tokens.sum(2).max(1), tokens.sum(2).mean(1)
        return {
            "copies": len(copies),
            "copy_seconds": Links.of(cost, before, copies, node).seconds(cost),
            "seconds": float(served.seconds(slots, cost).sum()),
            "imbalance": float(
                np.divide(peak, mean, out=np.ones_like(peak), where=mean > 0).mean()
            ),
        }
