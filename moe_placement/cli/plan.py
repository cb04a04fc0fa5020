"""Write the best fixed placement for a trace of token counts."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from moe_placement.cli import options
from moe_placement.formats.placements import PLACEMENT_FORMATS, write_placement
from moe_placement.placement import Placement
from moe_placement.policies.best_fixed import best_fixed_layer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_trace_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE")
    add("--format", choices=PLACEMENT_FORMATS, help="default: trtllm for .yaml, otherwise json")
    add("--model-layers", type=int, metavar="N", help="for sglang, if dense layers come last")


def run(args: argparse.Namespace) -> dict[str, Any]:
    trace, all_layers, start = options.load_trace(args)
    options.check_output(args.output, args.trace)
    layers = []
    with options.progress(start.num_layers, "planning", "layer") as bar:
        for loads in trace.loads.swapaxes(0, 1):
            layers.append(best_fixed_layer(loads, start.num_ranks, start.slots_per_rank, args.seed))
            bar.update()
    planned = Placement(layers)
    chosen = args.format or (
        "trtllm" if args.output.suffix.lower() in (".yaml", ".yml") else "json"
    )
    write_placement(
        args.output,
        planned,
        chosen,
        layer_ids=trace.layer_ids,
        model_layers=args.model_layers or max(all_layers) + 1,
    )
    mean = float(trace.loads.sum(2).mean()) / start.num_ranks
    before, after = (
        float(np.mean([placement.rank_loads(step).max(1) for step in trace.loads]))
        for placement in (start, planned)
    )
    return options.layout_of(planned) | {
        "output": str(args.output),
        "format": chosen,
        "layer_ids": trace.layer_ids,
        "peak_tokens": after,
        "imbalance": after / mean,
        "in_order_peak_tokens": before,
        "in_order_imbalance": before / mean,
    }


def describe(result: dict[str, Any]) -> str:
    return (
        "Wrote {output} ({format}): " + options.LAYOUT_TEXT + "\n"
        "Busiest rank: {peak_tokens:,.1f} tokens a step, {imbalance:.3f} times the mean "
        "(experts in order: {in_order_peak_tokens:,.1f}, {in_order_imbalance:.3f} times)"
    ).format(**result)
