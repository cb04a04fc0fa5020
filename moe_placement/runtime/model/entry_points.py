"""The modules whose calls are forward passes."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import ancestors, is_transformers_model


def entry_points(model: nn.Module, layers: Sequence[MoeLayer]) -> list[nn.Module]:
    """A call of one of these is a pass, unless it is made from inside another.

    A wrapper, such as PEFT's, may call the model inside it from `generate` or any other method, and
    may change the mask on the way. So where there are transformers models, only they count.
    """
    paths = [ancestors(model, layer.name) for layer in layers]
    inner = [[module for module in path if is_transformers_model(module)] for path in paths]
    if all(inner):
        return list(dict.fromkeys(module for path in inner for module in path))
    around_all = [model]
    for modules in list(zip(*paths, strict=False))[1:]:
        is_stack = isinstance(modules[0], nn.ModuleList | nn.ModuleDict)
        if is_stack or len(set(modules)) > 1 or modules[0] is layers[0].module:
            break
        around_all.append(modules[0])
    return around_all
