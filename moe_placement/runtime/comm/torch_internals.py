"""All of torch.distributed's private names that are used, and a check that they still fit."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist

_NAMES = (
    "_get_default_group",
    "_get_default_store",
    "_process_group_name",
    "_world.pg_map",
    "_world.pg_names",
)


def require_known_internals() -> None:
    """Raise now, on every rank alike, rather than leave ranks waiting for each other later."""
    for name in _NAMES:
        try:
            operator.attrgetter(name)(dist.distributed_c10d)
        except AttributeError:
            raise unsupported(f"it has no torch.distributed.distributed_c10d.{name}") from None


def unsupported(difference: str) -> RuntimeError:
    return RuntimeError(
        f"moe_placement cannot make its process groups in PyTorch {torch.__version__}, because "
        f"{difference}. Upgrade moe-placement, or use an earlier PyTorch"
    )


def default_store() -> dist.Store:
    return dist.distributed_c10d._get_default_store()


def bound_device() -> torch.device | None:
    """That of `init_process_group(device_id=...)`."""
    return dist.distributed_c10d._get_default_group().bound_device_id


def names_of_groups() -> dict[Any, Any]:
    """By group. `destroy_process_group()` ends those that it has."""
    return dist.distributed_c10d._world.pg_names


@contextlib.contextmanager
def new_groups_apart(name: str, store: dist.Store) -> Iterator[None]:
    """Have `new_group` build a communicator afresh, whose members meet under `name` in `store`.

    PyTorch's own name depends on the groups that a process has made before, which the members need
    not share, and taking one shifts the script's later names. After
    `init_process_group(device_id=...)` it would also split the default communicator, which hangs
    unless every process of the job takes part.
    """
    c10d: Any = dist.distributed_c10d
    default, backends_and_stores = c10d._get_default_group(), c10d._world.pg_map
    before = default.bound_device_id, backends_and_stores[default], c10d._process_group_name
    try:
        default.bound_device_id, backends_and_stores[default] = None, (before[1][0], store)
        c10d._process_group_name = lambda *args, **kwargs: name
        yield
    finally:
        default.bound_device_id, backends_and_stores[default], c10d._process_group_name = before
