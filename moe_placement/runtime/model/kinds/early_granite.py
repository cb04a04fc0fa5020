"""Granite's block as the first releases of transformers 5 have it, before its common module."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from moe_placement.runtime.model.adapter import ExpertsAdapter


def early_granite_adapter(block: nn.Module) -> ExpertsAdapter | None:
    is_granite = type(block).__module__.startswith("transformers.models.granitemoe")
    if not (is_granite and {"input_linear", "output_linear", "router"} <= block._modules.keys()):
        return None
    return ExpertsAdapter(
        type(block), ["input_linear.weight", "output_linear.weight"], _route, _run
    )


def _route(block: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
    logits, ids = block.router.layer(rows).float().topk(block.router.top_k)
    return ids, logits.softmax(1).to(rows.dtype)


def _run(block: Any, index: int, rows: Tensor) -> Tensor:
    gate, up = (rows @ block.input_linear.weight[index].T).chunk(2, dim=1)
    return (block.activation(gate) * up) @ block.output_linear.weight[index].T
