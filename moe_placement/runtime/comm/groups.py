"""Making and ending process groups of our own, apart from the user's and with our own timeouts."""

from __future__ import annotations

import ctypes
from collections import Counter
from datetime import timedelta
from typing import Any, cast

import torch
import torch.distributed as dist

from moe_placement.runtime.comm import torch_internals
from moe_placement.runtime.comm.restarts import store_outlives_processes, unused_part_of
from moe_placement.runtime.comm.world import digest

# Ranks finish loading a large checkpoint far apart. transformers allows them as long.
SETUP_SECONDS = 2 * 3600.0
_made = Counter[str]()  # groups so far, for each set of members. They all count alike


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
        has_connections: whether other processes are really there.
    """

    def __init__(self, parent: dist.ProcessGroup | None, device: torch.device) -> None:
        self.members = sorted(dist.get_process_group_ranks(parent or dist.group.WORLD))
        self._device, backend = device, dist.get_backend(parent)
        self._device_backend = None if backend == "undefined" else backend
        self._host_backend = "fake" if backend == "fake" else "gloo"
        self.has_connections = backend != "fake" and len(self.members) > 1
        self._store = torch_internals.default_store()
        self._require_names_to_hold()
        if store_outlives_processes() and backend != "fake":
            self._store = unused_part_of(self._store, self.members, dist.get_rank(), SETUP_SECONDS)

    def on_host(self, timeout: float) -> dist.ProcessGroup:
        """For tensors in host memory. It never stalls a GPU, and its timeouts raise."""
        return self._new(self._host_backend, torch.device("cpu"), timeout)

    def on_device(self, timeout: float) -> dist.ProcessGroup:
        return self._new(self._device_backend, self._device, timeout)

    def keep_for_ever(self, group: dist.ProcessGroup) -> None:
        """Keep `group` from being ended by anyone: by `end`, by the script, or as Python exits.

        Ending an NCCL group waits until no graph holds its calls, and inductor never lets go.
        Ending a gloo group waits for a call that was given up.
        """
        names = torch_internals.names_of_groups()
        if group in names:  # the stand-in keeps the count, by which PyTorch names later groups
            names[cast(Any, _KeptGroup())] = names.pop(group)
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(group))

    def end(self, group: dist.ProcessGroup, *, broken: bool = False) -> None:
        """Free what `group` holds, which under NCCL includes device memory."""
        if group not in torch_internals.names_of_groups():  # it is kept, or already destroyed
            return
        if broken and hasattr(group, "abort"):  # an orderly end would wait for unmatched sends
            group.abort()
        dist.destroy_process_group(group)

    def _new(self, backend: str | None, device: torch.device, timeout: float) -> dist.ProcessGroup:
        # From PyTorch 2.15, NCCL would take the local rank's GPU rather than the current one.
        group, _ = self._named_group(
            self.members, backend, timeout, device if device.type == "cuda" else None
        )
        # Were batch_isend_irecv a group's first operation, every rank would have to be in it.
        dist.all_reduce(torch.zeros(1, device=device), group=group)
        return group

    def _named_group(
        self,
        members: list[int],
        backend: str | None,
        timeout: float,
        gpu: torch.device | None = None,
    ) -> tuple[dist.ProcessGroup, str]:
        """Names are the same in each run, so that compiled graphs are found in their cache."""
        prefix = f"moe_placement_{digest(members):08x}"
        name = f"{prefix}_{_made[prefix]}"
        _made[prefix] += 1
        with torch_internals.new_groups_apart(name, self._store):
            patience = timedelta(seconds=timeout)
            group = dist.new_group(
                members, patience, backend, use_local_synchronization=True, device_id=gpu
            )
        return group, name

    def _require_names_to_hold(self) -> None:
        """Try it on a group of one, which waits for nobody."""
        group, name = self._named_group([dist.get_rank()], self._host_backend, SETUP_SECONDS)
        given = group.group_name
        dist.destroy_process_group(group)
        if given != name:
            raise torch_internals.unsupported("its new_group names groups in another way")
