"""Each model's run log, trace and metrics, on the rank that plans."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from moe_placement._engines import metric_files
from moe_placement._engines.facts import Layout, ModelFacts, Shape
from moe_placement._engines.records import EngineRecords
from moe_placement._engines.settings import EngineSettings
from moe_placement._engines.trial import Alternatives
from moe_placement.placement import Placement
from moe_placement.records.metrics import Metrics
from moe_placement.records.status import State


@dataclass
class _OfModel:
    suffix: str  # of its files' names
    metrics: Metrics | None
    layout: Layout | None = None
    records: EngineRecords | None = None


class EngineOutputs:
    """A model is known by its Shape."""

    def __init__(
        self,
        engine: str,
        settings: EngineSettings,
        facts: dict[tuple[int, int], ModelFacts],
        suffix: str,
    ) -> None:
        """`facts` may grow later. `suffix` tells this pipeline stage's files from the others'."""
        self._engine, self._settings, self._facts, self._suffix = engine, settings, facts, suffix
        self._models: dict[Shape, _OfModel] = {}

    def metrics(self, shape: Shape) -> Metrics | None:
        """If the engine serves any."""
        return self._of(shape).metrics

    def records(
        self, first: Placement, layout: Layout, facts: ModelFacts, senders: int
    ) -> EngineRecords | None:
        """None if nobody would read them. A log is of one layout, so a resize begins another."""
        model = self._of(layout.shape_of(first.num_layers, first.num_experts))
        settings = self._settings
        is_wanted = settings.log or settings.trace or settings.trial or model.metrics
        if model.layout == layout or not is_wanted:
            return model.records
        if model.records:
            model.records.close()
        log, trace = (
            path and str(Path(path).with_stem(Path(path).stem + model.suffix))
            for path in (settings.log, settings.trace)
        )
        alternatives = Alternatives(first, layout, settings.max_copies) if settings.trial else None
        model.layout, model.records = (
            layout,
            EngineRecords(
                self._engine, facts, first, log, trace, model.metrics, alternatives, senders
            ),
        )
        return model.records

    def note_outcome(self, shape: Shape, error: str | None) -> None:
        """Of a rebalance. The status stays until the next one."""
        model = self._of(shape)
        if error and model.records:
            model.records.errors.report(error, aloud=False)
        elif error and model.metrics:
            model.metrics.count_error()
        if model.metrics:
            has_failed = error or (model.records and model.records.errors.recent)
            _show(model.metrics, "degraded" if has_failed else "serving")

    def _of(self, shape: Shape) -> _OfModel:
        if shape not in self._models:
            facts, suffix = self._facts.get(shape[:2], ModelFacts()), self._unused(shape[:2])
            self._models[shape] = model = _OfModel(suffix, None)
            if folder := metric_files.folder():
                series = metric_files.InFiles(folder, (facts.name or self._engine) + suffix)
                model.metrics = Metrics(series, list(facts.layer_ids or range(shape[0])))
                _show(model.metrics, "serving")
        return self._models[shape]

    def _unused(self, sizes: tuple[int, int]) -> str:
        """A suffix. The largest model is the target, and the others are its drafts."""
        used = [model.suffix for model in self._models.values()]
        first = any(other > sizes for other in self._facts)
        names = ["", ".draft", *(f".draft{n + 2}" for n in range(len(used)))][first:]
        return next(self._suffix + name for name in names if self._suffix + name not in used)


def _show(metrics: Metrics, state: State) -> None:
    for name in get_args(State):
        metrics.series.set("status", (name,), name == state)
