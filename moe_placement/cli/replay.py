"""Compare policies on a trace of token counts."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from moe_placement._checks import seconds, whole_number
from moe_placement.cli import options
from moe_placement.controller import POLICY_NAMES, Controller
from moe_placement.cost import CostModel
from moe_placement.formats import read_placement
from moe_placement.placement import Placement, require_same_layout
from moe_placement.replay import merge_steps, offline_bound, replay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_trace_arguments(parser)
    add = parser.add_argument
    add("--policy", nargs="+", action="extend", choices=POLICY_NAMES, help="default: all")
    add("--window", type=int, default=1, metavar="N", help="steps of the trace in one window")
    add("--start", type=Path, metavar="FILE", help="the first placement; default: experts in order")
    add("--seconds-per-token", type=float, default=1e-6, metavar="S", help="default: 1e-6")
    add(
        "--seconds-per-copy",
        type=float,
        metavar="S",
        help="default: a tenth of a rank's mean time in one step of the trace",
    )
    add("--bound", action="store_true", help="add the offline bound (one slot per rank)")
    add("--time-limit", type=float, default=10, metavar="S", help="for the bound, per layer")
    add("--load-first", action="store_true", help="the paper's timing: see a load, then move")
    add("--report", type=Path, metavar="FILE", help="also draw the comparison as an HTML page")


def run(args: argparse.Namespace) -> dict[str, Any]:
    trace, _, start = options.load_trace(args)
    if args.start:
        given = read_placement(args.start, start.num_ranks).for_layers(trace.numbered(None))
        spare = given.slots[0].size - given.num_experts
        require_same_layout(
            given, Placement.contiguous(start.num_layers, start.num_experts, given.num_ranks, spare)
        )
        start = given
    if args.bound and start.slots_per_rank > 1:
        raise ValueError(
            f"--bound needs one slot per rank: use --ranks {start.num_experts} or more"
        )
    if args.report:
        from moe_placement.report.comparison import write_comparison

        options.check_output(args.report, args.trace)
    time_limit = seconds("--time-limit", args.time_limit)
    cost = _cost(args, trace.loads, start)
    loads = merge_steps(trace.loads, whole_number("--window", args.window, 1))

    runs = {}
    for name in dict.fromkeys(args.policy or POLICY_NAMES):
        with options.progress(len(loads), name, "window") as bar:
            controller = Controller(start, cost, name, args.seed, load_first=args.load_first)
            runs[name] = replay(loads, controller, load_first=args.load_first, on_window=bar.update)
    result: dict[str, Any] = options.layout_of(start) | {
        "windows": len(loads),
        "load_first": args.load_first,
        "seconds_per_token": cost.seconds_per_token,
        "seconds_per_copy": cost.seconds_per_copy,
        "policies": {name: played.totals() for name, played in runs.items()},
    }
    if args.bound:
        bound = 0.0
        with options.progress(start.num_layers, "offline bound", "layer") as bar:
            for layer in range(start.num_layers):
                bound += offline_bound(loads, start, layer, cost, time_limit)
                bar.update()
        result["offline_bound_seconds"] = bound
        for totals in result["policies"].values():
            totals["competitive_ratio"] = totals["total_seconds"] / bound
    if args.report:
        write_comparison(args.report, runs, _heading(result), _table(result))
    return result


def describe(result: dict[str, Any]) -> str:
    headers, *rows = _table(result)
    table = tabulate(
        rows, headers, disable_numparse=True, colalign=["left"] + ["right"] * (len(headers) - 1)
    )
    return "\n".join([*_heading(result), "", table])


def _cost(args: argparse.Namespace, loads: np.ndarray, start: Placement) -> CostModel:
    per_token, per_copy = (
        seconds("--seconds-per-token", args.seconds_per_token),
        args.seconds_per_copy,
    )
    if per_copy is None:
        per_copy = 0.1 * per_token * loads.sum(2).mean() / start.num_ranks
    return CostModel(per_token, seconds("--seconds-per-copy", per_copy))


def _heading(result: dict[str, Any]) -> list[str]:
    lines = [
        f"{options.LAYOUT_TEXT}, {{windows}} windows".format(**result),
        "Modelled at {seconds_per_token:.3g} s a token and {seconds_per_copy:.3g} s a copy".format(
            **result
        )
        + (", each load seen before it is served" if result["load_first"] else ""),
    ]
    if result["windows"] == 1 and not result["load_first"]:
        lines.append("One window leaves nothing to react to: try `plan`, or --load-first")
    if "offline_bound_seconds" in result:
        lines.append(f"No policy can total less than {result['offline_bound_seconds']:.4g} s")
    return lines


def _table(result: dict[str, Any]) -> list[list[str]]:
    """A header row, then a row per policy."""
    policies, bounded = result["policies"], "offline_bound_seconds" in result
    rows = [["policy", "latency (s)", "copies", "total (s)", "imbalance"]]
    rows[0] += ["total / fixed"] * ("fixed" in policies) + ["total / bound"] * bounded
    for name, run in policies.items():
        row = [name, f"{run['latency_seconds']:.4g}", f"{run['copies']:,}"]
        row += [f"{run['total_seconds']:.4g}", f"{run['imbalance']:.3f}"]
        if "fixed" in policies:
            row.append(f"{run['total_seconds'] / policies['fixed']['total_seconds']:.3f}")
        rows.append([*row, f"{run['competitive_ratio']:.3f}"] if bounded else row)
    return rows
