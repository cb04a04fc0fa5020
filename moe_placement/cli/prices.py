"""What a token, a read and a copy cost, and where each figure came from."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from moe_placement._support.checks import seconds
from moe_placement.cli.inputs import Inputs
from moe_placement.cost import CostModel, checked_speeds
from moe_placement.timing import hardware

_DEFAULT_SECONDS_PER_TOKEN, _DEFAULT_BITS = 1e-6, 16
# With nothing known about the model, a copy is priced at no more than this share of a rank's step.
_SHARE_OF_STEP = 0.1
_RECORDED = "the recorded run's"
_SETTING_PRICES = (
    *("gpu", "model_config", "exchange", "link_speed", "speeds"),
    *("seconds_per_token", "seconds_per_replica", "seconds_per_copy"),
)
_SENT = {
    "choice": "once for each of its experts",
    "rank": "once to each rank",
    "exact": "once to each rank, and comes back once for each expert",
    "node": "once to each node",
    "all": "to all ranks",
}


class Prices(NamedTuple):
    cost: CostModel
    token_source: str
    copy_source: str
    read_source: str | None  # None unless the batches are known, without which reads are not
    expert_bytes: float | None
    exchange_source: str | None
    gpu: hardware.Gpu
    are_recorded: bool = False

    def as_json(self) -> dict[str, Any]:
        cost, sources = self.cost, {"token": self.token_source, "copy": self.copy_source}
        optional = {"replica": self.read_source, "exchange": self.exchange_source}
        return vars(cost) | {"price_sources": sources | {k: v for k, v in optional.items() if v}}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "prices", "what is not given is assumed, and shown"
    ).add_argument
    add("--gpu", type=str.lower, choices=hardware.GPUS, help=f"default: {hardware.DEFAULT_GPU}")
    add("--speeds", metavar="S,S,...", help="of each rank, where 1 is usual and 0.5 half as fast")
    add("--link-speed", type=float, metavar="GB/S", help="at which experts are copied")
    add("--seconds-per-token", type=float, metavar="S", help="one token through one expert")
    add("--seconds-per-replica", type=float, metavar="S", help="reading one expert's weights")
    add("--seconds-per-copy", type=float, metavar="S", help="one expert arriving on a rank")


def resolve(args: argparse.Namespace, inputs: Inputs, slots_per_rank: int | None = None) -> Prices:
    """By default for the start's `slots_per_rank`."""
    named = hardware.GPUS.get(args.gpu) or hardware.gpu_called(inputs.recording.get("gpu", ""))
    gpu = named or hardware.GPUS[hardware.DEFAULT_GPU]
    if recorded := _recorded(args, inputs):
        sources = f"{_RECORDED}; --gpu would price another", _RECORDED, _RECORDED
        expert_bytes = inputs.recording.get("expert_bytes")
        return Prices(recorded, *sources, expert_bytes, recorded.exchange and "recorded", gpu, True)
    (link, over), network = _link(args, gpu), gpu.copy_rates[1]
    how = "" if gpu.is_fitted else ", scaled from its peaks"
    on_gpu = f"on {'' if named else 'an assumed '}{gpu.name}{how}"
    size, of_expert, of_bytes = _expert_size(args, inputs)
    usual = gpu.cost(
        size or _sixteen_bit(),
        slots_per_rank or inputs.start.slots_per_rank,
        link,
        inputs.start.num_experts,
    )

    if args.seconds_per_token is not None:
        per_token, token_source = seconds("--seconds-per-token", args.seconds_per_token), "given"
    elif size:
        per_token, token_source = usual.seconds_per_token, f"{of_expert} {on_gpu}"
    else:
        advice = "--seconds-per-token" if inputs.model else "--model-config"
        per_token, token_source = _DEFAULT_SECONDS_PER_TOKEN, f"assumed; {advice} would tell"

    if args.seconds_per_copy is not None:
        per_copy, copy_source = seconds("--seconds-per-copy", args.seconds_per_copy), "given"
    elif size:
        per_copy, copy_source = usual.seconds_per_copy, f"{of_bytes}, over {over}"
    else:  # both prices grow with an expert's size, so their ratio does not need it
        tokens = _sixteen_bit().bytes / link / usual.seconds_per_token
        copy_source = f"assumed: {_DEFAULT_BITS}-bit experts {on_gpu}, over {over}"
        of_step = _SHARE_OF_STEP * inputs.loads.sum(2).mean() / inputs.start.num_ranks
        if args.link_speed is None and len(inputs.loads) > 1 and of_step < tokens:
            tokens = of_step
            copy_source = "assumed: a tenth of a rank's step; --link-speed would tell"
        per_copy = per_token * tokens

    is_a_links = bool(size) and (args.seconds_per_copy is None or args.gpu is not None)
    speeds = _speeds(args.speeds, inputs.start.num_ranks)
    cost = CostModel(per_token, per_copy, parallel_copies=is_a_links, rank_speeds=speeds)
    if inputs.topology.nodes > 1 and args.seconds_per_copy is None:
        far = per_copy * _network_over_link(size, link, network)
        cost = dataclasses.replace(cost, seconds_per_cross_node_copy=far)
    read, read_source = usual.seconds_per_replica, None
    if inputs.batching.sizes:
        read_source = f"{of_bytes}, {on_gpu}"
        if args.seconds_per_replica is not None:
            read_source = "given"
            read = seconds("--seconds-per-replica", args.seconds_per_replica, allow_zero=True)
        cost = dataclasses.replace(
            cost,
            seconds_per_replica=read,
            seconds_per_call=usual.seconds_per_call,
            overlap=1,
            seconds_to_choose=usual.seconds_to_choose,
        )
    elif args.seconds_per_replica is not None:
        raise ValueError("--seconds-per-replica is paid in each pass, so it needs --batch-size")
    exchange, exchange_source = _exchange(args, inputs)
    if exchange:
        cost = gpu.with_exchange(
            cost,
            size or hardware.DEEPSEEK_V3,
            exchange,
            inputs.start.num_ranks,
            inputs.topology.nodes,
        )
    return Prices(
        cost, token_source, copy_source, read_source, size and size.bytes, exchange_source, gpu
    )


