"""The answer that `replay` and `plan` both open with."""

from __future__ import annotations

import argparse
import math
import textwrap
from pathlib import Path
from typing import Any

from moe_placement._support.checks import whole_number
from moe_placement.cli import options, payback, prices
from moe_placement.cli.inputs import Inputs
from moe_placement.offline.gain import words
from moe_placement.offline.gain.asking import Question, usual_spare_slots
from moe_placement.offline.replay import Replay
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement
from moe_placement.timing.exchange import depends_on_placement
from moe_placement.timing.step import USUAL_CONTEXT, StepModel

Details = tuple[str, list[list[str]]]  # a caption, and a table with a header row

_TODAY = {"round-robin": "round_robin", "eplb": "eplb"}
_MOST_CONTEXT, _WIDTH = 2**24, 100


def add_step_arguments(parser: argparse.ArgumentParser) -> Any:
    """Those that `report` has too. Returns how to add more."""
    add = parser.add_argument_group("the answer").add_argument
    add("--context", type=int, metavar="N", help=f"a request's tokens; default: {USUAL_CONTEXT}")
    add("--throughput", type=float, metavar="N", help="today's tokens per second on each GPU")
    return add


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = add_step_arguments(parser)
    add(
        "--today", choices=_TODAY, help="what places the experts now; default: --start, or in order"
    )
    add("--report", type=Path, metavar="FILE", help="also draw the answer as an HTML page")


def checked_context(args: argparse.Namespace) -> int:
    """It checks `--throughput` too."""
    if args.throughput is not None and not 0 < args.throughput < math.inf:
        raise ValueError(f"--throughput must be a positive number, got {args.throughput}")
    context = whole_number("--context", USUAL_CONTEXT if args.context is None else args.context, 1)
    if context > _MOST_CONTEXT:
        raise ValueError(f"--context is over the limit of {_MOST_CONTEXT:,} tokens")
    return context


def scenario_of(args: argparse.Namespace, given: Inputs) -> Scenario:
    """It also checks what would otherwise fail after the long work."""
    checked_context(args)
    if args.today and args.start:
        raise ValueError("--today and --start both say where the experts are now: give one")
    if args.report:
        options.check_output(args.report, *args.trace)
        import moe_placement.offline.report.page  # noqa: F401 (it needs matplotlib)
    return Scenario(
        given.loads,
        given.routing,
        given.batching.sizes,
        given.start,
        args.start is not None,
        given.topology,
        given.router,
        lambda width: prices.resolve(args, given, width).cost,
        weighs_copies=args.seconds_per_copy is not None,
        seed=args.seed,
    )


def answer(args: argparse.Namespace, given: Inputs, scenario: Scenario) -> dict[str, Any]:
    priced, batching, exchange = prices.resolve(args, given), given.batching, scenario.cost.exchange
    is_measured = priced.are_recorded and batching.is_recorded
    step = StepModel(
        given.model.trunk if given.model and not priced.are_recorded else None,
        priced.gpu,
        given.start.num_ranks,
        batching.prefill_from,
        checked_context(args),
        batching.is_data_parallel or depends_on_placement(exchange),
        args.two_batch_overlap,
        given.recording.get("other_seconds", 0.0) if is_measured else 0.0,
    )
    spare_slots = given.spare_slots if len(given.spare_slots) > 1 else []
    if args.report and not spare_slots:
        spare_slots = usual_spare_slots(scenario)
    today = _TODAY.get(args.today)
    question = Question(
        scenario, step, priced.expert_bytes, today, args.throughput, spare_slots=spare_slots
    )
    with options.progress(question.rounds, "answering", "row") as bar:
        result = question.ask(bar.update)
    now = "the experts in order, with no spare slots; --start or --today would tell"
    result["answer"]["hints"] = list(batching.hints)
    result["answer"]["assumptions"][:0] = [
        *words.of_the_step(step, scenario.sizes, exchange is not None),
        f'"Now" is {args.today or ("the placement in --start" if args.start else now)}',
        *words.of_the_rows(result["answer"]),
    ]
    result |= options.layout_of(given.start) | priced.as_json()
    result |= {"notes": given.notes, "batch_sizes": scenario.sizes}
    if scenario.sizes or len(given.spare_slots) > 1:
        result |= _spare_slots_in_seconds(scenario, given.spare_slots, result["answer"])
    return result


def assumptions(result: dict[str, Any]) -> list[str]:
    layout = options.LAYOUT_TEXT.format(**result)
    return [*result["answer"]["assumptions"], layout, *result["notes"], *prices.describe(result)]


def describe(answer: dict[str, Any], assumed: list[str]) -> list[str]:
    lines = [_wrapped(each) for each in (answer["verdict"], *answer.get("hints", ()))]
    lines += ["", options.as_text(words.table(answer)), "", _wrapped(words.KEY), ""]
    if len(answer.get("spare_slots", ())) > 1:
        lines += [options.as_text(words.spare_slots_table(answer)), ""]
    return [*lines, "All of this is modelled, on these assumptions:", "", *assumed]


def draw_if_wanted(
    args: argparse.Namespace, result: dict[str, Any], details: Details, runs: dict[str, Replay]
) -> None:
    if args.report:
        from moe_placement.offline.report.comparison import write_comparison

        write_comparison(args.report, result["answer"], assumptions(result), details, runs)


def with_details(result: dict[str, Any], details: Details) -> str:
    opening = describe(result["answer"], assumptions(result))
    return "\n".join([*opening, "", _wrapped(details[0]), "", options.as_text(details[1])])


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False)


def _spare_slots_in_seconds(
    scenario: Scenario, wanted: list[int], answer: dict[str, Any]
) -> dict[str, Any]:
    """The answer's comparison of spare slots, as the MoE layers' seconds for the whole trace."""
    start = scenario.start
    bare = Placement.contiguous(start.num_layers, start.num_experts, start.num_ranks)
    in_order = payback.fixed_seconds(scenario, bare)
    own = start.slots[0].size - start.num_experts
    listed = {scenario.with_spare_slots(x).start.slots[0].size - start.num_experts for x in wanted}
    rows = []
    for point in answer["spare_slots"]:
        if point["spare_slots"] == own or (len(wanted) > 1 and point["spare_slots"] in listed):
            serving, copying = (
                in_order * point[f"{x}_over_in_order"] for x in ("serving", "copying")
            )
            rows.append(
                {name: point[name] for name in ("spare_slots", "bytes_per_rank")}
                | {name: point["ours"][name] for name in ("copies", "imbalance")}
                | {"latency_seconds": serving, "copy_seconds": copying}
                | {
                    "total_seconds": serving + copying,
                    "over_in_order": (serving + copying) / in_order,
                }
            )
    return {"in_order_seconds": in_order, "spare_slots": rows}
