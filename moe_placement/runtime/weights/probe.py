"""Checks at attach that a layer's experts can be moved, made before anything is changed.

No error that a trial raises is kept in a variable. Its traceback would hold the experts' old
tensors in a cycle, until a garbage collection that a server may have turned off.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from moe_placement.runtime.comm.world import World
from moe_placement.runtime.model.kinds.adapted import AdaptedBlock
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import (
    get_tensor,
    is_method_of,
    named_tensors,
    replaced_forward,
    twin,
)
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.model.trial import RowFormat, alike, reproduces_block, row_formats
from moe_placement.runtime.weights.rank_experts import RankExperts
from moe_placement.runtime.weights.takeover import spans_devices

_BATCH_SIZES = 1, 3, 17, 130


def check_tensors(layers: Sequence[MoeLayer]) -> None:
    """Refuse tensors that are not plain memory, and experts that are not interchangeable."""
    owners: dict[Tensor, MoeLayer] = {}
    for layer in layers:
        for path in layer.lists:
            experts = list(layer.entries(path).values())
            for index, expert in enumerate(experts):
                if _outline(expert) != _outline(experts[0]):
                    raise ValueError(
                        f"{layer}: expert {index} is built differently from expert 0, so they "
                        "cannot share slots"
                    )
        if not layer.paths():
            raise ValueError(f"{layer}: its experts have no tensors to place")
        for path, stack in layer.expert_tensors().items():
            if len(stack) != layer.num_experts:
                raise _refusal(
                    layer, f"keeps {path} with {len(stack)} rows, not one for each expert"
                )
        for path in layer.paths():
            tensor = get_tensor(layer.module, path)
            plain = type(tensor) in (Tensor, nn.Parameter, DTensor)
            if not plain or tensor.is_quantized or tensor.layout != torch.strided:
                raise ValueError(
                    f"{layer}: {path} is a quantized, sparse or subclassed tensor "
                    f"({type(tensor).__name__}), which cannot be moved. Store the experts as plain "
                    "tensors, with any scales beside them"
                )
            if owners.setdefault(tensor, layer) is not layer:
                raise ValueError(f"{layer} shares {path} with {owners[tensor]}: untie them")


def check_kernels(layers: Sequence[MoeLayer], world: World) -> None:
    """Refuse kernels that cannot run on these ranks."""
    for layer in layers:
        kernel = getattr(getattr(layer.module, "config", None), "_experts_implementation", None)
        if kernel == "deepgemm_megamoe":
            raise ValueError(
                f"{layer} uses {kernel}, whose kernel sends tokens between ranks by itself. Load "
                'with experts_implementation="deepgemm" or "grouped_mm"'
            )
        if spans_devices(layer, world) and "deepgemm" in str(kernel):
            raise ValueError(
                f"{layer} uses {kernel}, which gives wrong outputs on more than one device of a "
                'process. Use torchrun, or model.set_experts_implementation("grouped_mm")'
            )


def find_row_format(layer: MoeLayer, shard: RankExperts, model: nn.Module) -> RowFormat:
    """Find by trial the width and dtype that the experts in `shard` accept."""
    tensors = list(shard.storage.tensors.values())
    dims = [size for tensor in tensors for size in tensor.shape[1:]]
    # The largest tensors tell the dtype, unless they are quantized. Their scales never do.
    weights = [max(tensors, key=lambda tensor: tensor.numel())]
    dense = sorted(model.parameters(), key=lambda parameter: -parameter.numel())
    slots = torch.zeros((2, 1), dtype=torch.int64, device=shard.device)
    counts = [2] + [0] * (len(tensors[0]) - 1)

    def tried(row: RowFormat) -> RowFormat:
        rows = row.sample(2, shard.device)
        shard.compute(rows, slots, rows[:, :1], counts).values.view(rows.shape)
        return row

    formats = row_formats(layer.module, dims, weights + dense)
    try:
        return tried(next(formats))
    except Exception as error:  # of the likeliest format, so the one to report
        for row in formats:
            with contextlib.suppress(Exception):
                return tried(row)
        problem = "cannot run on a part of its experts, or its output is not as wide as its input"
        raise _refusal(layer, f"{problem}: {error}") from error


def check_outputs(layer: MoeLayer, model: nn.Module) -> None:
    """Compare the layer as it is with two of its experts moved into slots."""
    tensors = layer.expert_tensors()
    device = next(iter(tensors.values()))[0].device
    chosen = list(dict.fromkeys([layer.num_experts - 1, 0]))
    shard = RankExperts(layer, ExpertStorage.copy_of(tensors, chosen, device))
    rows = find_row_format(layer, shard, model).sample(8, device)
    slots = torch.arange(len(chosen), device=device).repeat(len(rows), 1)
    weights = (0.7 - 0.5 * slots).to(rows.dtype)
    original = twin(layer.module, {}, device)
    expected = layer.reference(original, rows.clone(), slots.new_tensor(chosen)[slots], weights)
    values, places = shard.compute(rows, slots, weights, [len(rows)] * len(chosen))
    assert places is not None
    if not alike(values[places.argsort()].unflatten(0, slots.shape).sum(1), expected):
        raise _refusal(
            layer,
            "gives other outputs once its experts change places. Everything that differs between "
            f"experts must be in a tensor that moves; these would: {', '.join(tensors)}",
        )
    if layer.replaces_the_block:
        if not reproduces_block(layer, original, rows):
            who = "the adapter" if isinstance(layer, AdaptedBlock) else "routing outside the block"
            raise ValueError(f"{who} does not reproduce the forward of {layer}. {layer.remedy}")
    else:
        _check_caller(layer, model, rows)


def _check_caller(layer: MoeLayer, model: nn.Module, rows: Tensor) -> None:
    """Run the block that calls the experts, with what will stand in for them."""
    parent, _, child = (
        layer.name.rpartition(".") if layer.method == "forward" else (layer.name, "", "")
    )
    block, calls = model.get_submodule(parent), list[None]()

    def experts(given: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        calls.append(None)
        if not (
            given.ndim == ids.ndim == 2 and len(given) == len(ids) and ids.shape == weights.shape
        ):
            shapes = ", ".join(str(list(each.shape)) for each in (given, ids, weights))
            raise ValueError(f"its rows, ids and weights have the shapes {shapes}")
        return torch.zeros_like(given)

    def run(stand_in: Any) -> None:
        # A block may count its tokens in a buffer.
        counters = {path: x.clone() for path, x in block.named_buffers() if x.ndim < 2}
        copy = twin(block, counters, rows.device)
        if stand_in:
            vars(copy.get_submodule(child))[layer.method] = stand_in
        copy(rows[None].clone())

    try:
        run(layer.forward_through(experts))
    except Exception as error:
        try:
            run(None)
        except Exception:
            return  # the block takes other inputs
        raise _refusal(layer, f"is called in a way that cannot be served ({error})") from error
    if not calls and is_method_of(block, replaced_forward(block)):
        # A fused kernel in place of the block's forward reads the weights, and calls no module.
        raise ValueError(
            f"the block around {layer} has had its forward replaced by one that never calls the "
            "experts module. Load with use_kernels=False, or undo that replacement"
        )


def depends_on_batch(shard: RankExperts, row_format: RowFormat) -> bool:
    """Whether an expert's result for a row changes with the number of rows beside it."""
    rows = row_format.sample(max(_BATCH_SIZES), shard.device)

    def outputs(count: int) -> Tensor:
        slots = torch.zeros((count, 1), dtype=torch.int64, device=shard.device)
        counts = [count] + [0] * (shard.size - 1)
        return shard.compute(rows[:count], slots, rows.new_ones((count, 1)), counts).values

    *parts, whole = (outputs(count).nan_to_num() for count in _BATCH_SIZES)
    return not all(torch.equal(part, whole[: len(part)]) for part in parts)


def _refusal(layer: MoeLayer, problem: str) -> ValueError:
    remedy = layer.remedy
    if any("parametrizations" in module._modules for module in layer.module.modules()):
        remedy = "It has a parametrization: bake that in with parametrize.remove_parametrizations"
    return ValueError(f"{layer} {problem}" + (f". {remedy}" if remedy else ""))


def _outline(expert: nn.Module) -> list[Any]:
    """All that must match for one expert's tensors to run in another's module."""
    outline: list[Any] = [(path, t.shape, t.dtype) for path, t in named_tensors(expert)]
    for module in expert.modules():
        # Integers are left out: they are sizes, which the shapes cover, or the expert's own index.
        settings = {k: v for k, v in vars(module).items() if isinstance(v, float | str)}
        forward = getattr(getattr(replaced_forward(module), "__func__", None), "__code__", None)
        # By name, because each parametrized module gets a class of its own.
        outline.append((type(module).__qualname__, forward, settings))
    return outline
