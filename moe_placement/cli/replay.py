"""Compare policies on a trace of token counts."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from moe_placement._support.checks import seconds, whole_number
from moe_placement.cli import inputs, options, payback, plan, prices, spare_slots
from moe_placement.cli.inputs import Inputs
from moe_placement.cli.prices import Prices
from moe_placement.controller import POLICY_NAMES
from moe_placement.offline.replay import (
    Replay,
    merge_steps,
    offline_bound,
    replay,
)
from moe_placement.policies.periodic import Periodic

_INTERVALS = (1, 3, 10, 30, 100, 300, 1000)  # windows, that `periodic` is tried at


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    prices.add_arguments(parser)
    add = parser.add_argument_group("the replay").add_argument
    add("--policy", nargs="+", action="extend", choices=POLICY_NAMES, help="default: all")
    add("--window", type=int, default=1, metavar="N", help="steps of the trace in one window")
    add("--periodic-interval", type=int, metavar="N", help="in windows; default: the best of a few")
    add("--bound", action="store_true", help="add the offline bound (one slot per rank)")
    add("--time-limit", type=float, default=10, metavar="S", help="for the bound, per layer")
    add("--load-first", action="store_true", help="the paper's timing: see a load, then move")
    add("--report", type=Path, metavar="FILE", help="also draw the comparison as an HTML page")


def run(args: argparse.Namespace) -> dict[str, Any]:
    given = inputs.load(args)
    start, priced = given.start, prices.resolve(args, given)
    if args.bound and start.slots_per_rank > 1:
        raise ValueError(
            f"--bound needs one slot per rank: use --ranks {start.num_experts} or more"
        )
    if given.batches and (args.bound or args.load_first):
        raise ValueError("--bound and --load-first take a window for one batch: omit --batch-size")
    if args.bound and priced.cost.rank_speeds:
        raise ValueError("--bound needs ranks of equal speed: omit --speeds")
    if args.bound:  # the paper's copies add
        priced = priced._replace(cost=dataclasses.replace(priced.cost, parallel_copies=False))
    if args.report:
        from moe_placement.offline.report.comparison import write_comparison

        options.check_output(args.report, args.trace)
    time_limit = seconds("--time-limit", args.time_limit)
    cost, loads = priced.cost, merge_steps(given.loads, whole_number("--window", args.window, 1))
    if given.batches and given.batches.routing is None:
        given = given._replace(batches=dataclasses.replace(given.batches, loads=loads))
    windows = len(given.batches or loads)
    intervals = [n for n in _INTERVALS if n == 1 or 2 * n <= windows]
    if args.periodic_interval is not None:
        intervals = [whole_number("--periodic-interval", args.periodic_interval, 1)]

    def play(name: str, interval: int = 0, on: Inputs = given, at: Prices = priced) -> Replay:
        policy = Periodic(interval) if interval else name
        groups = args.expert_groups if name == "guarded" else None  # the others know of none
        controller = on.controller(
            on.start,
            at.cost,
            policy,
            seed=args.seed,
            load_first=args.load_first,
            expert_groups=groups,
        )
        with options.progress(windows, name, "window") as bar:
            traffic, split = on.batches or loads, "even" if name == "periodic" else "auto"
            return replay(
                traffic, controller, split, load_first=args.load_first, on_window=bar.update
            )

    result: dict[str, Any] = options.layout_of(start) | priced.as_json() | {"notes": given.notes}
    runs = {}
    for name in dict.fromkeys(args.policy or POLICY_NAMES):
        if name == "periodic":
            tried = [(play(name, interval), interval) for interval in intervals]
            best = min(tried, key=lambda each: each[0].totals()["total_seconds"])
            runs[name], result["periodic_interval"] = best
        else:
            runs[name] = play(name)
    result |= {
        "windows": windows,
        "batch_sizes": given.batches and given.batches.sizes,
        "load_first": args.load_first,
        "policies": {name: played.totals() for name, played in runs.items()},
    }
    if len(given.loads) == 1 and not given.batches:
        planned = plan.search(given, priced, args.seed, stays_close=True)
        result |= payback.compare(given, planned, priced)
        if spare_slots.is_wanted(given):
            result |= plan.compare_spare_slots(args, given, priced, planned)
    elif spare_slots.is_wanted(given):
        last = (runs.get("guarded") or play("guarded")).totals()
        merged = given._replace(loads=loads)
        result |= spare_slots.compare(
            args, merged, last, lambda on, at: play("guarded", 0, on, at).totals()
        )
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
        is_total = "placements" in result
        table = payback.table(result) if is_total else _table(result)
        write_comparison(
            args.report, {} if is_total else runs, _heading(result), table, _spare_slots(result)
        )
    return result


def describe(result: dict[str, Any]) -> str:
    if "placements" in result:
        lines = [*_heading(result), *payback.describe(result)]
    else:
        lines = [*_heading(result), "", options.as_text(_table(result))]
    if compared := _spare_slots(result):
        lines += ["", compared[0], "", options.as_text(compared[1])]
    return "\n".join(lines)


def _spare_slots(result: dict[str, Any]) -> tuple[str, list[list[str]]] | None:
    if "spare_slots" not in result:
        return None
    text = "guarded's modelled time for each number of spare slots, copies included"
    return plan.SPARE_SLOTS_TEXT if "placements" in result else text, spare_slots.table(result)


def _heading(result: dict[str, Any]) -> list[str]:
    is_total, layout = "placements" in result, options.LAYOUT_TEXT.format(**result)
    lines = [f"{layout}, one total" if is_total else f"{layout}, {result['windows']} windows"]
    lines += [*result["notes"], *prices.describe(result)]
    if is_total:
        lines.append("A total hides how load varies between batches: real imbalance is higher")
    elif result["load_first"]:
        lines.append("Each window's load is seen before it is served")
    elif result["windows"] == 1:
        lines.append("One window leaves nothing to react to: try a smaller --window")
    if "periodic_interval" in result and not is_total:
        lines.append(
            f"All times are modelled. periodic's interval is {result['periodic_interval']}"
            + ", and it splits evenly, as the engines do" * bool(result["batch_sizes"])
        )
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
