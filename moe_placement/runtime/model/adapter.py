"""How a user describes a hand-written MoE block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn


@dataclass(frozen=True)
class ExpertsAdapter:
    """Describes a block whose `forward(x)` sums its chosen experts' outputs, by weight.

    Attributes:
        block: the block's class.
        experts: the attributes that hold the experts: a ModuleList, or tensors with the experts on
            dimension 0.
        route: `route(block, rows)` gives the expert ids and their weights, both [tokens, top_k],
            for `rows` [tokens, width].
        run: `run(block, index, rows)` gives one expert's output, [tokens, width]. It may be left
            out for a single ModuleList, whose entry is then called.
        finish: `finish(block, x, routed)` gives what the block returns, from its input and the
            weighted sum in the same shape. Left out, the block returns the sum.
    """

    block: type[nn.Module]
    experts: str | Sequence[str]
    route: Callable[[Any, Tensor], tuple[Tensor, Tensor]]
    run: Callable[[Any, int, Tensor], Tensor] | None = None
    finish: Callable[[Any, Tensor, Tensor], Any] | None = None
