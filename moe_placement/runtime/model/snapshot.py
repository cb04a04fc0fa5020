"""Putting a model on the meta device back as it was, if loading into it fails."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import nn


@contextlib.contextmanager
def undone_on_error(model: nn.Module) -> Iterator[None]:
    """Undoes assignments to the modules and their configs, but not writes into tensors."""
    owners: list[Any] = list(model.modules())
    owners += [vars(module)["config"] for module in owners if "config" in vars(module)]
    attributes = [vars(owner) for owner in owners if hasattr(owner, "__dict__")]
    tables = [value for each in attributes for value in each.values() if isinstance(value, dict)]
    before = [(table, dict(table)) for table in attributes + tables]
    try:
        yield
    except BaseException:
        for table, content in before:
            table.clear()
            table.update(content)
        raise
