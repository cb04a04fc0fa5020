"""Say what a trace's deployment would gain, and compare the policies on it."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from moe_placement._support.checks import seconds, whole_number
from moe_placement.cli import gain, inputs, options, payback, plan, prices
from moe_placement.controller import POLICY_NAMES
from moe_placement.offline.replay import Replay, merge_steps, offline_bound, replay
from moe_placement.offline.scenario import Scenario
from moe_placement.policies import Policy
from moe_placement.policies.periodic import Periodic

_INTERVALS = (1, 3, 10, 30, 100, 300, 1000)  # windows, that `periodic` is tried at


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    prices.add_arguments(parser)
    gain.add_arguments(parser)
    add = parser.add_argument_group("the replay").add_argument
    add("--policy", nargs="+", action="extend", choices=POLICY_NAMES, help="default: all")
    add("--window", type=int, default=1, metavar="N", help="steps of the trace in one window")
    add("--periodic-interval", type=int, metavar="N", help="in windows; default: the best of a few")
    add("--bound", action="store_true", help="add the offline bound (one slot per rank)")
    add("--time-limit", type=float, default=10, metavar="S", help="for the bound, per layer")
    add("--load-first", action="store_true", help="the paper's timing: see a load, then move")


def run(args: argparse.Namespace) -> dict[str, Any]:
    given = inputs.load(args)
    scenario, time_limit = gain.scenario_of(args, given), seconds("--time-limit", args.time_limit)
    windowed, interval = _windowed(args, scenario), _given_interval(args)
    result = gain.answer(args, given, scenario) | vars(windowed.cost)
    runs, facts = _replay_policies(args, windowed, interval)
    result |= facts | {
        "windows": len(windowed.traffic),
        "load_first": args.load_first,
        "policies": {name: played.totals() for name, played in runs.items()},
    }
    if len(given.loads) == 1 and not scenario.sizes:  # which leaves a policy nothing to react to
        result, runs = result | plan.rearranged(given, scenario)[1], {}
    if args.bound:
        result["offline_bound_seconds"] = bound = _bound(windowed, time_limit)
        for totals in result["policies"].values():
            totals["competitive_ratio"] = totals["total_seconds"] / bound
    gain.draw_if_wanted(args, result, _details(result), runs)
    return result


def describe(result: dict[str, Any]) -> str:
    return gain.with_details(result, _details(result))


def _windowed(args: argparse.Namespace, scenario: Scenario) -> Scenario:
    """As the policies play it."""
    start, cost = scenario.start, scenario.cost
    if args.bound and start.slots_per_rank > 1:
        raise ValueError(
            f"--bound needs one slot per rank: use --ranks {start.num_experts} or more"
        )
    if scenario.sizes and (args.bound or args.load_first):
        raise ValueError(
            "--bound and --load-first take a window for one batch: omit --batch-size and "
            "--tokens-per-rank"
        )
    if args.bound and cost.rank_speeds:
        raise ValueError("--bound needs ranks of equal speed: omit --speeds")
    if args.bound:  # the paper's copies add
        cost = dataclasses.replace(cost, parallel_copies=False)
    loads = merge_steps(scenario.loads, whole_number("--window", args.window, 1))
    return dataclasses.replace(scenario, loads=loads, cost_for=lambda _: cost)


def _given_interval(args: argparse.Namespace) -> int | None:
    interval = args.periodic_interval
    return None if interval is None else whole_number("--periodic-interval", interval, 1)


def _replay_policies(
    args: argparse.Namespace, whole: Scenario, interval: int | None
) -> tuple[dict[str, Replay], dict[str, Any]]:
    """Each one's run, and how they were played."""
    all_layers, windows = whole.start.num_layers, len(whole.traffic)
    most = all_layers if args.policy or args.bound else whole.affordable_layers
    scenario = whole.of_layers(whole.typical_layers(most, whole.start))
    facts: dict[str, Any] = {"replayed_layers": scenario.start.num_layers}

    def play(name: str, policy: str | Policy) -> Replay:
        groups = args.expert_groups if name == "guarded" else None  # the others know of none
        controller = scenario.controller(
            scenario.start, policy, load_first=args.load_first, expert_groups=groups
        )
        split = "even" if name == "periodic" else "auto"
        with options.progress(windows, name, "window") as bar:
            played = replay(
                scenario.traffic,
                controller,
                split,
                load_first=args.load_first,
                on_window=bar.update,
            )
        return played.scaled(all_layers / scenario.start.num_layers)

    runs = {}
    for name in dict.fromkeys(args.policy or POLICY_NAMES):
        if name != "periodic":
            runs[name] = play(name, name)
            continue
        # On a load that never changes, an operator packs once.
        repeats = interval is not None or len(whole.loads) > 1
        intervals = [n for n in _INTERVALS if n == 1 or (repeats and 2 * n <= windows)]
        tried = {
            n: play(name, Periodic(n, repeats=repeats))
            for n in ([interval] if interval else intervals)
        }
        best = min(tried, key=lambda n: tried[n].totals()["total_seconds"])
        runs[name] = tried[best]
        facts |= {"periodic_interval": best, "periodic_repeats": repeats}
    return runs, facts


def _bound(scenario: Scenario, time_limit: float) -> float:
    bound, start = 0.0, scenario.start
    with options.progress(start.num_layers, "offline bound", "layer") as bar:
        for layer in range(start.num_layers):
            bound += offline_bound(scenario.loads, start, layer, scenario.cost, time_limit)
            bar.update()
    return bound


def _details(result: dict[str, Any]) -> gain.Details:
    if "placements" in result:
        return payback.details(result)
    sentences = [
        f"The MoE layers alone under each policy, for {result['windows']} windows from a cold "
        "start. Its first copies are charged too, so a short trace shows less than the answer does."
    ]
    if result["replayed_layers"] < result["layers"]:
        sentences.append(f"{result['replayed_layers']} layers stand for all; --policy plays all.")
    if result["load_first"]:
        sentences.append("Each window's load is seen before it is served.")
    elif result["windows"] == 1:
        sentences.append("One window leaves nothing to react to: try a smaller --window.")
    if "periodic_interval" in result:
        how = (
            f"every {result['periodic_interval']} windows" if result["periodic_repeats"] else "once"
        )
        sentences.append(f"`periodic` packs {how}.")
    if "offline_bound_seconds" in result:
        sentences.append(f"No policy can total less than {result['offline_bound_seconds']:.4g} s.")
    return " ".join(sentences), _table(result)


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
