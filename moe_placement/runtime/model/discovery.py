"""Finding a model's MoE layers by their structure."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.model.kinds.adapted import AdaptedBlock
from moe_placement.runtime.model.kinds.common import CommonExperts, FoldedExperts, OneHotExperts
from moe_placement.runtime.model.kinds.llama4 import Llama4Block
from moe_placement.runtime.model.kinds.mxfp4 import Mxfp4Block
from moe_placement.runtime.model.kinds.parallel_experts import (
    is_mixture_of_attention,
    parallel_experts,
)
from moe_placement.runtime.model.kinds.remote_code import RemoteCodeBlock
from moe_placement.runtime.model.layers import EXPERT_COUNT_NAMES, MoeLayer
from moe_placement.runtime.model.modules import join, list_entries, named_tensors
from moe_placement.runtime.model.surroundings import is_compressed
from moe_placement.runtime.model.trial import behaves_as_its_kind

Adapters = ExpertsAdapter | Sequence[ExpertsAdapter] | None

_ADVICE = (
    "Pass adapter=moe_placement.ExpertsAdapter(...) to describe the block, or give its experts a "
    "module with forward(hidden_states, top_k_index, top_k_weights) (docs/custom-models.md)"
)


def find_layers(model: nn.Module, adapter: Adapters) -> list[MoeLayer]:
    """The MoE layers in the order of the module tree. Dense layers are passed over."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    adapters = [adapter] if isinstance(adapter, ExpertsAdapter) else list(adapter or ())
    if not all(isinstance(each, ExpertsAdapter) for each in adapters):
        raise TypeError("adapter must be an ExpertsAdapter, or a list of them")
    if not adapters:
        _require_transformers_5(model)
    layers = list(_search("", model, adapters, set()))
    for each in adapters:
        if not any(isinstance(layer.module, each.block) for layer in layers):
            raise ValueError(f"the model has no {each.block.__name__} for the adapter to describe")
    if not layers:
        suspects = (
            f"{name or 'the model'} ({type(module).__name__})"
            for name, module in model.named_modules()
            if any("expert" in part for part in [*module._modules, *module._parameters])
            or (name and re.search("moe$|moe(block|layer)|expert", type(module).__name__, re.I))
        )
        where = next(suspects, type(model).__name__)
        raise ValueError(f"found no MoE layer of a known form in {where}. {_ADVICE}")
    for layer in layers:
        if layer.num_experts != layers[0].num_experts:
            raise ValueError(
                f"{layer} has {layer.num_experts} experts but {layers[0]} has "
                f"{layers[0].num_experts}: attach to each part of the model separately"
            )
    return layers


def layer_numbers(model: nn.Module, layers: Sequence[MoeLayer]) -> list[int]:
    """The model's own numbers for `layers`, as in `model.layers.3.mlp`, if they tell them apart.

    A later list, as of a decoder or of prediction layers, is numbered on from the one before.
    """
    found = [re.match(r"(?:(.*?)\.)??(\d+)(?:\.|$)", layer.name) for layer in layers]
    places = [(match[1] or "", int(match[2])) for match in found if match]
    stacks = dict.fromkeys(stack for stack, _ in places)
    starts, start = {}, 0
    for stack in sorted(stacks, key=lambda name: bool(re.search("mtp|nextn", name))):
        starts[stack] = start
        start += len(model.get_submodule(stack)._modules)
    numbers = [starts[stack] + number for stack, number in places]
    return numbers if len(set(numbers)) == len(layers) else list(range(len(layers)))


def _require_transformers_5(model: nn.Module) -> None:
    """Before it, each family had MoE blocks of its own. Some only look like today's."""
    version = getattr(sys.modules.get("transformers"), "__version__", "5")
    if int(version.split(".")[0]) >= 5:
        return
    for name, module in model.named_modules():
        is_theirs = type(module).__module__.startswith("transformers.models.")
        if is_theirs and "experts" in module._modules and not _llama4(name, module):
            raise ValueError(
                f"{name} ({type(module).__name__}) comes from transformers {version}, but version "
                '5 is needed: pip install --upgrade "transformers>=5"'
            )


def _search(
    name: str, module: nn.Module, adapters: list[ExpertsAdapter], seen: set[int]
) -> Iterator[MoeLayer]:
    if id(module) in seen or is_mixture_of_attention(module):
        return
    seen.add(id(module))
    adapter = next((each for each in adapters if isinstance(module, each.block)), None)
    if layer := _adapted(name, module, adapter) if adapter else parallel_experts(name, module):
        yield layer
        return
    kinds = (_llama4, _mxfp4, _remote_code, _common)
    if layer := next(filter(None, (kind(name, module) for kind in kinds)), None):
        yield _proved(layer)
        return
    kind = type(module).__name__
    if kind.endswith("Experts") and "shared" not in (name + kind).lower() and name:
        raise ValueError(f"{name} ({kind}) holds experts in a form that is not known. {_ADVICE}")
    for child_name, child in module.named_children():
        yield from _search(join(name, child_name), child, adapters, seen)


def _proved(layer: MoeLayer) -> MoeLayer:
    """Names and shapes only suggest a kind. Returns the layer as the kind that it really is."""
    if _is_vouched_for(layer) or behaves_as_its_kind(layer):
        return layer
    if type(layer) is CommonExperts:
        parts = layer.name, layer.module, layer.num_experts, layer.stacked, layer.lists
        if behaves_as_its_kind(one_hot := OneHotExperts(*parts)):
            return one_hot
    raise ValueError(
        f"{layer} looks like a known kind of MoE layer, but did not behave like one in a trial. "
        + _ADVICE
    )


