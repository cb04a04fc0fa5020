"""What several numbers of spare slots gain, beside the memory that they take."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from moe_placement.cli import prices
from moe_placement.cli.inputs import Inputs
from moe_placement.cli.prices import Prices
from moe_placement.offline.replay import Replay, replay
from moe_placement.placement import Placement

Totals = dict[str, float]


def is_wanted(given: Inputs) -> bool:
    return given.batches is not None or len(given.spare_slots) > 1


def held_fixed(given: Inputs, priced: Prices, placement: Placement, split: str = "auto") -> Replay:
    controller = given.controller(placement, priced.cost, "fixed")
    return replay(given.batches or given.loads, controller, split)


def compare(
    args: argparse.Namespace,
    given: Inputs,
    last: Totals,
    totals_of: Callable[[Inputs, Prices], Totals],
) -> dict[str, Any]:
    """`totals_of` serves with some number of spare slots. `last` is its result for `given`."""
    bare = given.with_spare_slots(0)
    rows: list[dict[str, Any]] = []
    in_order = held_fixed(bare, prices.resolve(args, bare), bare.start).totals()["total_seconds"]
    layouts = [given.with_spare_slots(spare) for spare in given.spare_slots[:-1]]
    for each in {x.start.slots_per_rank: x for x in (*layouts, given)}.values():
        priced = prices.resolve(args, each)
        totals = last if each is given else totals_of(each, priced)
        further = each.start.num_layers * (each.start.slots_per_rank - bare.start.slots_per_rank)
        rows.append(
            totals
            | {
                "spare_slots": each.start.slots[0].size - each.start.num_experts,
                "bytes_per_rank": priced.expert_bytes and further * priced.expert_bytes,
                "over_in_order": totals["total_seconds"] / in_order,
            }
        )
    rows.sort(key=lambda row: row["spare_slots"])
    return {"in_order_seconds": in_order, "spare_slots": rows}


def table(result: dict[str, Any]) -> list[list[str]]:
    """A header row, then a row for each number."""
    rows = [["spare slots", "more GB on a rank", "copies", "time (s)", "over experts in order"]]
    for row in result["spare_slots"]:
        memory = "?" if row["bytes_per_rank"] is None else f"{row['bytes_per_rank'] / 1e9:.3g}"
        figures = f"{row['copies']:,}", f"{row['total_seconds']:.4g}", f"{row['over_in_order']:.3f}"
        rows.append([f"{row['spare_slots']:,}", memory, *figures])
    return rows
