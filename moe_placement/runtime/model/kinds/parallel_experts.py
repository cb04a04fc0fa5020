"""JetMoE's block, which Granite's shared in the first releases of transformers 5."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.model.kinds.adapted import AdaptedBlock
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.summing import WIDE_LOOP, Summing

_FAMILIES = ("transformers.models.jetmoe", "transformers.models.granitemoe")


class _ParallelExperts(AdaptedBlock):
    def summing(self) -> Summing:
        return WIDE_LOOP  # one `index_add` of all terms, which on a GPU has no fixed order


def parallel_experts(name: str, block: Any) -> MoeLayer | None:
    is_theirs = any(kind.__module__.startswith(_FAMILIES) for kind in type(block).__mro__)
    parts = {"input_linear", "output_linear", "router", "activation"}
    if not (is_theirs and all(hasattr(block, part) for part in parts)):
        return None
    stacked = ["input_linear.weight", "output_linear.weight"]
    adapter = ExpertsAdapter(type(block), stacked, _route, _run, _finish)
    return _ParallelExperts(adapter, name, block, len(block.input_linear.weight), stacked, [])


def is_mixture_of_attention(module: nn.Module) -> bool:
    """Attention runs between the two halves of these experts, so they stay where they are."""
    return type(module).__name__ == "JetMoeMoA"


def _route(block: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
    logits, ids = block.router.layer(rows).float().topk(block.router.top_k)
    return ids, logits.softmax(1).to(rows.dtype)


def _run(block: Any, index: int, rows: Tensor) -> Tensor:
    gate, up = (rows @ block.input_linear.weight[index].T).chunk(2, dim=1)
    return (block.activation(gate) * up) @ block.output_linear.weight[index].T


def _finish(block: Any, _: Tensor, routed: Tensor) -> Tensor:
    return routed + block.bias if hasattr(block, "bias") else routed
