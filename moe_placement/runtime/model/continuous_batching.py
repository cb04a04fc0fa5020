"""transformers' continuous batching, as in `generate_batch` and `transformers serve`."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from torch import nn

from moe_placement.runtime.model.patches import Patches

# The manager's methods that send made-up requests through the model.
_REHEARSALS = ("warmup", "_get_batch_processor")


def follow_continuous_batching(
    patches: Patches,
    model: nn.Module,
    paused: Callable[[], AbstractContextManager[None]],
    *,
    allows_graphs: bool,
) -> None:
    """Leave the warm-up of `model`'s batching managers uncounted."""
    start: Any = getattr(model, "init_continuous_batching", None)
    if start is None:
        return

    @functools.wraps(start)
    def init_continuous_batching(*args: Any, **kwargs: Any) -> Any:
        manager = start(*args, **kwargs)
        if not allows_graphs and hasattr(manager, "continuous_batching_config"):
            manager.continuous_batching_config = _without_graphs(manager.continuous_batching_config)
        for name in _REHEARSALS:
            if hasattr(manager, name):
                setattr(manager, name, paused()(getattr(manager, name)))  # type: ignore[operator]
        return manager

    patches.set(model, "init_continuous_batching", init_continuous_batching)


def _without_graphs(config: Any) -> Any:
    """The manager replays its graphs on a stream of its own, where a move could overtake them."""
    if not any(getattr(config, "cuda_graph_booleans", ())):
        return config
    config = copy.copy(config)
    config.use_cuda_graph = (False, False)
    return config
