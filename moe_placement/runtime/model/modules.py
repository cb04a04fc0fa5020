"""Reaching a module's tensors by dotted path, whether parameters, buffers or plain attributes."""

from __future__ import annotations

import copy
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

# Left on a module by torch.compile, accelerate and compressed-tensors. They lead to the original.
_OF_WRAPPERS = ("_compiled_call_impl", "_hf_hook", "_old_forward", "_original_forward_func")


def join(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


def named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for prefix, owner in module.named_modules(remove_duplicate=False):
        for name, value in {**owner._parameters, **owner._buffers, **vars(owner)}.items():
            if isinstance(value, Tensor):
                yield join(prefix, name), value


def get_tensor(module: nn.Module, path: str) -> Tensor:
    return _follow(module, path)


def set_tensor(module: nn.Module, path: str, tensor: Tensor, requires_grad: bool = False) -> None:
    """Put `tensor` at `path`, as a parameter if that is what was there."""
    prefix, _, name = path.rpartition(".")
    owner = _follow(module, prefix)
    if name in getattr(owner, "_parameters", ()) and not isinstance(tensor, nn.Parameter):
        tensor = nn.Parameter(tensor, requires_grad)
    setattr(owner, name, tensor)


def ancestors(model: nn.Module, path: str) -> list[nn.Module]:
    """The modules from `model` down to `path`, or as far along it as there are modules."""
    found = [model]
    for name in filter(None, path.split(".")):
        child = found[-1]._modules.get(name)
        if child is None:
            break
        found.append(child)
    return found


def is_transformers_model(module: nn.Module) -> bool:
    # Asked of the class, because wrappers pass on the attributes of what they wrap.
    return hasattr(type(module), "base_model_prefix")


class StandIn:
    """Is called in place of a module's method for a while. Copies and patches see through it.

    `previous` is what the module had under that name as an attribute of its own, if anything.
    """

    def __init__(self, function: Callable[..., Any], previous: Any) -> None:
        self._function, self.previous = torch.compiler.disable(function), previous

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)


def own_attribute(module: nn.Module, name: str) -> Any:
    """What `module` has under `name` rather than taking it from its class, or None."""
    found = vars(module).get(name)
    return found.previous if isinstance(found, StandIn) else found


def set_own_attribute(module: nn.Module, name: str, value: Any) -> None:
    """The reverse."""
    if value is None:
        vars(module).pop(name, None)
    else:
        vars(module)[name] = value


def replaced_forward(module: nn.Module) -> Any:
    """What stands in for the forward of `module`'s class, or None.

    Wrappers that only compile it, or bring its inputs to its device, are seen through.
    """
    attributes = vars(module)
    forward = own_attribute(module, "forward")
    if type(attributes.get("_hf_hook")).__name__ == "AlignDevicesHook":  # accelerate
        forward = attributes.get("_old_forward")
    if "_original_forward_func" in attributes:  # compressed-tensors
        forward = MethodType(attributes["_original_forward_func"], module)
    forward = getattr(forward, "_torchdynamo_orig_callable", forward)
    return None if getattr(forward, "__func__", None) is type(module).forward else forward


def is_method_of(module: nn.Module, function: Any) -> bool:
    return isinstance(function, MethodType) and function.__self__ is module


def twin(module: nn.Module, tensors: Mapping[str, Tensor], device: torch.device) -> nn.Module:
    """A copy of `module` for inference on `device`, with `tensors` in place of its own.

    It shares every other tensor that is already there, and has none of the original's hooks.
    Nothing that is assigned to it reaches the original.
    """
    clone = _bare_copy(module)
    for path, tensor in named_tensors(module):
        if path not in tensors and tensor.device != device:
            set_tensor(clone, path, tensor.detach().to(device))
    for path, tensor in tensors.items():
        owner = clone
        for name in path.split(".")[:-1]:
            if not isinstance(getattr(owner, name), nn.Module):
                setattr(owner, name, copy.copy(getattr(owner, name)))
            owner = getattr(owner, name)
        set_tensor(clone, path, tensor)
    return clone


def _follow(start: Any, path: str) -> Any:
    return functools.reduce(getattr, filter(None, path.split(".")), start)


def _bare_copy(module: nn.Module) -> nn.Module:
    clone = object.__new__(type(module))
    for name, value in vars(module).items():
        if name.startswith("_") and name.endswith("hooks"):
            value = type(value)()
        elif name in ("_parameters", "_buffers", "_modules"):
            value = dict(value)  # not its own type, which may write through to the original
        if name not in _OF_WRAPPERS and not callable(getattr(type(module), name, None)):
            vars(clone)[name] = value
    if is_method_of(module, forward := replaced_forward(module)):
        vars(clone)["forward"] = MethodType(forward.__func__, clone)
    for name, child in module._modules.items():
        clone._modules[name] = None if child is None else _bare_copy(child)
    clone.training = False
    return clone


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside what `torch.compile(module)` returned, whose calls all go through it."""
    return model._orig_mod if isinstance(model, torch._dynamo.OptimizedModule) else model


def list_entries(module: nn.Module) -> dict[str, Any]:
    """Those of a ModuleList, or of a ModuleDict whose keys count up: expert_0, expert_1."""
    if not isinstance(module, nn.ModuleList | nn.ModuleDict):
        return {}
    numbered = {key: part for key, part in module._modules.items() if key[-1].isdigit()}
    numbers = [re.sub(r"^\D*", "", key) for key in numbered]
    return numbered if numbers == list(map(str, range(len(numbers)))) else {}
