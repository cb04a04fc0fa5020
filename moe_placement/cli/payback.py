"""Fixed placements side by side: their imbalance, their copies, and when those are repaid."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from moe_placement.offline.gain.playing import eplb_groups
from moe_placement.offline.replay import replay
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement
from moe_placement.policies.greedy_packing import pack_as_eplb
from moe_placement.timing.copies import move_seconds

_MOST_WINDOWS = 24
_LABELS = {"now": "the start", "plan": "the plan", "eplb": "EPLB's packing"}


def compare(scenario: Scenario, planned: Placement, top_k: int | None) -> dict[str, Any]:
    """Tokens are the model's if its `top_k` is known. Otherwise each choice counts as one."""
    loads, start, batches = scenario.loads, scenario.start, scenario.batches
    packed = pack_as_eplb(loads.sum(0), start, scenario.topology.nodes, eplb_groups(scenario))
    placements = {"now": start, "plan": planned, "eplb": packed}
    tokens = float(loads.sum()) / start.num_layers / (top_k or 1)
    played = float(batches.window_sizes.sum() * len(batches)) if batches else tokens
    rows: dict[str, Any] = {}
    for name, placement in placements.items():
        peak, seconds = summed_peak(placement, loads), fixed_seconds(scenario, placement)
        copying = move_seconds(scenario.cost, start.slots, placement.slots, scenario.ranks_per_node)
        saved = rows["now"]["latency_seconds"] - seconds if rows else 0
        rows[name] = {
            "peak": peak,
            "imbalance": peak * start.num_ranks / float(loads.sum()),
            "copies": int(placement.copies_from(start).sum()),
            "latency_seconds": seconds,
            "payback_tokens": played * copying / saved if saved > 0 else None,
        }
    return {"placements": rows, "recorded_tokens": tokens, "top_k": top_k}


def fixed_seconds(scenario: Scenario, placement: Placement) -> float:
    """The MoE layers' for the whole trace, with replicas sharing evenly."""
    layers, windows = np.arange(placement.num_layers), len(scenario.traffic)
    if scenario.sizes:  # pricing single passes is slow, so some windows and layers stand for all
        if windows > _MOST_WINDOWS:
            steps = np.linspace(0, windows - 1, _MOST_WINDOWS).round().astype(int)
            scenario = dataclasses.replace(scenario, loads=scenario.loads[steps])
        layers = scenario.typical_layers(scenario.affordable_layers, scenario.start)
    controller = scenario.controller(Placement(placement.slots[layers]), "fixed")
    played = replay(scenario.of_layers(layers).traffic, controller, "even")
    return float(played.latency_seconds.mean()) * windows * placement.num_layers / len(layers)


def summed_peak(placement: Placement, loads: np.ndarray) -> float:
    """The busiest rank's tokens, summed over the steps and layers of `loads`."""
    return float(sum(placement.rank_loads(step).max(1).sum() for step in loads))


def details(result: dict[str, Any]) -> tuple[str, list[list[str]]]:
    """A caption, and a table with a header row."""
    unit = "tokens" if result["top_k"] else "routed tokens"
    rows = [["placement", "imbalance", "copies", f"repaid after ({unit})"]]
    for name, row in result["placements"].items():
        after = "" if not row["copies"] else "never"
        if row["payback_tokens"] is not None:
            after = f"{row['payback_tokens']:,.0f}"
        rows.append([_LABELS[name], f"{row['imbalance']:.3f}", f"{row['copies']:,}", after])
    meaning = "" if result["top_k"] else " in each layer, where a token counts once for each choice"
    size = f"{result['recorded_tokens']:,.0f} {unit}{meaning}"
    return f"One rearrangement, fitted to the whole trace, which has {size}:", rows
