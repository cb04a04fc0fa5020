"""The kinds of MoE layer, behind one interface."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.model.modules import get_tensor, join, named_tensors, twin
from moe_placement.runtime.model.storage import ExpertStorage, ExpertTensors

# (rows [tokens, width], ids [tokens, top_k], weights [tokens, top_k]) -> [tokens, width]
Experts = Callable[[Tensor, Tensor, Tensor], Tensor]

# transformers' implementations that pass over a choice whose id is the number of experts.
_SKIPPING_IMPLEMENTATIONS = ("auto", "grouped_mm", "batched_mm", "deepgemm", "sonicmoe")

EXPERT_COUNT_NAMES = ("num_experts", "num_local_experts", "n_experts", "n_routed_experts")


class MoeLayer(ABC):
    """One MoE layer of the user's model.

    Attributes:
        name: the module's name in the model.
        module: the module whose forward is replaced.
        stacked: paths in `module` of tensors with the experts on dimension 0.
        lists: paths in `module` of ModuleLists with an entry per expert.
        spans_devices: whether this process computes the layer on several devices.
    """

    def __init__(
        self, name: str, module: nn.Module, experts: int, stacked: list[str], lists: list[str]
    ) -> None:
        self.name, self.module, self.num_experts = name, module, experts
        self.stacked, self.lists = stacked, lists
        self.spans_devices = False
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

    @property
    def device(self) -> torch.device:
        return next(
            (tensor.device for _, tensor in named_tensors(self.module)), torch.device("meta")
        )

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
        if self.spans_devices and hasattr(view, "_deepgemm_disabled"):
            # transformers would pick those kernels, which give garbage on a second device.
            vars(view)["_deepgemm_disabled"] = True
        if "_is_expert_parallel" in vars(view):
            vars(view)["_is_expert_parallel"] = False  # transformers would mask ids we never send
        return view

    def prefers_counts(self, view: Any) -> bool:
        """Whether experts run one by one, so that even a small batch should read its counts."""
        return bool(self.lists)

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
        """Each row's weighted sum, [n, width], by operations whose shapes depend on no value.

        `slots` and `weights` are [n, top_k]. A slot of `size`, the number of slots, is passed over.
        Unless a kind of layer knows better, every slot computes every row.
        """
        total = torch.zeros_like(rows, dtype=torch.promote_types(rows.dtype, torch.float32))
        for slot in range(size):
            chosen = slots == slot
            counts = [len(rows) if other == slot else 0 for other in range(size)]
            weight, same = (weights * chosen).sum(1), torch.full_like(slots[:, 0], slot)
            output = self.run(view, rows, same, weight, counts)
            total += output.where(chosen.any(1, keepdim=True), 0)  # zero times NaN would be NaN
        return total

    @abstractmethod
    def reference(self, original: Any, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        """What `original`, a module with all the experts, makes of this routing."""

    @abstractmethod
    def forward_through(self, experts: Experts) -> Callable[..., Any]:
        """A forward for `module` that leaves the experts' work to `experts`."""

    @abstractmethod
    def observer(self, on_ids: Callable[[Tensor], None]) -> tuple[nn.Module, Callable[..., Any]]:
        """A module, and a forward for it that also reports each call's expert ids [..., top_k].

        A forward rather than a hook, because code that is already compiled notices no new hook.
        """


@dataclass(frozen=True)
class _CommonView:
    plain: Any
    skipping: Any  # set up as transformers' own expert parallelism does, if it is their module
    skipping_implementations: tuple[str, ...]

    @property
    def implementation(self) -> str | None:
        # Asked at each call, because generate() and the user may switch it.
        return None if self.skipping is None else self.skipping.config._experts_implementation


