"""Asking the question of a scenario: the answer, and what other numbers of spare slots would do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from moe_placement.offline.gain import words
from moe_placement.offline.gain.answer import OURS, Answer
from moe_placement.offline.gain.playing import ROWS, Contest
from moe_placement.offline.gain.scores import Scores
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement, slots_per_rank
from moe_placement.timing.step import StepModel

_COMPARED = "eplb", *OURS  # for each number of spare slots


@dataclass(frozen=True)
class Question:
    """What a scenario would gain.

    Attributes:
        today: the row that stands for now, if that is not the scenario's start.
        throughput: today's tokens a second on a GPU, if known: those of the row `throughput_of`.
        spare_slots: numbers of them to compare.
    """

    scenario: Scenario
    step: StepModel
    expert_bytes: float | None
    today: str | None = None
    throughput: float | None = None
    throughput_of: str = "now"
    spare_slots: Sequence[int] = ()
    rows: Sequence[str] = ROWS

    @property
    def rounds(self) -> int:
        """How often `ask` reports progress."""
        return len(self.rows) + len(_COMPARED) * len(self._other_widths)

    @property
    def _other_widths(self) -> list[int]:
        _, ranks, own = (start := self.scenario.start).slots.shape
        widths = {slots_per_rank(start.num_experts, ranks, each) for each in self.spare_slots}
        return sorted(widths - {own})

    def ask(
        self,
        on_round: Callable[[], object] = lambda: None,
        corrected: Callable[[Scores], Scores] = lambda scores: scores,
        labels: dict[str, str] | None = None,
        ours: tuple[str, ...] = OURS,
    ) -> dict[str, Any]:
        """As JSON. `corrected` brings in what a run itself has priced.

        The verdict is about the better of the rows that are `ours`.
        """
        scenario, start = self.scenario, self.scenario.start
        in_order = Placement.contiguous(start.num_layers, start.num_experts, start.num_ranks)
        contest = Contest(scenario, start if scenario.is_held else in_order, self.step.halves)
        scores = contest.scores(self.rows, on_row=on_round)
        if self.today:
            scores.rows["now"] = scores.rows[self.today]._replace(copies=0)
        answer = self._answer(corrected(scores), contest.notes)
        result = words.as_json(answer, labels, ours)

        bare = contest.scores(["in_order"]).rows["in_order"]
        compared, points = [name for name in _COMPARED if name in self.rows], []
        for width in sorted([*self._other_widths, start.slots_per_rank]):
            spare, played = start.num_ranks * width - start.num_experts, scores
            if width != start.slots_per_rank:
                others = contest.scores(compared, spare, on_round)
                played = scores._replace(rows=scores.rows | others.rows)
            each = self._answer(corrected(played), [])
            best = each.best(tuple(name for name in OURS if name in compared)) or "now"
            further = self.step.layers_for(scores.layers) * (width - in_order.slots_per_rank)
            copying = played.rows[best].copy_seconds / scores.moe_seconds(bare)
            both = scores.moe_seconds(played.rows[best]) / scores.moe_seconds(bare)
            points.append(
                {
                    "spare_slots": spare,
                    "bytes_per_rank": self.expert_bytes and further * self.expert_bytes,
                    "gain": {name: each.gain(name)[1] for name in compared},
                    "ours": each.figures(best),
                    "serving_over_in_order": both - copying,
                    "copying_over_in_order": copying,
                }
            )
        result["answer"]["spare_slots"] = points
        return result

    def _answer(self, scores: Scores, notes: list[str]) -> Answer:
        answer = Answer.of(scores, self.step).noting(*notes)
        return (
            answer.at_throughput(self.throughput, self.throughput_of) if self.throughput else answer
        )


def usual_spare_slots(scenario: Scenario) -> list[int]:
    """A few numbers for a page to compare: the fewest, and up to three more slots on each rank."""
    _, ranks, _ = scenario.start.slots.shape
    experts, topology = scenario.start.num_experts, scenario.topology
    most = experts // topology.nodes if topology.groups else experts
    fewest = slots_per_rank(experts, ranks, 0)
    return [ranks * width - experts for width in range(fewest, min(fewest + 3, most) + 1)]
