"""Write the best fixed placement for a trace of token counts."""

from __future__ import annotations

import argparse
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from moe_placement._checks import whole_number
from moe_placement.cli import inputs, options, payback, prices
from moe_placement.cli.inputs import Inputs
from moe_placement.cli.prices import Prices
from moe_placement.formats.input_checks import MAX_LAYERS
from moe_placement.formats.placements import (
    PLACEMENT_FORMATS,
    in_words,
    read_placement,
    write_placement,
)
from moe_placement.placement import Placement, keep_slots
from moe_placement.policies.best_fixed import best_fixed_layer

logger = logging.getLogger(__name__)

# A placement serves far longer than most traces last. So unless its price is given, a copy is made
# if it lowers the busiest rank's load by this share of the mean, repaid in the trace or not.
_WORTH_A_COPY = 2e-4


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
    if args.start and len(moe_layers) > len(given.layer_ids):  # those with no counts stay put
        start = read_placement(args.start, ranks)
        if set(moe_layers) <= set(start.layer_ids):
            rows = dict(zip(start.layer_ids, start.placement.slots, strict=True))
    rows |= dict(zip(given.layer_ids, planned.slots, strict=True))
    last = max(*moe_layers, *given.silent_ids, given.model.layers - 1 if given.model else 0)
    whole = Placement([rows[layer] for layer in moe_layers])
    write_placement(
        args.output, whole, chosen, layer_ids=moe_layers, model_layers=args.model_layers or last + 1
    )

    result = (
        options.layout_of(planned) | priced.as_json() | payback.compare(given, planned, priced.cost)
    )
    calls, mean = given.loads[..., 0].size, given.loads.sum(2).mean() / ranks
    unplanned = (
        payback.summed_peak(Placement(in_order.slots[: planned.num_layers]), given.loads) / calls
    )
    return result | {
        "output": str(args.output),
        "format": chosen,
        "layer_ids": moe_layers,
        "notes": given.notes,
        "peak_tokens": result["placements"]["plan"]["peak"] / calls,
        "imbalance": result["placements"]["plan"]["imbalance"],
        "in_order_peak_tokens": unplanned,
        "in_order_imbalance": unplanned / mean,
    }


def describe(result: dict[str, Any]) -> str:
    wrote = ("Wrote {output} ({format}): " + options.LAYOUT_TEXT).format(**result)
    return "\n".join([wrote, *result["notes"], *prices.describe(result), *payback.describe(result)])


def search(given: Inputs, priced: Prices, seed: int, *, stays_close: bool) -> Placement:
    """The best fixed placement. If it `stays_close`, it leaves the start only where that pays."""
    start, cost = given.start, priced.cost

    def plan_layer(layer: int) -> np.ndarray:
        loads, price = given.loads[:, layer], _WORTH_A_COPY * stays_close
        if stays_close and priced.copy_source == "given":
            tokens_per_copy = cost.seconds_per_copy / cost.seconds_per_token
            price = float(np.clip(tokens_per_copy * start.num_ranks / loads.sum(), 1e-9, 1e9))
        return best_fixed_layer(loads, start.slots[layer], seed, given.topology, price)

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
    elif given.model:
        layers = sorted({*given.model.moe_layers, *counted})
    else:
        return _guessed_moe_layers(counted, rows, chosen, args.model_layers is not None)
    if missing := sorted(set(layers) - set(counted)):
        logger.warning("MoE layers %s have no counts, and are not rearranged", in_words(missing))
    return layers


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
