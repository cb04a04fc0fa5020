"""Write the best fixed placement for a trace of token counts."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path
from typing import Any

from moe_placement._support.checks import whole_number
from moe_placement.cli import gain, inputs, options, payback, prices
from moe_placement.cli.inputs import Inputs
from moe_placement.formats.input_checks import MAX_LAYERS
from moe_placement.formats.model_config import ModelConfig
from moe_placement.formats.placements import PLACEMENT_FORMATS, in_words, write_placement
from moe_placement.offline.fixed_plan import fixed_plan
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement, even_shares
from moe_placement.planning import survival
from moe_placement.timing.exchange import reach_of_nodes

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    prices.add_arguments(parser)
    gain.add_arguments(parser)
    add = parser.add_argument_group("the file to write").add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE")
    add("--format", choices=PLACEMENT_FORMATS, help="default: trtllm for .yaml, otherwise json")
    add("--model-layers", type=int, metavar="N", help="all the model's layers, dense ones too")
    add("--moe-layers", metavar="A-B", help="the model's MoE layers, if some have no counts")


def run(args: argparse.Namespace) -> dict[str, Any]:
    given = inputs.load(args)
    options.check_output(args.output, *args.trace)
    chosen = args.format or (
        "trtllm" if args.output.suffix.lower() in (".yaml", ".yml") else "json"
    )
    if args.report and args.report.resolve() == args.output.resolve():
        raise ValueError("--report and --output must be different files")
    scenario, moe_layers = gain.scenario_of(args, given), _moe_layers(args, given, chosen)
    planned, result = rearranged(given, scenario)

    _, ranks, width = planned.slots.shape
    in_order = Placement.contiguous(
        len(moe_layers), planned.num_experts, ranks, ranks * width - planned.num_experts
    )
    rows = dict(zip(moe_layers, given.topology.confine(in_order).slots, strict=True))
    counted = dict(zip(given.layer_ids, planned.slots, strict=True))
    if start := given.placed_now:  # those with no counts stay put
        rows = start.with_rows(rows) | start.rows | start.with_rows(counted)
    else:
        rows |= counted
    last = max(*moe_layers, *given.silent_ids, ((given.model and given.model.layers) or 1) - 1)
    whole = Placement([rows[layer] for layer in moe_layers])
    write_placement(
        args.output, whole, chosen, layer_ids=moe_layers, model_layers=args.model_layers or last + 1
    )

    result |= gain.answer(args, given, scenario)
    calls, mean = given.loads[..., 0].size, given.loads.sum(2).mean() / ranks
    unplanned = (
        payback.summed_peak(Placement(in_order.slots[: planned.num_layers]), given.loads) / calls
    )
    result |= {
        "output": str(args.output),
        "format": chosen,
        "layer_ids": moe_layers,
        "notes": given.notes + _of_groups(given, planned),
        "peak_tokens": result["placements"]["plan"]["peak"] / calls,
        "imbalance": result["placements"]["plan"]["imbalance"],
        "in_order_peak_tokens": unplanned,
        "in_order_imbalance": unplanned / mean,
    }
    lasting = survival.survival(whole, scenario.cost, prices.resolve(args, given).expert_bytes)
    result |= lasting | {"survival": survival.in_words(lasting, whole)}
    gain.draw_if_wanted(args, result, payback.details(result), {})
    return result


def rearranged(given: Inputs, scenario: Scenario) -> tuple[Placement, dict[str, Any]]:
    """The plan for the whole trace, and how it compares with the start and with EPLB's."""
    with options.progress(scenario.start.num_layers, "planning", "layer") as bar:
        planned = fixed_plan(scenario, bar.update)
    is_known = scenario.sizes or (given.model and given.model.top_k)
    return planned, payback.compare(scenario, planned, scenario.router.top_k if is_known else None)


def _of_groups(given: Inputs, planned: Placement) -> list[str]:
    """What the plan does to a router that limits a token's groups."""
    router, nodes = given.router, given.topology.nodes
    if router.groups == 1 or nodes == 1:
        return []
    loads = given.loads.sum(0)
    now, then = (
        reach_of_nodes(router, nodes, each.slots, even_shares(each.slots, loads)).sum()
        for each in (given.start, planned)
    )
    advice = (
        ""
        if given.topology.groups
        else f". --expert-groups {router.groups} keeps each group in one"
    )
    return [f"A token's experts lie on {then:.2f} nodes with the plan, and {now:.2f} now{advice}"]


def describe(result: dict[str, Any]) -> str:
    wrote = ("Wrote {output} ({format}): " + options.LAYOUT_TEXT).format(**result)
    details = gain.with_details(result, payback.details(result))
    return f"{details}\n\n{result['survival']}\n{wrote}"


def _moe_layers(args: argparse.Namespace, given: Inputs, chosen: str) -> list[int]:
    """The numbers of the layers that get a row, with counts or without."""
    counted, rows = given.layer_ids, sorted(given.layer_ids + given.silent_ids)
    if args.model_layers is not None:
        whole_number("--model-layers", args.model_layers, max(counted) + 1)
        rows = list(range(rows[0], min(args.model_layers, MAX_LAYERS)))
    if not given.is_numbered and chosen in ("sglang", "trtllm"):
        logger.warning(
            "the trace does not number its layers, so its first is taken for the model's layer 0. "
            "If dense layers come first, give --first-layer or --model-config"
        )
    if args.moe_layers:
        layers = inputs.parse_layers(args.moe_layers)
        if strays := sorted(set(counted) - set(layers)):
            raise ValueError(
                f"the trace has counts for layers {in_words(strays)}, outside --moe-layers"
            )
    elif given.model and given.model.moe_layers:
        layers = sorted({*given.model.moe_layers, *counted, *_prediction_rows(given.model, chosen)})
        layers += _predicting_now(given, max(layers), chosen)
    else:
        layers = _guessed_moe_layers(counted, rows, chosen, args.model_layers is not None)
        return sorted({*layers, *_predicting_now(given, max(layers), chosen)})
    if missing := sorted(set(layers) - set(counted)):
        logger.warning("MoE layers %s have no counts, and are not rearranged", in_words(missing))
    return layers


def _predicting_now(given: Inputs, last: int, chosen: str) -> list[int]:
    """The rows of --start after the layer `last`, which are kept. SGLang takes none."""
    rows = given.placed_now.rows if given.placed_now and chosen != "sglang" else ()
    return sorted(layer for layer in rows if layer > last)


def _prediction_rows(model: ModelConfig, chosen: str) -> list[int]:
    """TensorRT-LLM looks its prediction layers up too, and stops if one has no row."""
    if chosen != "trtllm":
        return []
    if model.prediction_layers is None:
        logger.warning(
            "the config does not settle which prediction layers there are, so they get no rows. "
            "To serve with them, list them in --moe-layers"
        )
    return model.prediction_layers or []


def _guessed_moe_layers(
    counted: list[int], rows: list[int], chosen: str, is_whole: bool
) -> list[int]:
    """A layer with no counts may be dense, or one that the recorder missed."""
    unknown = sorted(set(range(rows[0], rows[-1] + 1)) - set(counted))
    if not unknown or chosen == "sglang":  # which has a row for either kind
        return counted
    keeps_rows = is_whole and chosen != "json"
    logger.warning(
        "layers %s have no counts, and %s. If that is wrong, give --moe-layers or --model-config",
        in_words(unknown),
        "get rows with the experts in order" if keeps_rows else "are taken for dense ones",
    )
    return rows if keeps_rows else counted