def _recorded(args: argparse.Namespace, inputs: Inputs) -> CostModel | None:
    """The prices that a run had, if it is asked about on its own devices and no option sets any."""
    recording, cluster = inputs.recording, (inputs.start.num_ranks, inputs.topology.nodes)
    is_overridden = any(getattr(args, name) is not None for name in _SETTING_PRICES)
    is_alike = cluster == (recording.get("ranks"), recording.get("nodes"))
    if "cost" not in recording or is_overridden or not is_alike or not inputs.batching.sizes:
        return None
    return CostModel(**recording["cost"])


def _exchange(args: argparse.Namespace, inputs: Inputs) -> tuple[str | None, str | None]:
    """And where that came from. Across nodes it is by default DeepEP's, whose mode goes by size."""
    if args.exchange:
        return (None, None) if args.exchange == "none" else (args.exchange, "given")
    recording, batching, ranks = inputs.recording, inputs.batching, inputs.start.num_ranks
    if "exchange" in recording and ranks > 1 and not args.seconds_per_token:
        return recording["exchange"], "recorded"
    is_sent = inputs.topology.nodes > 1 or (batching.is_data_parallel and ranks > 1)
    if not is_sent or args.seconds_per_token or not (inputs.model or args.gpu or batching.sizes):
        return None, None
    sizes = np.array(batching.sizes or np.inf, ndmin=1)
    most: float = hardware.MOST_LOW_LATENCY * ranks
    if args.prefill or args.tokens_per_rank:
        most = batching.prefill_from - 1
    is_decode = 2 * sizes[sizes <= most].sum() > sizes.sum()
    return "choice" if is_decode else "node", "assumed; --exchange would tell"


