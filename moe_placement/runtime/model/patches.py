"""Changes to the user's modules that can all be undone."""

from __future__ import annotations

import atexit
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import ancestors, join, own_attribute, set_own_attribute

_MARK = "_moe_placement"
# Inside the experts these would not reach the copies that do the work. The last four are PEFT's.
_UNSEEN_CHANGES = (
    "register_forward_hook",
    "register_forward_pre_hook",
    "enable_adapters",
    "set_adapter",
    "merge",
    "unmerge",
)


def require_unclaimed(model: nn.Module) -> None:
    if isinstance(model, nn.Module) and any(_MARK in vars(module) for module in model.modules()):
        raise RuntimeError("this model is already attached or watched: detach() first")


class Patches:
    def __init__(self) -> None:
        self._undo: list[Callable[[], object]] = []

    def on_undo(self, action: Callable[[], object]) -> None:
        self._undo.append(action)

    def undo(self) -> None:
        while self._undo:
            self._undo.pop()()

    def set(self, module: nn.Module, name: str, value: object) -> None:
        previous = own_attribute(module, name)
        set_own_attribute(module, name, value)
        self.on_undo(lambda: set_own_attribute(module, name, previous))

    def claim(self, model: nn.Module, layers: Sequence[MoeLayer]) -> None:
        for module in dict.fromkeys([model, *(layer.module for layer in layers)]):
            self.set(module, _MARK, True)
            # A copy's patches would still serve the original.
            self.set(module, "__reduce_ex__", _refuse_copy)

    def wrap_forward(self, model: nn.Module, around: Callable[..., Any]) -> None:
        """Send each call to `around(forward, args, kwargs)`. Hooks miss `model.forward()`."""
        inner = model.forward

        # generate() reads the signature. The attributes of a compiled forward are left behind, or
        # torch.compile would take this for that function and go round it.
        @functools.wraps(inner, updated=())
        def forward(*args: Any, **kwargs: Any) -> Any:
            return around(inner, args, kwargs)

        self.set(model, "forward", forward)

    def after_moving(self, model: nn.Module, action: Callable[[], None]) -> None:
        """Call `action` after each `.to()`, `.cuda()` and the like."""
        inner = model._apply

        def apply(*args: Any, **kwargs: Any) -> nn.Module:
            moved = inner(*args, **kwargs)
            action()
            return moved

        self.set(model, "_apply", apply)

    def at_exit(self, method: Callable[[], None]) -> None:
        """Call `method` when Python exits, without keeping its object alive."""
        reference = weakref.WeakMethod(method)

        def call() -> None:
            if alive := reference():
                alive()

        atexit.register(call)
        self.on_undo(lambda: atexit.unregister(call))

    def guard_weights(self, model: nn.Module, layers: Sequence[MoeLayer]) -> None:
        """Refuse whatever would read or change the experts' weights, which now live in slots."""
        holders = {
            module: None
            for layer in layers
            for path in layer.paths()
            for module in ancestors(model, join(layer.name, path))
        }
        for module in holders:
            self.set(module, "state_dict", _refusal("state_dict()"))
            self.set(module, "load_state_dict", _refusal("load_state_dict()"))
            self.set(module, "_apply", functools.partial(_apply_if_harmless, module))
            if hasattr(module, "save_pretrained"):
                self.set(module, "save_pretrained", _refusal("save_pretrained()"))
        for module in (each for layer in layers for each in layer.bypassed_modules().values()):
            for name in filter(functools.partial(hasattr, type(module)), _UNSEEN_CHANGES):
                self.set(module, name, _refusal(f"{name}() inside the experts"))
        # Reached when a module around `model` loads its state.
        self.set(model, "_load_from_state_dict", _refusal("load_state_dict()"))


def _refuse_copy(protocol: int) -> NoReturn:
    raise RuntimeError("an attached or watched model cannot be copied or pickled: detach() first")


def _refusal(what: str) -> Callable[..., NoReturn]:
    return functools.partial(_refuse, what)


def _refuse(what: str, /, *args: Any, **kwargs: Any) -> NoReturn:
    raise RuntimeError(f"{what} is refused while the experts are in slots: detach() first")


def _apply_if_harmless(
    module: nn.Module, convert: Callable[[Tensor], Tensor], recurse: bool = True
) -> nn.Module:
    """Allow a `.to()` that changes nothing, as pipelines make."""
    for dtype, device in {(tensor.dtype, tensor.device) for tensor in module.parameters()}:
        converted = convert(torch.empty(0, dtype=dtype, device=device))
        if (converted.dtype, converted.device) != (dtype, device):
            _refusal("changing the model's device or dtype")()
    return module
