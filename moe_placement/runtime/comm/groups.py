"""Making and ending process groups of our own, apart from the user's and with our own timeouts."""

from __future__ import annotations

import contextlib
import ctypes
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, cast

import torch
import torch.distributed as dist

from moe_placement.runtime.comm.restarts import store_outlives_processes, unused_part_of

# Ranks finish loading a large checkpoint far apart. transformers allows them as long.
SETUP_SECONDS = 2 * 3600.0


class _KeptGroup:
    """Takes a kept group's place among those that `destroy_process_group` goes through."""

    def shutdown(self) -> None:
        pass

    abort = shutdown

    def _get_backend(self, device: torch.device) -> None:
        raise RuntimeError("it has none")  # as PyTorch before 2.7 expects of a group without


class Groups:
    """Makes groups of the same members as `parent`. All of them must ask for the same ones.

    Attributes:
        members: each member's global rank.
    """

    def __init__(self, parent: dist.ProcessGroup | None, device: torch.device) -> None:
        self.members = sorted(dist.get_process_group_ranks(parent or dist.group.WORLD))
        self._parent, self._device = parent, device
        self._is_subgroup = len(self.members) < dist.get_world_size()
        backend = dist.get_backend(parent)
        self._device_backend = None if backend == "undefined" else backend
        self._host_backend = "fake" if backend == "fake" else "gloo"
        self._latest_on_host: dist.ProcessGroup | None = None
        self._store = dist.distributed_c10d._get_default_store()
        if store_outlives_processes() and backend != "fake":
            self._store = unused_part_of(self._store, self.members, dist.get_rank(), SETUP_SECONDS)

    def on_host(self, timeout: float) -> dist.ProcessGroup:
        """For tensors in host memory. It never stalls a GPU, and its timeouts raise."""
        self._latest_on_host = self._new(self._host_backend, torch.device("cpu"), timeout)
        return self._latest_on_host

    def for_one_thread(self, timeout: float) -> dist.ProcessGroup:
        """Like `on_host`, but making later groups sends nothing over it."""
        return self._new(self._host_backend, torch.device("cpu"), timeout)

    def on_device(self, timeout: float) -> dist.ProcessGroup:
        return self._new(self._device_backend, self._device, timeout)

    def keep_for_ever(self, group: dist.ProcessGroup) -> None:
        """Keep `group` from being ended by anyone: by `end`, by the script, or as Python exits.

        Ending an NCCL group waits until no graph holds its calls, and inductor never lets go.
        """
        names = dist.distributed_c10d._world.pg_names
        if group in names:  # the stand-in keeps the count, by which PyTorch names later groups
            names[cast(Any, _KeptGroup())] = names.pop(group)
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(group))

    def end(self, group: dist.ProcessGroup, *, broken: bool = False) -> None:
        """Free what `group` holds, which under NCCL includes device memory."""
        if group not in dist.distributed_c10d._world.pg_names:  # it is kept, or already destroyed
            return
        if broken and hasattr(group, "abort"):  # an orderly end would wait for unmatched sends
            group.abort()
        if not self._is_subgroup:
            dist.destroy_process_group(group)
        elif not broken and hasattr(group, "shutdown"):
            # PyTorch would give a destroyed subgroup's name, and its stale addresses, to the next.
            group.shutdown()

    def _new(self, backend: str | None, device: torch.device, timeout: float) -> dist.ProcessGroup:
        if self._is_subgroup:
            self._align_names()
        with self._apart_from_the_others():
            group = dist.new_group(
                self.members,
                timedelta(seconds=timeout),
                backend,
                use_local_synchronization=self._is_subgroup,
            )
        # Were batch_isend_irecv a group's first operation, every rank would have to be in it.
        dist.all_reduce(torch.zeros(1, device=device), group=group)
        return group

    def _align_names(self) -> None:
        """PyTorch names a subgroup by how many groups this process is in, so members must agree."""
        known = len(dist.distributed_c10d._world.pg_names)
        group = self._latest_on_host or self._parent
        most = torch.tensor([known], device="cpu" if self._latest_on_host else self._device)
        work = dist.all_reduce(most, dist.ReduceOp.MAX, group=group, async_op=True)
        work.wait(timedelta(seconds=SETUP_SECONDS))
        with self._apart_from_the_others():
            for _ in range(int(most) - known):
                dist.new_group(
                    [dist.get_rank()], backend=self._host_backend, use_local_synchronization=True
                )

    @contextlib.contextmanager
    def _apart_from_the_others(self) -> Iterator[None]:
        """Have `new_group` build a communicator afresh, through our own part of the store.

        After `init_process_group(device_id=...)` it would split the default one, which hangs unless
        every process of the job takes part.
        """
        default = dist.distributed_c10d._get_default_group()
        backends_and_stores = dist.distributed_c10d._world.pg_map
        bound, (backend, store) = default.bound_device_id, backends_and_stores[default]
        default.bound_device_id, backends_and_stores[default] = None, (backend, self._store)
        try:
            yield
        finally:
            default.bound_device_id, backends_and_stores[default] = bound, (backend, store)
