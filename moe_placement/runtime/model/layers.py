"""The kinds of MoE layer, behind one interface."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.model.modules import get_tensor, join, named_tensors, twin
from moe_placement.runtime.model.storage import ExpertStorage, ExpertTensors

# (rows [tokens, width], ids [tokens, top_k], weights [tokens, top_k]) -> [tokens, width]
Experts = Callable[[Tensor, Tensor, Tensor], Tensor]

EXPERT_COUNT_NAMES = ("num_experts", "num_local_experts", "n_experts", "n_routed_experts")


class MoeLayer(ABC):
    """One MoE layer of the user's model.

    Attributes:
        name: the module's name in the model.
        module: the module whose forward is replaced.
        stacked: paths in `module` of tensors with the experts on dimension 0.
        lists: paths in `module` of ModuleLists with an entry per expert.
    """

    def __init__(
        self, name: str, module: nn.Module, experts: int, stacked: list[str], lists: list[str]
    ) -> None:
        self.name, self.module, self.num_experts = name, module, experts
        self.stacked, self.lists = stacked, lists
        # For each tensor that every listed expert has, its path in each of them.
        self.listed = {
            join(path, "*", inner): [join(path, expert, inner) for expert in range(experts)]
            for path in lists
            for inner, _ in named_tensors(module.get_submodule(join(path, 0)))
        }

    def __str__(self) -> str:
        return f"{self.name or 'the model'} ({type(self.module).__name__})"

    def paths(self) -> list[str]:
        """The path of every tensor that belongs to the experts."""
        return [*self.stacked, *(path for paths in self.listed.values() for path in paths)]

    def expert_tensors(self) -> ExpertTensors:
        tensors: dict[str, Any] = {path: get_tensor(self.module, path) for path in self.stacked}
        for key, paths in self.listed.items():
            tensors[key] = [get_tensor(self.module, path) for path in paths]
        return tensors

    def view(self, storage: ExpertStorage) -> Any:
        """What `run` needs to compute with the experts in `storage`."""
        first = next(iter(storage.tensors.values()))
        tensors = {path: storage.tensors[path] for path in self.stacked}
        for key, paths in self.listed.items():
            # Entries past the last slot are dropped below.
            tensors |= {path: storage.tensors[key][i % len(first)] for i, path in enumerate(paths)}
        view = twin(self.module, tensors, first.device)
        for path in self.lists:
            for expert in range(len(first), self.num_experts):
                del view.get_submodule(path)._modules[str(expert)]
        # A module that transformers has sharded counts only its own experts.
        totals = (self.num_experts, vars(view).get("num_experts", self.num_experts))
        for owner in view.modules():
            for name in EXPERT_COUNT_NAMES:
                if vars(owner).get(name) in totals:
                    vars(owner)[name] = len(first)
        vars(view)["_is_expert_parallel"] = False  # transformers would mask ids we never send
        return view

    @abstractmethod
    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        """Each row's weighted output from its slot's expert, [n, width].

        `rows` [n, width], `slots` [n] and `weights` [n] are sorted by slot; `counts` has the number
        of rows for each slot.
        """

    @abstractmethod
    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        """What `original`, a module with all the experts, makes of this routing."""

    @abstractmethod
    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        """A forward for `module` that leaves the experts' work to `experts`."""

    @abstractmethod
    def observe(self, on_ids: Callable[[Tensor], None]) -> RemovableHandle:
        """Have the untouched module report each call's expert ids [..., top_k]."""


