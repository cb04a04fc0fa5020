"""The trace that `replay` and `plan` work on, lined up with the model and the first placement."""

from __future__ import annotations

import argparse
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.cli import batching, traces
from moe_placement.cli.batching import Batching
from moe_placement.cli.start import Start
from moe_placement.cost import EXCHANGES
from moe_placement.formats.input_checks import MAX_EXPERTS, MAX_LAYERS
from moe_placement.formats.model_config import ModelConfig, read_model_config, recorded_model
from moe_placement.formats.placements import in_words
from moe_placement.formats.recording import Recording
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.advice import WAY_OUT
from moe_placement.formats.trace_files.options import HOLDS, ROLES, ReadOptions
from moe_placement.formats.trace_files.sizes import fitted
from moe_placement.offline.batches import usual_top_k
from moe_placement.offline.replay import example_trace
from moe_placement.placement import Placement
from moe_placement.policies.topology import Topology
from moe_placement.timing.exchange import Router

logger = logging.getLogger(__name__)

_MAX_RANKS, _USUAL_NODE = 16_384, 8
_MAX_SLOTS = 2 * MAX_EXPERTS


class Inputs(NamedTuple):
    loads: np.ndarray  # [steps, layers, experts], of the layers that have any load
    layer_ids: list[int]  # their numbers in the model
    silent_ids: list[int]  # of the trace's other rows, which are dense or were not recorded
    is_numbered: bool  # whether anything says that those numbers are the model's
    start: Placement
    topology: Topology
    model: ModelConfig | None
    notes: list[str]  # on how the file was read
    spare_slots: list[int]  # to compare, if there are several. `start` has the last
    batching: Batching
    placed_now: Start | None  # all of --start
    router: Router
    routing: np.ndarray | None  # each token's ids [tokens, layers, top_k], if the trace has them
    recording: Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the trace").add_argument
    add("trace", nargs="*", type=Path, help="files or folders of counts, or of tokens' experts")
    add("--steps", metavar="A-B", help="use only these steps, counted from 0")
    add("--example", action="store_true", help="use a generated trace instead (8 ranks by default)")
    add("--holds", choices=HOLDS, help="what the file holds, if it does not show")
    add("--axes", metavar="A,B,C", help="an array's axes, such as layers,tokens,top_k")
    add("--columns", metavar="ROLE=NAME,...", help=f"your names for any of {', '.join(ROLES)}")
    add("--filler", type=int, metavar="ID", help="an id that stands for no choice")
    add("--keep-warm-up", action="store_true", help="count an engine's dummy tokens too")
    add("--step-tokens", type=int, metavar="N", help="tokens in a step, for ids; default: 256")
    add("--experts", type=int, metavar="E", help="if the last experts never appear in the trace")
    add("--first-layer", type=int, metavar="N", help="the model's number for the first row")
    add("--model-config", type=Path, metavar="FILE", help="config.json, its folder, or a hub id")
    batching.add_arguments(parser)
    add = parser.add_argument_group("the devices").add_argument
    add("--ranks", type=int, metavar="R", help="number of devices")
    add(
        "--spare-slots",
        default="0",
        metavar="K[,K...]",
        help="slots beyond one per expert; several are compared",
    )
    add("--ranks-per-node", type=int, metavar="N", help="consecutive ranks that share a node")
    add(
        "--exchange",
        choices=(*EXCHANGES, "none"),
        help="how tokens travel; by default only with nodes",
    )
    add("--expert-groups", type=int, metavar="G", help="groups of experts, each kept in one node")
    add("--start", type=Path, metavar="FILE", help="the present placement; default: in order")
    add("--seed", type=int, default=0)


