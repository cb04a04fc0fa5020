"""Fixed placements side by side: their imbalance, their copies, and when those are repaid."""

from __future__ import annotations

from typing import Any

import numpy as np

from moe_placement.cli import options, spare_slots
from moe_placement.cli.inputs import Inputs
from moe_placement.cli.prices import Prices
from moe_placement.controller import Controller
from moe_placement.placement import Placement
from moe_placement.timing.copies import move_seconds

_LABELS = {"now": "as it is now", "plan": "with the plan", "eplb": "with EPLB's packing"}


def compare(inputs: Inputs, planned: Placement, priced: Prices) -> dict[str, Any]:
    """Tokens are the model's if its top-k is known. Otherwise each choice counts as one."""
    loads, start, cost = inputs.loads, inputs.start, priced.cost
    placements = {"now": start, "plan": planned}
    if not inputs.topology.groups:  # which this packing would spread over the nodes
        placements["eplb"] = Controller(start, cost, "periodic").step(loads.sum(0))
    top_k = inputs.batches.top_k if inputs.batches else inputs.model and inputs.model.top_k
    tokens = float(loads.sum()) / start.num_layers / (top_k or 1)
    batches = inputs.batches
    played = float(batches.window_sizes.sum() * len(batches)) if batches else tokens
    seconds = {
        name: spare_slots.held_fixed(
            inputs, priced, placement, "even" if name == "eplb" else "auto"
        ).totals()["latency_seconds"]
        for name, placement in placements.items()
    }
    rows: dict[str, Any] = {}
    ranks_per_node = start.num_ranks // inputs.topology.nodes
    for name, placement in placements.items():
        peak, copies = summed_peak(placement, loads), int(placement.copies_from(start).sum())
        copying = move_seconds(cost, start.slots, placement.slots, ranks_per_node)
        saved = seconds["now"] - seconds[name]
        rows[name] = {
            "peak": peak,
            "imbalance": peak * start.num_ranks / float(loads.sum()),
            "copies": copies,
            "latency_seconds": seconds[name],
            "payback_tokens": played * copying / saved if saved > 0 else None,
        }
    return {"placements": rows, "recorded_tokens": tokens, "top_k": top_k}


def summed_peak(placement: Placement, loads: np.ndarray) -> float:
    """The busiest rank's tokens, summed over the steps and layers of `loads`."""
    return float(sum(placement.rank_loads(step).max(1).sum() for step in loads))


def table(result: dict[str, Any]) -> list[list[str]]:
    """A header row, then a row per placement."""
    rows = [["placement", "time / now", "imbalance", "copies", f"repaid after ({_unit(result)})"]]
    now = result["placements"]["now"]["latency_seconds"]
    for name, row in result["placements"].items():
        after = "" if not row["copies"] else "never"
        if row["payback_tokens"] is not None:
            after = f"{row['payback_tokens']:,.0f}"
        rows.append(
            [
                _LABELS[name],
                f"{row['latency_seconds'] / now:.3f}",
                f"{row['imbalance']:.3f}",
                f"{row['copies']:,}",
                after,
            ]
        )
    return rows


def describe(result: dict[str, Any]) -> list[str]:
    text = options.as_text(table(result))
    meaning = "" if result["top_k"] else " in each layer, where a token counts once for each choice"
    return [
        "",
        text,
        "",
        f"The trace has {result['recorded_tokens']:,.0f} {_unit(result)}{meaning}.",
    ]


def _unit(result: dict[str, Any]) -> str:
    return "tokens" if result["top_k"] else "routed tokens"