class CommonExperts(MoeLayer):
    """A module called as `experts(hidden_states, top_k_index, top_k_weights)`."""

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        return view.forward(rows, slots[:, None], weights[:, None])

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        return original.forward(rows, ids, weights)

    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        signature = inspect.signature(type(self.module).forward)

        def forward(*args: Any, **kwargs: Any) -> Tensor:
            if kwargs or len(args) != 3:
                args = signature.bind(None, *args, **kwargs).args[1:]
            # Under transformers' tensor parallelism these may be replicated DTensors.
            hidden, ids, weights = (t.to_local() if hasattr(t, "to_local") else t for t in args)
            if hidden.ndim == 2:
                return experts(hidden, ids, weights)
            flat = (tensor.flatten(0, -2) for tensor in (hidden, ids, weights))
            return experts(*flat).reshape(hidden.shape)

        return forward

    def observe(self, on_ids: Callable[[Tensor], None]) -> RemovableHandle:
        ids_name = list(inspect.signature(type(self.module).forward).parameters)[2]

        def hook(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            on_ids(args[1] if len(args) > 1 else kwargs[ids_name])

        return self.module.register_forward_pre_hook(hook, with_kwargs=True)


class Llama4Block(MoeLayer):
    """Llama 4 weights an expert's input, not its output, and shows every token to every expert."""

    def view(self, storage: ExpertStorage) -> list[nn.Module]:
        # Its forward gives all experts equally many rows, so each slot gets a module of its own.
        first = next(iter(storage.tensors.values()))
        views = []
        for slot in range(len(first)):
            tensors = {
                k.removeprefix("experts."): t[slot : slot + 1] for k, t in storage.tensors.items()
            }
            views.append(twin(self.module.get_submodule("experts"), tensors, first.device))
            vars(views[-1])["num_experts"] = 1
        return views

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        runs = _by_slot(rows * weights[:, None], counts)
        return torch.cat([view[slot].forward(part) for slot, part in runs])

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        scores = weights.new_zeros(len(rows), self.num_experts).scatter(1, ids, weights)
        outputs = original.experts((scores.T[..., None] * rows).flatten(0, 1))
        return outputs.view(self.num_experts, *rows.shape).sum(0)

    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        block: Any = self.module

        def forward(hidden_states: Tensor) -> tuple[Tensor, Tensor]:
            rows = hidden_states.reshape(-1, hidden_states.shape[-1])
            scores, logits = block.router(rows)
            ids = self._chosen(logits)
            return block.shared_expert(rows) + experts(rows, ids, scores.gather(1, ids)), logits

        return forward

    def observe(self, on_ids: Callable[[Tensor], None]) -> RemovableHandle:
        router = self.module.get_submodule("router")
        return router.register_forward_hook(lambda _, args, out: on_ids(self._chosen(out[1])))

    def _chosen(self, logits: Tensor) -> Tensor:
        """The router's own selection, which it does not return."""
        block: Any = self.module
        return logits.topk(block.router.top_k, dim=1).indices


class AdaptedBlock(MoeLayer):
    """A hand-written block, as its adapter describes it."""

    def __init__(self, adapter: ExpertsAdapter, *layer: Any) -> None:
        super().__init__(*layer)
        self._adapter = adapter

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        outputs = [self._run_one(view, slot, part) for slot, part in _by_slot(rows, counts)]
        return torch.cat(outputs) * weights[:, None]

    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        total = torch.zeros_like(rows)
        for expert in ids.unique().tolist():
            if 0 <= expert < self.num_experts:
                weight = (weights * (ids == expert)).sum(1, keepdim=True)
                total += self._run_one(original, expert, rows) * weight
        return total

    def forward_through(
        self, experts: Experts, block: nn.Module | None = None
    ) -> Callable[..., Any]:
        block, adapter = self.module if block is None else block, self._adapter

        def forward(x: Tensor) -> Any:
            rows = x.reshape(-1, x.shape[-1])
            routed = experts(rows, *adapter.route(block, rows)).reshape(x.shape)
            return routed if adapter.finish is None else adapter.finish(block, x, routed)

        return forward

    def observe(self, on_ids: Callable[[Tensor], None]) -> RemovableHandle:
        def hook(block: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            x = args[0] if args else next(iter(kwargs.values()))
            on_ids(self._adapter.route(block, x.reshape(-1, x.shape[-1]))[0])

        return self.module.register_forward_pre_hook(hook, with_kwargs=True)

    def _run_one(self, block: nn.Module, index: int, rows: Tensor) -> Tensor:
        if self._adapter.run is None:
            return block.get_submodule(join(self.lists[0], index))(rows)
        return self._adapter.run(block, index, rows)


def _by_slot(rows: Tensor, counts: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
    return ((slot, part) for slot, part in enumerate(rows.split(list(counts))) if len(part))