class CommonExperts(MoeLayer):
    """A module called as `experts(hidden_states, top_k_index, top_k_weights)`."""

    def view(self, storage: ExpertStorage) -> _CommonView:
        plain = super().view(storage)
        if not (hasattr(plain, "_is_expert_parallel") and hasattr(plain, "config")):
            return _CommonView(plain, None, ())
        skipping = super().view(storage)
        skipping._is_expert_parallel = True
        eager = ("eager",) if _eager_forward_skips(skipping) else ()
        return _CommonView(plain, skipping, _SKIPPING_IMPLEMENTATIONS + eager)

    def prefers_counts(self, view: Any) -> bool:
        is_eager = view.implementation == "eager"
        return bool(self.lists) or (is_eager and "eager" not in view.skipping_implementations)

    def run(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, counts: Sequence[int]
    ) -> Tensor:
        return view.plain.forward(rows, slots[:, None], weights[:, None])

    def run_masked(
        self, view: Any, rows: Tensor, slots: Tensor, weights: Tensor, size: int
    ) -> Tensor:
        elsewhere = slots == size
        if view.implementation in view.skipping_implementations:
            return view.skipping.forward(rows, slots, weights.masked_fill(elsewhere, 0))
        # Other modules know no id that means "none", so those choices go to a slot and are dropped.
        outputs = view.plain.forward(
            rows.repeat_interleave(slots.shape[1], dim=0),
            slots.clamp(max=size - 1).reshape(-1, 1),
            weights.reshape(-1, 1),
        )
        return outputs.unflatten(0, slots.shape).masked_fill(elsewhere[..., None], 0).sum(1)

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

    def observer(self, on_ids: Callable[[Tensor], None]) -> tuple[nn.Module, Callable[..., Any]]:
        ids_name = list(inspect.signature(type(self.module).forward).parameters)[2]
        inner = self.module.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            on_ids(args[1] if len(args) > 1 else kwargs[ids_name])
            return inner(*args, **kwargs)

        return self.module, forward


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

    def observer(self, on_ids: Callable[[Tensor], None]) -> tuple[nn.Module, Callable[..., Any]]:
        router = self.module.get_submodule("router")
        inner = router.forward

        def forward(rows: Tensor) -> tuple[Tensor, Tensor]:
            scores, logits = inner(rows)
            on_ids(self._chosen(logits))
            return scores, logits

        return router, forward

    def _chosen(self, logits: Tensor) -> Tensor:
        """The router's own selection, which it does not return."""
        block: Any = self.module
        return logits.topk(block.router.top_k, dim=1).indices


class AdaptedBlock(MoeLayer):
    """A hand-written block, as its adapter describes it."""

    def __init__(self, adapter: ExpertsAdapter, *layer: Any) -> None:
        super().__init__(*layer)
        self._adapter = adapter

    def prefers_counts(self, view: Any) -> bool:
        return True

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

    def observer(self, on_ids: Callable[[Tensor], None]) -> tuple[nn.Module, Callable[..., Any]]:
        inner = self.module.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            x = args[0] if args else next(iter(kwargs.values()))
            on_ids(self._adapter.route(self.module, x.reshape(-1, x.shape[-1]))[0])
            return inner(*args, **kwargs)

        return self.module, forward

    def _run_one(self, block: nn.Module, index: int, rows: Tensor) -> Tensor:
        if self._adapter.run is None:
            return block.get_submodule(join(self.lists[0], index))(rows)
        return self._adapter.run(block, index, rows)


def _by_slot(rows: Tensor, counts: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
    return ((slot, part) for slot, part in enumerate(rows.split(list(counts))) if len(part))


def _eager_forward_skips(experts: Any) -> bool:
    """Whether the family's own loop passes over the id `num_experts`, as most do.

    The trial has no weights, because on a GPU an index out of range would end the process.
    """
    weightless = twin(experts, {}, torch.device("meta"))
    one = torch.ones((1, 1), device="cpu")
    try:
        eager = inspect.unwrap(type(experts).forward)
        return not eager(weightless, one, one.long() * experts.num_experts, one).any()
    except Exception:
        return False