def describe(result: dict[str, Any]) -> list[str]:
    per_token, per_copy = result["seconds_per_token"], result["seconds_per_copy"]
    sources = result["price_sources"]
    lines = [f"A token costs {per_token:.3g} s ({sources['token']})"]
    if "replica" in sources:
        read, call = result["seconds_per_replica"], result["seconds_per_call"]
        lines.append(f"Reading an expert costs {read:.3g} s ({sources['replica']})")
        both = "the longer of " * (result["overlap"] == 1) + "its reading and its tokens"
        lines.append(f"A rank takes {call:.3g} s, plus {both}")
    in_tokens = f"{per_copy / per_token:,.1f}".removesuffix(".0")
    lines.append(f"A copy costs {per_copy:.3g} s, or {in_tokens} tokens ({sources['copy']})")
    if far := result["seconds_per_cross_node_copy"]:
        source = sources["copy"] if sources["copy"] == _RECORDED else "over the GPU's usual network"
        lines.append(f"A copy between nodes costs {far:.3g} s ({source})")
    if exchange := result["exchange"]:
        near, far = result["seconds_per_sent_token"], result["seconds_per_cross_node_token"]
        lines.append(f"A token is sent {_SENT[exchange]} ({sources['exchange']})")
        lines.append(f"That costs {near:.3g} s there and back, or {far:.3g} s between nodes")
        lines += ["A node's ranks share one link to the others"] * result["shared_network"]
    return lines + ["A move takes as long as its busiest rank's copies"] * result["parallel_copies"]


def _expert_size(
    args: argparse.Namespace, inputs: Inputs
) -> tuple[hardware.ExpertSize | None, str, str]:
    """It, with its parameters and its bytes in words."""
    model = inputs.model
    if model and (model.expert_parameters or model.expert_bytes):
        assumed = f"at an assumed {_DEFAULT_BITS} bits a parameter"
        size = model.expert_bytes or (model.expert_parameters or 0) * _DEFAULT_BITS / 8
        parameters = model.expert_parameters or max(1, int(size * 8 / _DEFAULT_BITS))
        is_known = model.expert_parameters and model.expert_bytes
        bits = f"at {8 * size / parameters:.3g} bits a parameter" if is_known else assumed
        return (
            hardware.ExpertSize(parameters, size, model.width or 0),
            f"{parameters:,} parameters" + f", {assumed}," * (not model.expert_parameters),
            f"{size / 1e6:,.3g} MB {bits}",
        )
    if args.gpu is None and inputs.batching.sizes is None and args.exchange in (None, "none"):
        return None, "", ""
    assumed = "experts assumed to be DeepSeek-V3's"
    return hardware.DEEPSEEK_V3, f"{assumed},", f"{assumed}, of 44 MB"


def _network_over_link(size: hardware.ExpertSize | None, link: float, network: float) -> float:
    """How many times as long a copy takes between nodes as inside one."""
    expert_bytes = (size or hardware.DEEPSEEK_V3).bytes
    far, near = (hardware.seconds_per_copy(expert_bytes, x) for x in (network, link))
    return max(far / near, 1.0)


def _sixteen_bit() -> hardware.ExpertSize:
    return hardware.ExpertSize(1, _DEFAULT_BITS / 8)


def _link(args: argparse.Namespace, gpu: hardware.Gpu) -> tuple[float, str]:
    if args.link_speed is None:
        return gpu.copy_rates[0], f"an assumed {gpu.copy_rates[0] / 1e9:.3g} GB/s"
    if not 0 < args.link_speed < 1e9:
        raise ValueError(f"--link-speed must be a positive number of GB/s, got {args.link_speed}")
    return 1e9 * args.link_speed, f"{args.link_speed:g} GB/s"


def _speeds(text: str | None, ranks: int) -> tuple[float, ...] | None:
    if text is None:
        return None
    speeds: list[Any] = text.split(",")
    if len(speeds) != ranks:
        raise ValueError(f"--speeds has {len(speeds)} numbers for {ranks} ranks")
    return checked_speeds("--speeds", speeds)
