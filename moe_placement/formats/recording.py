"""What our traces and run logs say beside their counts, so that an answer needs no options."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, TypedDict, cast

from moe_placement.cost import EXCHANGES, CostModel
from moe_placement.formats.input_checks import MAX_EXPERTS, parsing

MOST_TOKENS = 2**24  # in a pass


class Recording(TypedDict, total=False):
    """Each field is there only if the recorder knew it."""

    config: dict[str, Any]  # the plain fields of the model's config
    expert_parameters: int  # of one
    expert_bytes: int
    ranks: int
    nodes: int
    gpu: str  # one of the named ones
    exchange: str  # as CostModel names it
    is_data_parallel: bool
    rank: int  # if these counts are only that rank's
    is_from_ids: bool  # of write_trace: the sample has all the tokens
    is_unnumbered: bool  # and the layers' numbers are only their places
    # These change as the run goes on.
    top_k: int
    batch_sizes: list[list[float]]  # pairs: the tokens in a pass, and how many such passes came
    cost: dict[str, Any]  # the fields of the CostModel in force
    other_seconds: float  # of a pass, measured outside the experts and the exchange


class BatchSizes:
    """Counts passes by their tokens. Sizes less than a factor of two apart may be taken as one."""

    def __init__(self) -> None:
        self._by_octave: dict[int, tuple[float, float]] = {}  # tokens, and passes

    def add(self, pairs: Iterable[Iterable[float]]) -> None:
        for size, passes in pairs:
            if size > 0 and passes > 0:
                octave = math.ceil(math.log2(size))
                all_tokens, all_passes = self._by_octave.get(octave, (0, 0))
                self._by_octave[octave] = all_tokens + size * passes, all_passes + passes

    def pairs(self) -> list[list[float]]:
        """As `Recording` has them, from small to large."""
        return [
            [max(1, round(tokens / passes)), round(passes, 2)]
            for _, (tokens, passes) in sorted(self._by_octave.items())
        ]


def checked_recording(content: Any) -> Recording:
    """`content` is parsed JSON. Fields of later releases are passed over."""
    limits = {"ranks": 2**20, "nodes": 2**20, "rank": 2**20, "top_k": MAX_EXPERTS}
    limits |= {"expert_parameters": 2**50, "expert_bytes": 2**50}
    with parsing("description of the recorded run"):
        known = {k: v for k, v in content.items() if k in Recording.__optional_keys__}
        is_sound = {
            name: type(known[name]) is int and (name != "rank") <= known[name] <= limits[name]
            for name in limits.keys() & known.keys()
        }
        is_sound |= {
            "config": isinstance(known.get("config", {}), dict),
            "gpu": isinstance(known.get("gpu", ""), str),
            "exchange": known.get("exchange", "all") in EXCHANGES,
            "other_seconds": 0 <= known.get("other_seconds", 0) < math.inf,
            "batch_sizes": all(
                1 <= size <= MOST_TOKENS and 0 < passes < math.inf
                for size, passes in known.get("batch_sizes", ())
            ),
        }
        if unsound := [name for name, is_so in is_sound.items() if not is_so]:
            raise ValueError(f"its {unsound[0]} makes no sense")
        if "cost" in known:
            CostModel(**known["cost"])
    return cast(Recording, known)
