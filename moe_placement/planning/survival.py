"""What would survive the loss of ranks, said beforehand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import Placement


def survival(
    placement: Placement, cost: CostModel, expert_bytes: float | Sequence[float] | None
) -> dict[str, Any]:
    """As `summary` and `plan` give it. `expert_bytes` may have a size for each layer.

    The repair is the least that serving needs after losing the dearest rank: the experts that only
    it held come from storage, each taken to be as slow as a copy between nodes.
    """
    slots, ranks = placement.slots, placement.num_ranks
    replicas = np.take_along_axis(placement.replica_counts()[:, None], slots, 2)
    only_there = (replicas == 1).sum(2)  # [layers, ranks]
    lost = only_there[:, only_there.sum(0).argmax()]
    copies = int(lost.sum())
    in_a_row = math.ceil(copies / max(ranks - 1, 1)) if cost.parallel_copies else copies
    return {
        "losable_ranks": ranks - math.ceil(placement.num_experts / placement.slots_per_rank),
        "repair_copies": copies,
        "repair_bytes": None if expert_bytes is None else round((lost * expert_bytes).sum()),
        "repair_seconds": in_a_row * (cost.seconds_per_cross_node_copy or cost.seconds_per_copy),
    }


def in_words(figures: dict[str, Any], placement: Placement) -> str:
    """`figures` are those of `survival`."""
    losable, ranks = figures["losable_ranks"], placement.num_ranks
    size = f"{figures['repair_bytes'] / 1e9:.3g} GB, " if figures["repair_bytes"] else ""
    repair = (
        f"Repairing the loss of one reloads up to {figures['repair_copies']:,} experts ({size}"
        f"about {figures['repair_seconds']:.2g} s at the price of a copy)"
    )
    if losable:
        return f"{losable} of the {ranks} ranks can be lost before the slots run out. {repair}"
    if ranks == 1:
        return "The only rank cannot be lost"
    width = math.ceil(placement.num_experts / (ranks - 1))
    needed = f"{ranks * width - placement.num_experts} spare slots"
    return f"No rank can be lost without running out of slots; that needs {needed}. {repair}"
