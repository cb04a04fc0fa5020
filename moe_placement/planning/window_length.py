"""When a window closes. Every rank works it out alike, from the sizes of the batches."""

from __future__ import annotations

from dataclasses import dataclass

from moe_placement.cost import CostModel

MOST_PASSES = 16
# By default a window closes sooner if the usual expert has had this many tokens, which tells its
# load to an eighth; and if the usual rank has spent this many seconds on them, in all layers, so
# that a plan costs little beside that.
_ENOUGH_TOKENS, _ENOUGH_SECONDS = 64, 0.05


@dataclass
class WindowLength:
    """How far the open window has got. An `interval` fixes its number of passes."""

    interval: int | None
    layers: int
    experts: int
    ranks: int
    passes: int = 0
    choices: int = 0  # in a layer

    def add_pass(self, choices: int) -> None:
        self.passes += 1
        self.choices += choices

    def is_reached(self, cost: CostModel) -> bool:
        if self.interval is not None:
            return self.passes >= self.interval
        seconds = cost.seconds_per_token * self.choices * self.layers / self.ranks
        has_enough = self.choices >= _ENOUGH_TOKENS * self.experts and seconds >= _ENOUGH_SECONDS
        return has_enough or self.passes >= MOST_PASSES

    def restart(self) -> None:
        self.passes = self.choices = 0
