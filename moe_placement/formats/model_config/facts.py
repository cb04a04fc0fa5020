"""The facts about a model that the commands and the engine plugins use."""

from __future__ import annotations

from typing import NamedTuple

from moe_placement.formats.placements import in_words
from moe_placement.timing.step import Trunk


class ModelConfig(NamedTuple):
    """None means unknown."""

    layers: int | None  # dense ones included, prediction layers not
    moe_layers: list[int] | None
    prediction_layers: list[int] | None  # numbered on from `layers`, as the engines do
    experts: int | None  # routed ones, in a layer
    top_k: int | None
    expert_parameters: int | None  # of one expert's matrices
    expert_bytes: float | None = None  # with its scales
    source: str = "the names of its config's fields"
    width: int | None = None  # of the rows that the experts are sent
    groups: tuple[int, int] = (1, 1)  # of experts; and of those, how many a token chooses from
    trunk: Trunk | None = None
    shared_experts: int = 0  # which every token takes
    zero_experts: int = 0  # which the router can choose, but which compute nothing

    def in_words(self) -> str:
        """One line."""
        predicting = (
            self.prediction_layers and f"prediction layers {in_words(self.prediction_layers)}"
        )
        facts = {
            "its MoE layers": self.moe_layers and f"MoE layers {in_words(self.moe_layers)}",
            "its prediction layers": predicting,
            "its experts": f"{self.experts} experts",
            "its top-k": self.top_k and f"top-{self.top_k}",
            "an expert's bytes": self.expert_bytes and f"{self.expert_bytes / 1e6:,.3g} MB each",
        }
        known = ", ".join(str(words) for words in facts.values() if words)
        unknown = [name for name, words in facts.items() if words is None]
        return f"The model, by {self.source}: {known}" + (
            f". Unknown: {', '.join(unknown)}" if unknown else ""
        )
