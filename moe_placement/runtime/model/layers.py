"""What the runtime needs of an MoE layer, whatever its kind."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.modules import get_tensor, join, list_entries, named_tensors, twin
from moe_placement.runtime.model.storage import ExpertStorage, ExpertTensors
from moe_placement.runtime.model.summing import LOOP, Summing

# (rows [tokens, width], ids [tokens, top_k], weights [tokens, top_k]) -> [tokens, width]
Experts = Callable[[Tensor, Tensor, Tensor], Tensor]

# Is told each call's ids and weights, both [..., top_k].
OnChoices = Callable[[Tensor, Tensor], None]

EXPERT_COUNT_NAMES = ("num_experts", "num_local_experts", "n_experts", "n_routed_experts")


class Observer(NamedTuple):
    """A replacement for a method. Not a hook, because compiled code notices no new hook."""

    module: nn.Module
    method: str
    replacement: Callable[..., Any]


class MoeLayer(ABC):
    """One MoE layer of the user's model.

    Attributes:
        name: the module's name in the model.
        module: the module whose `method` is replaced.
        stacked: paths in `module` of tensors with the experts on dimension 0.
        lists: paths in `module` of ModuleLists or ModuleDicts with an entry per expert.
        spans_devices: whether this process computes the layer on several devices.
        replaces_the_block: whether `forward_through` also stands in for the block's routing, and
            takes a copy of the block as a second argument so that this can be checked.
        remedy: what to tell the user if the experts fail their checks.
    """

    method, replaces_the_block, remedy = "forward", False, ""

    def __init__(
        self, name: str, module: nn.Module, experts: int, stacked: list[str], lists: list[str]
    ) -> None:
        self.name, self.module, self.num_experts = name, module, experts
        self.stacked, self.lists = stacked, lists
        self.spans_devices = False
        # For each tensor that every listed expert has, its path in each of them.
        self.listed = {
            join(path, "*", inner): [join(path, key, inner) for key in self.entries(path)]
            for path in lists
            for inner, _ in named_tensors(next(iter(self.entries(path).values())))
        }

    def __str__(self) -> str:
        return f"{self.name or 'the model'} ({type(self.module).__name__})"

    def entries(self, path: str) -> dict[str, Any]:
        """The experts in one of the `lists`, by name."""
        return list_entries(self.module.get_submodule(path))

    def paths(self) -> list[str]:
        """The path of every tensor that belongs to the experts."""
        return [*self.stacked, *(path for paths in self.listed.values() for path in paths)]

    @property
    def device(self) -> torch.device:
        return next(
            (tensor.device for _, tensor in named_tensors(self.module)), torch.device("meta")
        )

    def as_stack(self, stored: Tensor) -> Tensor:
        """One of the `stacked` tensors, as [experts, ...]."""
        return stored

    def as_stored(self, stack: Tensor) -> Tensor:
        """The reverse, for any number of experts."""
        return stack

    def bypassed_modules(self) -> dict[str, nn.Module]:
        """The modules, by path, that are no longer called once copies of them do the work."""
        roots = {*self.lists, *(path.split(".")[0] for path in self.stacked if "." in path)}
        return {
            path: module
            for root in sorted(roots)
            for path, module in self.module.get_submodule(root).named_modules(prefix=root)
        }

    def expert_tensors(self) -> ExpertTensors:
        tensors: dict[str, Any] = {
            path: self.as_stack(get_tensor(self.module, path)) for path in self.stacked
        }
        for key, paths in self.listed.items():
            tensors[key] = [get_tensor(self.module, path) for path in paths]
        return tensors

    def view(self, storage: ExpertStorage) -> Any:
        """What `run` needs to compute with the experts in `storage`."""
        first = next(iter(storage.tensors.values()))
        tensors = {path: self.as_stored(storage.tensors[path]) for path in self.stacked}
        for key, paths in self.listed.items():
            # Entries past the last slot are dropped below.
            tensors |= {path: storage.tensors[key][i % len(first)] for i, path in enumerate(paths)}
        view = twin(self.module, tensors, first.device)
        for path in self.lists:
            for key in list(self.entries(path))[len(first) :]:
                del view.get_submodule(path)._modules[key]
        # A module that transformers has sharded counts only its own experts.
        totals = (self.num_experts, vars(view).get("num_experts", self.num_experts))
        for owner in view.modules():
            for name in EXPERT_COUNT_NAMES:
                if vars(owner).get(name) in totals:
                    vars(owner)[name] = len(first)
        if self.spans_devices and hasattr(view, "_deepgemm_disabled"):
            # transformers would pick those kernels, which give garbage on a second device.
            vars(view)["_deepgemm_disabled"] = True
        if "_is_expert_parallel" in vars(view):
            vars(view)["_is_expert_parallel"] = False  # transformers would mask ids we never send
        return view

    def summing(self) -> Summing:
        """How the module adds up a token's terms. Hand-written blocks nearly always loop."""
        return LOOP

    def prefers_counts(self, view: Any) -> bool:
        """Whether `run_masked` would compute other ranks' choices too.

        Placement would then change nothing, so outside a graph even a small batch reads its counts.
        """
        return True

    @abstractmethod
    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        """Each row's weighted output from its slot's expert, [n, width].

        `rows` [n, width], `slots` [n] and `weights` [n] are sorted by slot; `counts` has the number
        of rows for each slot.
        """

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        """Each choice's weighted output, [n * top_k, width], by operations of fixed shapes.

        `slots` and `weights` are [n, top_k]. A slot of `size`, the number of slots, gives zeros.
        Unless a kind of layer knows better, every slot computes every row.
        """
        terms, ones = rows.new_zeros((*slots.shape, rows.shape[1])), rows.new_ones(rows.shape[0])
        for slot in range(size):
            counts = [len(rows) if other == slot else 0 for other in range(size)]
            output = self.run(view, rows, torch.full_like(slots[:, 0], slot), ones, counts)
            terms = torch.where((slots == slot)[..., None], output[:, None], terms)
        return (terms * weights[..., None]).flatten(0, 1)

    @abstractmethod
    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        """What `original`, a module with all the experts, makes of this routing."""

    @abstractmethod
    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        """A `method` for `module` that leaves the experts' work to `experts`."""

    @abstractmethod
    def observer(self, on_choices: OnChoices) -> Observer:
        """How to leave the layer's work as it is, but report each call's choices."""


def by_slot(rows: Tensor, counts: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
    """Each slot that has any of the sorted `rows`, with its part of them."""
    return ((slot, part) for slot, part in enumerate(rows.split(list(counts))) if len(part))
