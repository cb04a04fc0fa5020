"""An engine's run log and trace. An engine gives counts and no times, so every time is modelled."""

from __future__ import annotations

import numpy as np

from moe_placement._engines.facts import ModelFacts
from moe_placement.cost import CostModel, move_seconds, seconds_of_slots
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
        is_trial: bool,
    ) -> None:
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
        self._facts, self._is_trial, self._first = facts, is_trial, first
        self._window = LoadWindow(first, CostModel(1, 1))
        self._recorder = Recorder(run, log, trace, None, expects_silence=True)
        self._engine_slots: np.ndarray | None = None

    def add(
        self, loads: np.ndarray, served_on: Placement, engine_map: np.ndarray, cost: CostModel
    ) -> None:
        """Add `loads` [layers, experts], and the copies that led to the placement under them.

        In a trial that is the one we would have had, and `engine_map` [layers, slots] served.
        """
        window, counts = self._window, np.rint(loads).astype(np.int64)
        window.cost = cost
        copies = served_on.copies_from(window.placement)
        total = int(copies.sum())
        copied_bytes = total * self._facts.expert_bytes
        seconds = move_seconds(cost, window.placement.slots, served_on.slots)
        window.add_move(served_on, copies, copied_bytes, seconds, seconds, False)
        window.add_pass("modelled", max(self._facts.passes, 1))
        window.add_counts(counts, counts, served_on)
        both = (served_on, self._first)
        window.add_seconds(*(cost.rank_seconds(x, counts, window.passes).max(1) for x in both))
        record = window.record(self._recorder.errors.take())
        if self._is_trial:
            record["engine"] = self._engine_figures(counts, engine_map, cost)
        self._recorder.add(record)
        self._recorder.write(record, counts, served_on, last=False)
        window.next_window()

    def totals(self) -> dict[str, float]:
        return self._recorder.totals.as_dict()

    def note_error(self, message: str) -> None:
        self._recorder.errors.report(message, aloud=False)

    def close(self) -> None:
        self._recorder.close()

    def _engine_figures(
        self, loads: np.ndarray, engine_map: np.ndarray, cost: CostModel
    ) -> EngineFigures:
        """From the map as it is, since an engine may put an expert twice on a rank."""
        slots = engine_map.reshape(self._window.placement.slots.shape)
        before = slots if self._engine_slots is None else self._engine_slots
        self._engine_slots = slots.copy()
        ordered = np.sort(slots)
        is_first = np.diff(ordered, prepend=-1) > 0
        copies = int((is_first & ~held_in(ordered, before)).sum())
        replicas = np.stack([np.bincount(row, minlength=loads.shape[1]) for row in engine_map])
        tokens = np.take_along_axis(loads / replicas, engine_map, 1).reshape(slots.shape)
        peak, mean = tokens.sum(2).max(1), tokens.sum(2).mean(1)
        return {
            "copies": copies,
            "copy_seconds": copies * cost.seconds_per_copy,
            "seconds": float(seconds_of_slots(cost, tokens, self._window.passes).max(1).sum()),
            "imbalance": float(
                np.divide(peak, mean, out=np.ones_like(peak), where=mean > 0).mean()
            ),
        }