def load(args: argparse.Namespace) -> Inputs:
    _check_options(args)
    spare_slots, notes, given = _parse_spare_slots(args), list[str](), None
    model = args.model_config and read_model_config(args.model_config)
    token_shape = (model.layers, model.top_k) if model and model.layers and model.top_k else None
    options = ReadOptions(
        args.holds,
        args.axes,
        args.step_tokens,
        token_shape,
        args.columns,
        args.filler,
        args.keep_warm_up,
    )
    if args.example:
        trace = Trace(example_trace(args.seed), None)
    else:
        trace = traces.read_all(args.trace, options, notes)
    trace = trace if args.steps is None else traces.within(trace, args.steps, notes)
    recording = trace.recording or Recording()
    ranks, ranks_per_node = _cluster(args, recording, notes)
    if model is None and args.first_layer is None and args.experts is None:
        model = recorded_model(recording, trace.numbered(None), trace.loads.shape[2])
    numbers = np.array(_numbers(trace, args.first_layer, model))
    is_routed = trace.loads.any((0, 2))
    layer_ids, silent_ids = numbers[is_routed].tolist(), numbers[~is_routed].tolist()
    is_numbered = bool(trace.layer_ids or (model and model.moe_layers) or silent_ids)
    is_numbered |= args.first_layer is not None
    if args.start:
        given = Start.read(args.start, ranks, layer_ids, is_numbered, silent_ids, model, notes)
    notes += [model.in_words()] if model else []
    trace, given = _fitted(trace, numbers.tolist(), args.experts, model, given, notes)
    if trace.reading:
        notes.insert(0, trace.in_words())
    for words in (*trace.mends, *trace.doubts):
        logger.warning("in the trace, %s", words)
    loads = trace.loads if is_routed.all() else trace.loads[:, is_routed]

    if given:
        start = given.placement(layer_ids)
        if start.num_experts != loads.shape[2]:
            raise ValueError(
                f"{args.start} has {start.num_experts} experts, but the trace has {loads.shape[2]}"
            )
    else:
        start = Placement.contiguous(len(layer_ids), loads.shape[2], ranks, spare_slots[-1])
    topology = Topology.of(start, ranks_per_node, args.expert_groups)
    start = start if given else topology.confine(start)
    for each in spare_slots:  # so that a bad one fails before the long work
        layout = Placement.contiguous(1, loads.shape[2], ranks, each)
        Topology.of(layout, ranks_per_node, args.expert_groups)
    routing = None if trace.routing is None else trace.routing[:, is_routed]
    batches = batching.resolve(args, recording, ranks)
    notes.append(batches.in_words(ranks))
    if batches.sizes and trace.is_from_ids and routing is not None:
        notes.append(
            "Batches are made of the trace's own tokens, from requests that run side by side"
        )
    elif routing is not None and not trace.is_from_ids:
        notes.append(f"A sample of {len(routing):,} tokens shows which experts are chosen together")
    elif batches.sizes:
        notes.append("The trace has only totals, so tokens are assumed to choose independently")
    groups = model.groups if model and model.experts == loads.shape[2] else (1, 1)
    told = (
        routing.shape[2]
        if routing is not None
        else recording.get("top_k") or (model and model.top_k)
    )
    top_k = _top_k(args.top_k if routing is None else None, told or None, loads.shape[2], notes)
    return Inputs(
        loads,
        layer_ids,
        silent_ids,
        is_numbered,
        start,
        topology,
        model,
        notes,
        spare_slots,
        batches,
        given,
        Router(top_k, *groups),
        routing,
        recording,
    )


def _cluster(
    args: argparse.Namespace, recording: Recording, notes: list[str]
) -> tuple[int, int | None]:
    """The ranks, and those in a node."""
    ranks = args.ranks if args.ranks is not None else 8 if args.example else recording.get("ranks")
    if ranks is None:
        raise ValueError("--ranks is required")
    if whole_number("--ranks", ranks, 1) > _MAX_RANKS:
        raise ValueError(f"over the limit of {_MAX_RANKS:,} ranks")
    if args.ranks_per_node is not None:
        return ranks, args.ranks_per_node
    if ranks == recording.get("ranks") and (nodes := recording.get("nodes", 1)) > 1:
        notes.append(f"The ranks form {nodes} nodes, as recorded")
        return ranks, ranks // nodes
    is_described = args.tokens_per_rank is not None and args.gpu != "gb200"
    if is_described and ranks > _USUAL_NODE and ranks % _USUAL_NODE == 0:
        notes.append(f"A node is assumed to have {_USUAL_NODE} GPUs; --ranks-per-node would tell")
        return ranks, _USUAL_NODE
    return ranks, None


