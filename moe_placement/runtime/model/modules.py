"""Reaching a module's tensors by dotted path, whether parameters, buffers or plain attributes."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn


def join(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


def named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for prefix, owner in module.named_modules(remove_duplicate=False):
        for name, value in {**owner._parameters, **owner._buffers, **vars(owner)}.items():
            if isinstance(value, Tensor):
                yield join(prefix, name), value


def get_tensor(module: nn.Module, path: str) -> Tensor:
    prefix, _, name = path.rpartition(".")
    return getattr(module.get_submodule(prefix), name)


def set_tensor(module: nn.Module, path: str, tensor: Tensor, requires_grad: bool = False) -> None:
    """Put `tensor` at `path`, as a parameter if that is what was there."""
    prefix, _, name = path.rpartition(".")
    owner = module.get_submodule(prefix)
    if name in owner._parameters and not isinstance(tensor, nn.Parameter):
        tensor = nn.Parameter(tensor, requires_grad)
    setattr(owner, name, tensor)


def twin(module: nn.Module, tensors: Mapping[str, Tensor], device: torch.device) -> nn.Module:
    """A copy of `module` for inference on `device`, with `tensors` in place of its own.

    It shares every other tensor that is already there, and has none of the original's hooks.
    """
    clone = _bare_copy(module)
    for path, tensor in named_tensors(module):
        if path in tensors or tensor.device != device:
            set_tensor(
                clone, path, tensors[path] if path in tensors else tensor.detach().to(device)
            )
    return clone


def _bare_copy(module: nn.Module) -> nn.Module:
    clone = object.__new__(type(module))
    for name, value in vars(module).items():
        if name.startswith("_") and name.endswith("hooks"):
            value = type(value)()
        elif name in ("_parameters", "_buffers", "_modules"):
            value = copy.copy(value)
        if not callable(getattr(type(module), name, None)):  # not a patched method
            vars(clone)[name] = value
    for name, child in module._modules.items():
        clone._modules[name] = None if child is None else _bare_copy(child)
    clone.training = False
    return clone


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside what `torch.compile(module)` returned, whose calls all go through it."""
    return model._orig_mod if isinstance(model, torch._dynamo.OptimizedModule) else model
