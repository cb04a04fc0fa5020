"""What other libraries put on and around a layer's modules, and whether it survives `attach`."""

from __future__ import annotations

from typing import Any

from torch import nn

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import (
    ancestors,
    is_method_of,
    join,
    own_attribute,
    replaced_forward,
)


def require_plain_surroundings(model: nn.Module, layer: MoeLayer) -> None:
    """Refuse whatever has a part in the experts' work, but would not follow them into slots."""
    around, inside = ancestors(model, layer.name), layer.bypassed_modules()
    for module in (*around, *inside.values()):
        if _offloads(module):
            raise ValueError(
                f"{layer} is offloaded, and only experts that stay on a device can be served. Load "
                "without offloading; for a model that is too large, use torchrun and checkpoint="
            )
        if "parameter_name" in vars(module) and "base_layer" in module._modules:
            raise ValueError(
                f"{layer} has a LoRA adapter on its weights ({type(module).__name__}), which is "
                "added to them in each call: merge it first, with model.merge_and_unload()"
            )
    for path, module in inside.items():
        if module._forward_hooks or module._forward_pre_hooks:
            raise ValueError(
                f"{join(layer.name, path)} has a forward hook, which would no longer be called: "
                f"remove it, or put it on {layer} instead"
            )
    for path, module in {"": layer.module, **inside}.items():
        method = layer.method if module is layer.module else "forward"
        found = replaced_forward(module) if method == "forward" else own_attribute(module, method)
        # A method can be given to the copies. transformers' sharding is taken over.
        is_followed = method == "forward" and is_method_of(module, found)
        if found is not None and not is_followed and not _is_sharding(found):
            raise ValueError(
                f"the {method} of {join(layer.name, path)} was replaced by "
                f"{getattr(found, '__qualname__', found)}, which would no longer be called: undo "
                "that, or replace it after attach()"
            )


def is_compressed(layer: MoeLayer) -> bool:
    """Whether compressed-tensors has yet to unpack modules inside the experts."""
    statuses = (vars(m).get("quantization_status") for m in layer.bypassed_modules().values())
    return any(getattr(status, "value", None) == "compressed" for status in statuses)


def finish_decompressing(model: nn.Module) -> bool:
    """Do now what compressed-tensors leaves to the first pass. Returns whether there was any.

    It rebuilds every module's forward and parameters, so it cannot come after ours.
    """
    waiting = [module for module in model.modules() if "ct_decompress_hook" in vars(module)]
    for module in waiting:
        module._forward_pre_hooks[vars(module)["ct_decompress_hook"].id](module, ())
    return bool(waiting)


def _offloads(module: nn.Module) -> bool:
    hook: Any = vars(module).get("_hf_hook")  # accelerate's
    for each in getattr(hook, "hooks", [hook]):
        if getattr(each, "offload", False) or type(each).__name__ == "CpuOffload":
            return True
    cache: Any = module._parameters  # compressed-tensors makes a cache of it, even on one device
    return not isinstance(cache, dict) and str(cache.onload_device) != str(cache.offload_device)


def _is_sharding(forward: Any) -> bool:
    return getattr(forward, "__module__", "").startswith(
        ("transformers.distributed.", "transformers.integrations.tensor_parallel")
    )
