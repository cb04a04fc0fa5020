"""What a token and a copy cost, and where each figure came from."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

from moe_placement import hardware
from moe_placement._checks import seconds
from moe_placement.cli.inputs import Inputs
from moe_placement.cost import CostModel

_DEFAULT_SECONDS_PER_TOKEN, _DEFAULT_BITS = 1e-6, 16
# With nothing known about the model, a copy is priced at no more than this share of a rank's step.
_SHARE_OF_STEP = 0.1


class Prices(NamedTuple):
    cost: CostModel
    token_source: str
    copy_source: str

    def as_json(self) -> dict[str, Any]:
        return {
            "seconds_per_token": self.cost.seconds_per_token,
            "seconds_per_copy": self.cost.seconds_per_copy,
            "price_sources": {"token": self.token_source, "copy": self.copy_source},
        }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "prices", "what is not given is assumed, and shown"
    ).add_argument
    add(
        "--link-speed", type=float, metavar="GB/S", help="at which experts are copied; default: 150"
    )
    add("--seconds-per-token", type=float, metavar="S", help="one token through one expert")
    add("--seconds-per-copy", type=float, metavar="S", help="one expert arriving on a rank")


def resolve(args: argparse.Namespace, inputs: Inputs) -> Prices:
    model, rate = inputs.model, f"an assumed {hardware.FLOPS / 1e12:g} TFLOP/s"
    if args.seconds_per_token is not None:
        per_token, source = seconds("--seconds-per-token", args.seconds_per_token), "given"
    elif model:
        per_token = hardware.seconds_per_token(model.expert_parameters)
        source = f"{model.expert_parameters:,} parameters at {rate}"
    else:
        per_token, source = _DEFAULT_SECONDS_PER_TOKEN, "assumed; --model-config would tell"
    per_copy, copy_source = _copy_price(args, inputs, per_token)
    return Prices(CostModel(per_token, per_copy), source, copy_source)


def describe(result: dict[str, Any]) -> list[str]:
    per_token, per_copy = result["seconds_per_token"], result["seconds_per_copy"]
    sources = result["price_sources"]
    return [
        f"A token costs {per_token:.3g} s ({sources['token']})",
        f"A copy costs {per_copy:.3g} s, or {per_copy / per_token:,.4g} tokens ({sources['copy']})",
    ]


def _copy_price(args: argparse.Namespace, inputs: Inputs, per_token: float) -> tuple[float, str]:
    if args.seconds_per_copy is not None:
        return seconds("--seconds-per-copy", args.seconds_per_copy), "given"
    link, over = hardware.NODE_LINK_BYTES, f"an assumed {hardware.NODE_LINK_BYTES / 1e9:g} GB/s"
    if args.link_speed is not None:
        if not 0 < args.link_speed < 1e9:
            raise ValueError(
                f"--link-speed must be a positive number of GB/s, got {args.link_speed}"
            )
        link, over = 1e9 * args.link_speed, f"{args.link_speed:g} GB/s"
    if model := inputs.model:
        size = model.expert_parameters * (model.bits or _DEFAULT_BITS) / 8
        bits = f"{model.bits}" if model.bits else f"an assumed {_DEFAULT_BITS}"
        source = f"{size / 1e6:,.3g} MB at {bits} bits a parameter, over {over}"
        return hardware.seconds_per_copy(size, link), source

    # Both prices grow with an expert's size, so their ratio does not need it.
    tokens = _DEFAULT_BITS / 8 / link / hardware.seconds_per_token(1)
    of_step = _SHARE_OF_STEP * inputs.loads.sum(2).mean() / inputs.start.num_ranks
    if args.link_speed is None and len(inputs.loads) > 1 and of_step < tokens:
        return per_token * of_step, "assumed: a tenth of a rank's step; --link-speed would tell"
    return per_token * tokens, f"assumed: {_DEFAULT_BITS}-bit experts on a current GPU, over {over}"
