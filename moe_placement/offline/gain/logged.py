"""The rows that a run has priced itself, pass by pass. They are surer than a replay."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from moe_placement.formats.model_config import ModelConfig, recorded_model
from moe_placement.formats.recording import Recording
from moe_placement.formats.run_log import RunInfo
from moe_placement.offline.batches import prefill_from, sizes_like, usual_top_k
from moe_placement.offline.gain import words
from moe_placement.offline.gain.answer import Answer
from moe_placement.offline.gain.scores import Played, Scores
from moe_placement.timing import hardware
from moe_placement.timing.step import USUAL_CONTEXT, StepModel


class LoggedRun(NamedTuple):
    """A run so far, from its log or live. It has made a pass."""

    run: RunInfo
    totals: dict[str, Any]
    recording: Recording
    steps: float  # that the totals' seconds are for

    @property
    def is_a_trial(self) -> bool:
        return "engine_copies" in self.totals

    @property
    def model(self) -> ModelConfig | None:
        return recorded_model(self.recording, self.run["layer_ids"], self.run["experts"])

    @property
    def top_k(self) -> int:
        return self.recording.get("top_k") or usual_top_k(self.run["experts"])

    @property
    def sizes(self) -> list[int]:
        choices = self.totals["tokens"] / len(self.run["layer_ids"]) / self.totals["passes"]
        mean = [[max(1, round(choices / self.top_k)), 1]]
        return sizes_like(self.recording.get("batch_sizes") or mean)

    @property
    def labels(self) -> dict[str, str]:
        if self.is_a_trial:
            return {"now": f"with {self.run['devices']}'s own EPLB"}
        return {"now": "had nothing moved", "live": "ours, as it served"}

    def step(self, context: int = USUAL_CONTEXT) -> StepModel:
        """A GPU's rates give the rest of a step only where they gave the experts' prices too."""
        recording, model, ranks = self.recording, self.model, len(self.run["slots"][0])
        return StepModel(
            model.trunk if model and "cost" not in recording else None,
            hardware.gpu_called(recording.get("gpu", "")) or hardware.GPUS[hardware.DEFAULT_GPU],
            ranks,
            prefill_from(self.sizes, ranks),
            context,
            bool(recording.get("is_data_parallel")),
            measured_seconds=recording.get("other_seconds", 0.0),
        )

    def corrected(self, scores: Scores) -> Scores:
        """`scores`, whose "now" is the run's first placement, with the run's own rows.

        The others are scaled so that they agree with the run about that placement.
        """
        totals, first = self.totals, scores.rows["now"]
        share = float(scores.weights.sum()) / self.steps  # of the run, that these passes are
        scale = share * totals["unmoved_seconds"] / scores.moe_seconds(first)
        rows = {name: row.scaled(scale) for name, row in scores.rows.items()}

        def logged(seconds: str, copying: str, copies: str) -> Played:
            alike = rows["now"].seconds * totals[seconds] / totals["unmoved_seconds"]
            return Played(alike, copy_seconds=share * totals[copying], copies=totals[copies])

        rows["live"] = logged("placed_seconds", "measured_copy_seconds", "copies")
        if self.is_a_trial:
            rows["now"] = rows["eplb"] = logged(
                "engine_seconds", "engine_copy_seconds", "engine_copies"
            )
        return scores._replace(rows=rows)

    def own_answer(self, step: StepModel) -> Answer:
        """With no rows but the run's own, which takes no time."""
        sizes, weights = np.unique(self.sizes, return_counts=True)
        first = Played(np.broadcast_to([1.0, 0.0], (len(sizes), 1, 2)))
        scores = Scores(sizes, weights, 0 * sizes, len(self.run["layer_ids"]), {"now": first})
        return Answer.of(self.corrected(scores), step)

    def verdict(self) -> str:
        return words.verdict(self.own_answer(self.step()), words.LABELS | self.labels)