def _is_vouched_for(layer: MoeLayer) -> bool:
    """transformers declares these. Its shards and packed weights could not run a trial alone."""
    kind = type(layer.module)
    return (
        {"config", "has_gate", "is_transposed"} <= vars(layer.module).keys()
        or hasattr(layer.module, "_is_expert_parallel")
        or kind.__module__.startswith(("transformers.models.llama4", "transformers.integrations"))
        or isinstance(layer, Mxfp4Block)
        or is_compressed(layer)
        or any(hasattr(tensor, "to_local") for _, tensor in named_tensors(layer.module))
    )


def _common(name: str, module: nn.Module) -> MoeLayer | None:
    if not _takes_choices(_arguments(module)) or hasattr(module, "base_layer"):
        return None
    lists = {path: each for path, part in module.named_modules() if (each := list_entries(part))}
    sizes = [vars(module).get(attribute) for attribute in EXPERT_COUNT_NAMES]
    sizes += [len(part) for part in lists.values()]
    # The first of these, because a module that transformers has sharded counts only its own.
    sizes = [len(t) for path, t in named_tensors(module) if t.ndim > 2 and "." not in path] + sizes
    experts = next((size for size in sizes if isinstance(size, int)), 0)
    outermost = [path for path, part in lists.items() if len(part) == experts][:1]
    if outermost and outermost != [""]:
        outermost = [p for p, part in lists.items() if len(part) == experts and "." not in p]
    stacked = [] if outermost == [""] else _stacked(module, experts, outermost)
    odd = any(
        t.ndim > 2 and len(t) != experts for t in module._parameters.values() if t is not None
    )
    if not (stacked or outermost) and experts > 1:
        matrices = {path: t for path, t in named_tensors(module) if t.ndim == 2}
        if matrices and all(len(t) % experts == 0 for t in matrices.values()):
            return FoldedExperts(name, module, experts, list(matrices), [])
    return (
        CommonExperts(name, module, experts, stacked, outermost)
        if (stacked or outermost) and not odd
        else None
    )


def _takes_choices(arguments: list[str]) -> bool:
    return bool(
        len(arguments) == 3
        and re.search(r"ind(ex|ices)|idx|ids|expert|router_mask", arguments[1])
        and re.search(r"weight|score|prob|gate", arguments[2])
    )


def _remote_code(name: str, module: nn.Module) -> MoeLayer | None:
    experts = module._modules.get("experts")
    methods = [method for method in ("moe_infer", "moe") if hasattr(type(module), method)]
    if not (isinstance(experts, nn.ModuleList) and methods):
        return None
    if not _takes_choices(_arguments(module, methods[0])):
        return None
    if None in experts._modules.values():
        raise ValueError(
            f"{name} ({type(module).__name__}) holds only some of its experts: set config.ep_size "
            "to 1, since attach() shards them itself"
        )
    return RemoteCodeBlock(name, module, methods[0])


def _mxfp4(name: str, module: nn.Module) -> MoeLayer | None:
    is_packed = type(module._modules.get("experts")).__name__ == "Mxfp4GptOssExperts"
    return Mxfp4Block(name, module) if is_packed and "router" in module._modules else None


def _llama4(name: str, module: nn.Module) -> MoeLayer | None:
    if set(module._modules) != {"router", "experts", "shared_expert"}:
        return None
    block: Any = module
    weights = getattr(block.experts, "gate_up_proj", None)
    if not (isinstance(weights, Tensor) and hasattr(block.router, "top_k")):
        return None
    if len(_arguments(block.experts)) != 1:
        return None
    stacked = [join("experts", path) for path in _stacked(block.experts, len(weights), [])]
    return Llama4Block(name, module, len(weights), stacked, [])


def _adapted(name: str, module: nn.Module, adapter: ExpertsAdapter) -> MoeLayer:
    subject = f"{name or 'the model'} ({type(module).__name__})"
    paths = [adapter.experts] if isinstance(adapter.experts, str) else list(adapter.experts)
    parts: dict[str, Any] = {p: t for p, t in named_tensors(module) if t.ndim}
    parts |= {p: part for p, part in module.named_modules() if isinstance(part, nn.ModuleList)}
    for path in paths:
        if path not in parts:
            raise ValueError(f"{subject} has no tensor or ModuleList named {path!r}")
    sizes = {path: len(parts[path]) for path in paths}
    if len(set(sizes.values())) != 1:
        raise ValueError(f"{subject}: the adapter's experts differ in number: {sizes}")
    lists = [path for path in paths if isinstance(parts[path], nn.ModuleList)]
    if adapter.run is None and (len(paths) > 1 or not lists):
        raise ValueError(f"{subject}: the adapter needs `run`, unless experts is one ModuleList")
    if len(_arguments(module)) != 1:
        raise ValueError(f"{subject}: an adapter needs a forward that takes only the hidden states")
    stacked = [path for path in paths if path not in lists]
    return AdaptedBlock(adapter, name, module, sizes[paths[0]], stacked, lists)


def _stacked(module: nn.Module, experts: int, lists: list[str]) -> list[str]:
    """Paths of the tensors, outside `lists`, that have a row per expert."""
    tensors = {
        path: tensor
        for path, tensor in named_tensors(module)
        if tensor.ndim and len(tensor) == experts and path.split(".")[0] not in lists
    }
    # A shared norm's weight has a row per expert by chance if the width equals their number.
    by_chance = any(experts in tensor.shape[1:] for tensor in tensors.values())
    return [p for p, tensor in tensors.items() if not (by_chance and tensor.ndim == 1 and "." in p)]


def _arguments(module: nn.Module, method: str = "forward") -> list[str]:
    return list(inspect.signature(getattr(type(module), method)).parameters)[1:]
