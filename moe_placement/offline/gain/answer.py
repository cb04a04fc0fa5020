"""From the MoE layers' times to whole steps, and from those to the figures that a user wants."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from moe_placement.offline.gain.scores import Played, Scores
from moe_placement.timing.step import PARTS, StepModel

OURS, EPLB = ("plan", "live"), ("eplb", "eplb_global")
# The model came this close to the published deployments, so a gain may be off by this share of it.
MARGIN = 0.25
_LARGE_PASS = 4096  # tokens on a rank, that a pass of unknown size is taken to have
_OTHER = PARTS.index("other")


class Row(NamedTuple):
    seconds: np.ndarray  # of a mean step: [the earlier and the later scored traffic, PARTS]
    copies: int | None = None
    imbalance: float | None = None
    far_rows: float | None = None  # times that a token crosses between nodes in a layer

    @property
    def step_seconds(self) -> float:
        return float(self.seconds.sum(1).mean())


@dataclass(frozen=True)
class Answer:
    """Each way to place the experts, as the time of a mean step.

    Attributes:
        rows: "now", and the others that are known.
        tokens: in a mean step, of all ranks.
        decode_share: of the steps. It is 0 if their sizes are unknown.
        is_whole: whether a step's time covers more than the MoE layers' experts and exchange.
        notes: what was assumed, in words.
    """

    rows: dict[str, Row]
    tokens: float
    decode_share: float
    ranks: int
    is_whole: bool
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scores: Scores, step: StepModel) -> Answer:
        rows = {name: _row(played, scores, step) for name, played in scores.rows.items()}
        levelled = [
            Played(x.level_seconds) for x in scores.rows.values() if x.level_seconds is not None
        ]
        if levelled:
            best = min(
                (_row(each, scores, step) for each in levelled), key=lambda x: x.step_seconds
            )
            # A row that a run itself priced has no levelled twin, and may be better still.
            best = min(best, *rows.values(), key=lambda row: row.step_seconds)
            rows["perfect"] = Row(best.seconds, imbalance=1.0)
        tokens = step.halves * float(np.average(scores.tokens, weights=scores.weights))
        decode = float(np.average(~step.is_prefill(scores.tokens), weights=scores.weights))
        is_whole = step.trunk is not None or step.measured_seconds > 0
        return cls(rows, tokens, decode * (not scores.are_sizes_unknown), step.ranks, is_whole)

    def noting(self, *notes: str) -> Answer:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def at_throughput(self, known: float, of: str) -> Answer:
        """With the row `of` at `known` tokens a second on a GPU. Only the changes stay modelled."""
        ratio = self.throughput(of) / known  # of the real step to the modelled one
        if ratio >= 1:
            more = np.eye(len(PARTS))[_OTHER] * (ratio - 1) * self.rows[of].step_seconds
            rows = {name: x._replace(seconds=x.seconds + more) for name, x in self.rows.items()}
            note = (
                f"{1 - 1 / ratio:.0%} of that step is not in the model, and is taken not to change"
            )
        else:
            rows = {name: x._replace(seconds=x.seconds * ratio) for name, x in self.rows.items()}
            note = f"The modelled step is {1 / ratio:.2f} times that long, so all its parts shrink"
        answer = dataclasses.replace(self, rows=rows, is_whole=True)
        return answer.noting(f"A GPU serves {known:,g} tokens a second today (given). {note}")

    def best(self, names: tuple[str, ...]) -> str | None:
        """The first of these rows, unless a later one is clearly faster. None if none is known."""
        known = [name for name in names if name in self.rows]
        return max(known, key=lambda x: self.throughput(x) * 0.995 ** known.index(x), default=None)

    def throughput(self, name: str) -> float:
        """Tokens a second on each GPU."""
        return self.tokens / self.ranks / self.rows[name].step_seconds

    def gain(self, name: str, over: str = "now") -> tuple[float, float, float]:
        """The ratio of their throughputs: at least, as modelled, and at most."""
        likely = self.throughput(name) / self.throughput(over)
        stretches = self.rows[over].seconds.sum(1) / self.rows[name].seconds.sum(1)
        ends = [*stretches.tolist(), *(1 + (likely - 1) * (1 + x) for x in (-MARGIN, MARGIN))]
        return max(min(ends), likely / 2), likely, max(ends)

    def figures(self, name: str) -> dict[str, Any]:
        row, (least, likely, most) = self.rows[name], self.gain(name)
        between = row.step_seconds / self.decode_share if self.decode_share else None
        return {
            "tokens_per_second_per_gpu": self.throughput(name),
            "gain": likely,
            "gain_range": [least, most],
            "seconds_between_tokens": between,
            "gpus_for_todays_traffic": math.ceil(self.ranks / max(round(likely, 2), 0.01) - 1e-9),
            "step_seconds": dict(zip(PARTS, row.seconds.mean(0).tolist(), strict=True)),
            "imbalance": row.imbalance,
            "copies": row.copies,
            "node_crossings_per_token": row.far_rows,
        }


def _row(played: Played, scores: Scores, step: StepModel) -> Row:
    tokens, weights = scores.tokens, scores.weights
    scale = np.ones(len(tokens))
    if scores.are_sizes_unknown:  # the rest of the model is then paid by the token
        scale = _LARGE_PASS * step.ranks / np.maximum(tokens, 1e-9)
    layers = step.layers_for(scores.layers)
    parts = step.seconds(tokens * scale, played.seconds * scale[:, None, None], layers)
    parts["copies"] = scale * played.copy_seconds * layers / scores.layers / weights.sum()
    by_pass = step.halves * np.column_stack([parts[name] / scale for name in PARTS])
    is_later = 2 * scores.windows > scores.windows.max()
    stretches = [~is_later, is_later] if is_later.any() else [~is_later] * 2
    seconds = np.array([weights * each @ by_pass for each in stretches])
    seconds *= 2 / sum(weights @ each for each in stretches)
    imbalance = far_rows = None
    if played.imbalance is not None:
        imbalance = float(np.average(played.imbalance, weights=weights * tokens))
    if played.far_rows is not None:
        far_rows = float(weights @ played.far_rows / (weights @ tokens))
    return Row(seconds, played.copies, imbalance, far_rows)