def _top_k(given: int | None, told: int | None, experts: int, notes: list[str]) -> int:
    if given is not None and whole_number("--top-k", given, 1) > experts:
        raise ValueError(f"--top-k is {given}, but there are only {experts} experts")
    top_k = given or told or usual_top_k(experts)
    source = "given" if given else "the model's" if told else "assumed; --top-k would tell"
    notes.append(f"A token chooses {top_k} experts ({source})")
    return top_k


def _parse_spare_slots(args: argparse.Namespace) -> list[int]:
    text = args.spare_slots
    if not re.fullmatch(r"\s*-?\d{1,9}\s*(,\s*-?\d{1,9}\s*)*", text):
        raise ValueError(f"--spare-slots must be a whole number, or like 0,8,16; got {text!r}")
    numbers = [whole_number("--spare-slots", int(part), 0) for part in text.split(",")]
    if max(numbers) > _MAX_SLOTS:
        raise ValueError(f"over the limit of {_MAX_SLOTS:,} spare slots")
    if len(numbers) > 1 and args.start:
        raise ValueError("--start fixes the number of slots, so several cannot be compared")
    return numbers


def parse_layers(text: str) -> list[int]:
    """From ranges such as 0,3-60."""
    parts = [re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part) for part in text.split(",")]
    layers = sorted({n for m in parts if m for n in range(int(m[1]), int(m[2] or m[1]) + 1)})
    if not all(parts) or not layers or layers[-1] >= MAX_LAYERS:
        raise ValueError(f"--moe-layers must be like 3-60 or 1,3,5, got {text!r}")
    return layers


def _check_options(args: argparse.Namespace) -> None:
    if args.example == bool(args.trace):
        raise ValueError("give either a trace or --example")
    whole_number("--seed", args.seed, 0)
    if args.first_layer is not None and not 0 <= args.first_layer < MAX_LAYERS:
        raise ValueError(f"--first-layer must be from 0 to {MAX_LAYERS - 1}")


def _fitted(
    trace: Trace,
    numbers: list[int],
    experts: int | None,
    model: ModelConfig | None,
    start: Start | None,
    notes: list[str],
) -> tuple[Trace, Start | None]:
    """Both with the model's routed experts. `numbers` are those of the trace's layers."""
    experts = model.experts if experts is None and model else experts
    shared, zero = (model.shared_experts, model.zero_experts) if model else (0, 0)
    if start:
        trace = trace if zero and trace.is_from_ids else start.counted_by_expert(trace, numbers)
        start = start.without_shared(experts or trace.loads.shape[2], notes)
        experts = start.routed if experts is None and trace.is_from_ids else experts
    if experts is None:
        if trace.is_from_ids:
            notes.append("The experts are assumed to end at the highest id (--experts)")
        return trace, start
    try:
        return fitted(trace, experts, model.top_k if model else None, shared, zero), start
    except ValueError as error:
        raise ValueError(f"{error}. {WAY_OUT}") from None


def _numbers(trace: Trace, first_layer: int | None, model: ModelConfig | None) -> list[int]:
    """The model's number for each of the trace's rows."""
    numbers = trace.numbered(first_layer)
    if model is None or model.layers is None or model.moe_layers is None:
        return numbers
    is_routed = np.asarray(trace.loads.any((0, 2)))
    predicting = model.prediction_layers or []
    is_whole = len(numbers) in (model.layers, model.layers + len(predicting))
    if first_layer is None and is_routed[0]:
        for listed in (model.moe_layers, model.moe_layers + predicting):
            if numbers == list(range(len(listed))):
                return listed  # the file counts only the MoE layers
    # Layers after the last are left alone: they are those for multi-token prediction.
    dense = [
        n for n in np.array(numbers)[is_routed] if n < model.layers and n not in model.moe_layers
    ]
    is_unplaced = not trace.layer_ids and first_layer is None and not is_whole
    if dense or is_unplaced:
        raise ValueError(
            f"the trace's layers ({in_words(numbers)}) do not line up with the model's MoE layers "
            f"({in_words(model.moe_layers)}). Give the number of its first with --first-layer"
        )
    return numbers
