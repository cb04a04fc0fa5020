"""The trace that `replay` and `plan` work on, lined up with the model and the first placement."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.controller import Controller
from moe_placement.cost import EXCHANGES, CostModel
from moe_placement.formats.input_checks import MAX_EXPERTS, MAX_LAYERS, check_trace_shape
from moe_placement.formats.model_config import ModelConfig, read_model_config
from moe_placement.formats.placements import NumberedPlacement, in_words, read_described_placement
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.options import HOLDS, ROLES, ReadOptions
from moe_placement.offline.batches import Batches, parse_sizes
from moe_placement.offline.replay import example_trace
from moe_placement.placement import Placement, require_same_layout
from moe_placement.policies import Policy
from moe_placement.policies.topology import Topology
from moe_placement.timing.exchange import Router

_MAX_RANKS, _USUAL_TOP_K = 16_384, 8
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
    batches: Batches | None  # if their sizes are given
    placed_now: NumberedPlacement | None  # all of --start
    router: Router
    routing: np.ndarray | None  # each token's ids [tokens, layers, top_k], if the trace has them

    def controller(
        self, start: Placement, cost: CostModel, policy: str | Policy, **options: Any
    ) -> Controller:
        """On these nodes, and for this router."""
        ranks_per_node = start.num_ranks // self.topology.nodes
        controller = Controller(start, cost, policy, ranks_per_node=ranks_per_node, **options)
        controller.router = self.router
        return controller

    def with_spare_slots(self, spare: int) -> Inputs:
        layers, ranks, _ = self.start.slots.shape
        start = Placement.contiguous(layers, self.start.num_experts, ranks, spare)
        return self._replace(start=self.topology.confine(start))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the trace").add_argument
    add("trace", nargs="?", type=Path, help="a file or folder of counts, or of tokens' experts")
    add("--example", action="store_true", help="use a generated trace instead (8 ranks by default)")
    add("--holds", choices=HOLDS, help="what the file holds, if it does not show")
    add("--axes", metavar="A,B,C", help="an array's axes, such as layers,tokens,top_k")
    add("--columns", metavar="ROLE=NAME,...", help=f"your names for any of {', '.join(ROLES)}")
    add("--filler", type=int, metavar="ID", help="an id that stands for no choice")
    add("--keep-warm-up", action="store_true", help="count an engine's dummy tokens too")
    add("--step-tokens", type=int, metavar="N", help="tokens in a step, for ids; default: 256")
    add("--experts", type=int, metavar="E", help="if the last experts never appear in the trace")
    add("--first-layer", type=int, metavar="N", help="the model's number for the first row")
    add("--model-config", type=Path, metavar="FILE", help="config.json, for layers and prices")
    add = parser.add_argument_group("the batches").add_argument
    add("--batch-size", metavar="N[xM],...", help="tokens in a pass, or a mix such as 32x15,4096")
    add("--top-k", type=int, metavar="K", help="a token's experts, if nothing else tells")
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
    ranks, spare_slots = _checked_ranks(args), _parse_spare_slots(args)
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
    example = Trace(example_trace(args.seed), None) if args.example else None
    trace = example or read_numbered_trace(args.trace, options)
    notes, given = [] if example else [trace.in_words()], None
    if args.start:
        given, how = read_described_placement(args.start, ranks)
        notes.append(f"--start is read as {how}")
    notes += [model.in_words()] if model else []

    experts = args.experts
    if experts is None and model:
        experts = model.experts
    elif experts is None and given and trace.is_from_ids:
        experts = given.placement.num_experts
    loads = trace.loads if experts is None else _with_experts(trace.loads, experts)
    numbers = np.array(_numbers(trace, args.first_layer, model))
    is_routed = loads.any((0, 2))
    layer_ids, silent_ids = numbers[is_routed].tolist(), numbers[~is_routed].tolist()
    loads = loads if is_routed.all() else loads[:, is_routed]
    moe_layers = model and model.moe_layers
    is_numbered = bool(trace.layer_ids or moe_layers or silent_ids) or args.first_layer is not None

    spare = (
        given.placement.slots[0].size - given.placement.num_experts if given else spare_slots[-1]
    )
    start = Placement.contiguous(len(layer_ids), loads.shape[2], ranks, spare)
    topology = Topology.of(start, args.ranks_per_node, args.expert_groups)
    if given:
        if not is_numbered and len(given.layer_ids) != len(layer_ids):
            raise ValueError(
                f"{args.start} has {len(given.layer_ids)} layers, and the trace {len(layer_ids)} "
                "that it does not number. Line them up with --first-layer or --model-config"
            )
        dense = [n for n in given.layer_ids if n not in moe_layers] if moe_layers else silent_ids
        placement = given.for_layers(layer_ids, dense) if is_numbered else given.placement
        require_same_layout(placement, start)
        start = placement
    else:
        start = topology.confine(start)
    if trace.is_from_ids and experts is None:
        notes.append("The experts are assumed to end at the highest id (--experts)")
    for each in spare_slots:  # so that a bad one fails before the long work
        layout = Placement.contiguous(1, loads.shape[2], ranks, each)
        Topology.of(layout, args.ranks_per_node, args.expert_groups)
    routing = None if trace.routing is None else trace.routing[:, is_routed]
    batches = _batches(args, loads, routing, model, notes)
    top_k = routing.shape[2] if routing is not None else args.top_k or (model and model.top_k)
    groups = model.groups if model and model.experts == loads.shape[2] else (1, 1)
    router = Router(batches.top_k if batches else top_k or _usual_top_k(loads), *groups)
    numbering = layer_ids, silent_ids, is_numbered
    return Inputs(
        loads,
        *numbering,
        start,
        topology,
        model,
        notes,
        spare_slots,
        batches,
        given,
        router,
        routing,
    )


def _batches(
    args: argparse.Namespace,
    loads: np.ndarray,
    routing: np.ndarray | None,
    model: ModelConfig | None,
    notes: list[str],
) -> Batches | None:
    """Adds to `notes` what is assumed."""
    if args.batch_size is None:
        return None
    sizes = parse_sizes(args.batch_size)
    played = f"Played in passes of {args.batch_size} tokens, of all ranks together"
    if routing is not None:
        notes += [
            played,
            "Batches are made of the trace's own tokens, from requests that run side by side",
        ]
        return Batches(sizes, loads, routing, routing.shape[2], args.seed)
    top_k, source = args.top_k, "given"
    if top_k is None and model and model.top_k:
        top_k, source = model.top_k, "the model's"
    elif top_k is None:
        top_k = _usual_top_k(loads)
        source = "assumed; --top-k would tell"
    if whole_number("--top-k", top_k, 1) > loads.shape[2]:
        raise ValueError(f"--top-k is {top_k}, but there are only {loads.shape[2]} experts")
    notes += [
        played,
        "The trace has only totals, so tokens are assumed to choose independently, by those shares",
        f"A token chooses {top_k} experts ({source})",
    ]
    return Batches(sizes, loads, None, top_k, args.seed)


def _usual_top_k(loads: np.ndarray) -> int:
    return min(_USUAL_TOP_K, max(1, loads.shape[2] // 4))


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


def _checked_ranks(args: argparse.Namespace) -> int:
    if args.example == (args.trace is not None):
        raise ValueError("give either a trace or --example")
    if args.ranks is None and not args.example:
        raise ValueError("--ranks is required")
    ranks = whole_number("--ranks", 8 if args.ranks is None else args.ranks, 1)
    whole_number("--seed", args.seed, 0)
    if ranks > _MAX_RANKS:
        raise ValueError(f"over the limit of {_MAX_RANKS:,} ranks")
    if args.first_layer is not None and not 0 <= args.first_layer < MAX_LAYERS:
        raise ValueError(f"--first-layer must be from 0 to {MAX_LAYERS - 1}")
    return ranks


def _with_experts(loads: np.ndarray, experts: int) -> np.ndarray:
    if experts < loads.shape[2]:
        raise ValueError(
            f"the trace has {loads.shape[2]} experts, more than the {experts} that --experts, the "
            "model or --start has. Is it counted by slot, or are its --axes in another order?"
        )
    check_trace_shape((*loads.shape[:2], experts))
    return np.pad(loads, [(0, 0), (0, 0), (0, experts - loads.shape[2])])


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
