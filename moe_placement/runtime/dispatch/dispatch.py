"""What the ways of taking tokens to their experts and back have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from moe_placement.runtime.dispatch.padding import Padding
from moe_placement.runtime.dispatch.routes import RoutedLayer, Routes
from moe_placement.runtime.records.timings import Call


class ServedPass(NamedTuple):
    """How a pass went. Every rank learns the same."""

    counted: bool  # it is if any rank counts it. Its tokens are then in the tally
    calls: list[Call] | None  # None if its layers could not be timed


class Dispatcher(ABC):
    """Serves passes: `begin_pass`, a call for each MoE layer, then `end_pass` or `fail_pass`.

    Attributes:
        place: lets a layer move for its batch's counts [experts]. All ranks call it together.
    """

    place: Callable[[int, np.ndarray | None], None]

    def __init__(self, routes: Routes) -> None:
        self.routes = routes

    @abstractmethod
    def begin_pass(self, counted: bool) -> None: ...

    @abstractmethod
    def serve(
        self,
        layer: RoutedLayer,
        rows: Tensor,
        ids: Tensor,
        weights: Tensor,
        padding: Padding | None,
    ) -> Tensor:
        """The experts' output for `rows` [tokens, width]; the other two are [tokens, top_k]."""

    @abstractmethod
    def end_pass(self, counted: bool) -> ServedPass:
        """Raises if the pass's outputs cannot be trusted."""

    @abstractmethod
    def fail_pass(self) -> ServedPass | None:
        """The pass raised on this rank. Returns how it went if the other ranks finished theirs."""

    @abstractmethod
    def require_capturable(self) -> None:
        """Raise unless a pass can be recorded and replayed without Python."""

    def lend_pass(self) -> ServedPass | None:
        """Serve the pass that other ranks have announced. Returns None if it failed."""
        raise NotImplementedError("only ranks with their own batches lend their experts")
