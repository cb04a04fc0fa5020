"""Write the best fixed placement for a trace of token counts."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.cli import inputs, options, payback, prices, spare_slots
from moe_placement.cli.inputs import Inputs
from moe_placement.cli.prices import Prices
from moe_placement.formats.input_checks import MAX_LAYERS
from moe_placement.formats.model_config import ModelConfig
from moe_placement.formats.placements import (
    PLACEMENT_FORMATS,
    in_words,
    write_placement,
)
from moe_placement.offline.best_by_time import BestByTime
from moe_placement.offline.replay import windows_of
from moe_placement.placement import Placement, even_shares, keep_slots
from moe_placement.planning.best_fixed import best_fixed_layer
from moe_placement.timing.exchange import depends_on_placement, reach_of_nodes

logger = logging.getLogger(__name__)

# A placement serves far longer than most traces last. So unless its price is given, a copy is made
# if it lowers the busiest rank's load by this share of the mean, repaid in the trace or not.
_WORTH_A_COPY = 2e-4
SPARE_SLOTS_TEXT = (
    "Modelled time on the plan for each number of spare slots, leaving out its copies"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    prices.add_arguments(parser)
    add = parser.add_argument_group("the file to write").add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE")
    add("--format", choices=PLACEMENT_FORMATS, help="default: trtllm for .yaml, otherwise json")
    add("--model-layers", type=int, metavar="N", help="all the model's layers, dense ones too")
    add("--moe-layers", metavar="A-B", help="the model's MoE layers, if some have no counts")


def run(args: argparse.Namespace) -> dict[str, Any]:
    given = inputs.load(args)
    options.check_output(args.output, args.trace)
    chosen = args.format or (
        "trtllm" if args.output.suffix.lower() in (".yaml", ".yml") else "json"
    )
    priced, moe_layers = prices.resolve(args, given), _moe_layers(args, given, chosen)
    planned = search(given, priced, args.seed, stays_close=args.start is not None)

    _, ranks, width = planned.slots.shape
    in_order = Placement.contiguous(
        len(moe_layers), planned.num_experts, ranks, ranks * width - planned.num_experts
    )
    rows = dict(zip(moe_layers, given.topology.confine(in_order).slots, strict=True))
    start = given.placed_now
    if start and set(given.layer_ids) < set(moe_layers) <= set(start.layer_ids):
        # Those with no counts stay put.
        rows = dict(zip(start.layer_ids, start.placement.slots, strict=True))
    rows |= dict(zip(given.layer_ids, planned.slots, strict=True))
    last = max(*moe_layers, *given.silent_ids, ((given.model and given.model.layers) or 1) - 1)
    whole = Placement([rows[layer] for layer in moe_layers])
    write_placement(
        args.output, whole, chosen, layer_ids=moe_layers, model_layers=args.model_layers or last + 1
    )

    result = options.layout_of(planned) | priced.as_json() | payback.compare(given, planned, priced)
    if spare_slots.is_wanted(given):
        result |= compare_spare_slots(args, given, priced, planned)
    calls, mean = given.loads[..., 0].size, given.loads.sum(2).mean() / ranks
    unplanned = (
        payback.summed_peak(Placement(in_order.slots[: planned.num_layers]), given.loads) / calls
    )
    return result | {
        "output": str(args.output),
        "format": chosen,
        "layer_ids": moe_layers,
        "notes": given.notes + _of_groups(given, planned),
        "peak_tokens": result["placements"]["plan"]["peak"] / calls,
        "imbalance": result["placements"]["plan"]["imbalance"],
        "in_order_peak_tokens": unplanned,
        "in_order_imbalance": unplanned / mean,
    }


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
    lines = [wrote, *result["notes"], *prices.describe(result), *payback.describe(result)]
    if "spare_slots" in result:
        lines += ["", SPARE_SLOTS_TEXT, "", options.as_text(spare_slots.table(result))]
    return "\n".join(lines)


def compare_spare_slots(
    args: argparse.Namespace, given: Inputs, priced: Prices, planned: Placement
) -> dict[str, Any]:
    def totals_of(each: Inputs, prices: Prices, placement: Placement | None = None) -> Any:
        placement = placement or search(each, prices, args.seed, stays_close=False)
        copies = int(placement.copies_from(each.start).sum())
        return spare_slots.held_fixed(each, prices, placement).totals() | {"copies": copies}

    return spare_slots.compare(args, given, totals_of(given, priced, planned), totals_of)


def search(given: Inputs, priced: Prices, seed: int, *, stays_close: bool) -> Placement:
    """The best fixed placement. If it `stays_close`, it leaves the start only where that pays."""
    start, cost, topology = given.start, priced.cost, given.topology
    rule, by_time = given.controller(start, cost, "fixed").split_rule(), None
    if given.batches is not None:
        batches = dataclasses.replace(given.batches, seed=given.batches.seed + 1)  # others judge it
        by_time = BestByTime(windows_of(batches, rule), rule, topology, batches, given.routing)
    elif depends_on_placement(cost.exchange):
        by_time = BestByTime(windows_of(given.loads, rule), rule, topology, None, given.routing)

    def plan_layer(layer: int) -> np.ndarray:
        loads, held, price = given.loads[:, layer], start.slots[layer], _WORTH_A_COPY * stays_close
        if stays_close and priced.copy_source == "given":
            tokens_per_copy = cost.seconds_per_copy / cost.seconds_per_token
            price = float(np.clip(tokens_per_copy * start.num_ranks / loads.sum(), 1e-9, 1e9))
        if by_time:
            return by_time.layer(layer, held, price)
        return best_fixed_layer(loads, held, seed, topology, price, cost.speeds(start.num_ranks))

    layers, pool = [], ThreadPoolExecutor(os.cpu_count())  # the kernels release the GIL
    try:
        with options.progress(start.num_layers, "planning", "layer") as bar:
            for slots in pool.map(plan_layer, range(start.num_layers)):
                layers.append(slots)
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return keep_slots(Placement(layers), start)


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
    else:
        return _guessed_moe_layers(counted, rows, chosen, args.model_layers is not None)
    if missing := sorted(set(layers) - set(counted)):
        logger.warning("MoE layers %s have no counts, and are not rearranged", in_words(missing))
    return layers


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
