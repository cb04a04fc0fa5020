"""Working out which ranks a model is served on, and that they all mean the same thing."""

from __future__ import annotations

import atexit
import contextlib
import logging
import numbers
import os
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from moe_placement._support.checks import whole_number
from moe_placement.runtime.comm import torch_internals
from moe_placement.runtime.comm.groups import SETUP_SECONDS
from moe_placement.runtime.comm.process_world import Membership, ProcessWorld
from moe_placement.runtime.comm.restarts import store_outlives_processes, unused_part_of
from moe_placement.runtime.comm.world import RankError, World

logger = logging.getLogger(__name__)

Devices = int | Sequence[str | torch.device] | None


def is_launched() -> bool:
    """Whether this is one of several processes, as under torchrun."""
    return dist.is_initialized() or {"RANK", "WORLD_SIZE", "MASTER_PORT"} <= os.environ.keys()


def membership(devices: Devices, group: Any) -> Membership | None:
    """Of the process group that `open_world` would serve in, if that exists already."""
    if devices is not None or not dist.is_initialized() or dist.get_rank(group) < 0:
        return None
    members = dist.get_process_group_ranks(group or dist.group.WORLD)
    return Membership(tuple(sorted(members)), dist.get_rank())


def open_world(
    model: nn.Module, layers: Sequence[torch.device], devices: Devices, group: Any, timeout: float
) -> World:
    """`layers` has the device that each MoE layer's experts are on now."""
    if devices is not None and group is not None:
        raise ValueError("give devices= for one process or group= for several, not both")
    if isinstance(devices, numbers.Number):
        count = whole_number("devices", devices, 1)
        return World("simulated", count, dict.fromkeys(range(count), torch.device("cpu")))
    if devices is not None:
        if isinstance(devices, str | torch.device) or not devices:
            raise ValueError(f"devices must be a number or a list of devices, got {devices!r}")
        named: Any = devices
        return World("local", len(named), dict(enumerate(map(_usable, named))))

    found = [*layers, *(parameter.device for parameter in model.parameters())]
    real = [device for device in found if device.type != "meta"]
    if is_launched():
        return _join_processes(real[0] if real else None, group, timeout)
    # As device_map="auto" leaves a model: its experts need the memory of all these devices.
    used = list(dict.fromkeys(device for device in layers if device.type != "meta"))
    if len(used) < 2:
        logger.warning("one device leaves nothing to balance: pass devices=, or use torchrun")
        used = real[:1] or [torch.device("cpu")]
    return World("local", len(used), dict(enumerate(used)))


def _join_processes(device: torch.device | None, group: Any, timeout: float) -> World:
    """`device` is the model's, or None for a model on the meta device."""
    if group is not None and dist.get_rank(group) < 0:
        raise ValueError("this process is not a member of `group`")
    torch_internals.require_known_internals()
    if device is None:
        has_nccl = not dist.is_initialized() or "nccl" in _backends(group).get("cuda", "")
        device = _own_gpu() if has_nccl and torch.cuda.is_available() else torch.device("cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    elif device.type == "cpu" and torch.cuda.is_available():
        logger.warning("the model is on the CPU, so it is served there although there are GPUs")
    if not dist.is_initialized():
        _start_default_group("nccl" if device.type == "cuda" else "gloo", timeout)
    backends = _backends(group)
    if device.type == "cuda" and backends.get("cuda", "gloo") == "gloo":
        raise ValueError(f"gloo cannot send tensors from {device}: use the nccl backend")
    if device.type not in backends and "fake" not in backends.values():
        raise ValueError(f"NCCL needs the model on a GPU, but it is on {device}")
    return ProcessWorld(group, device, timeout)


def _backends(group: Any) -> dict[str, str]:
    """By the type of device. `get_backend` would not tell if the script left PyTorch to choose."""
    return dict(pair.split(":", 1) for pair in dist.get_backend_config(group).split(","))


def _start_default_group(backend: str, timeout: float) -> None:
    seconds = max(timeout, SETUP_SECONDS)
    patience = timedelta(seconds=seconds)
    store, rank, size = next(dist.rendezvous("env://", timeout=patience))
    if store_outlives_processes():
        store = unused_part_of(store, range(size), rank, seconds)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=patience)
    atexit.register(_leave_default_group)


def _own_gpu() -> torch.device:
    """The GPU that the script has chosen for this process, or else the one of its local rank."""
    bound = dist.is_initialized() and torch_internals.bound_device()
    local_rank = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
    return bound or torch.device("cuda", torch.cuda.current_device() or local_rank)


@contextlib.contextmanager
def in_agreement(world: World) -> Iterator[dict[str, Any]]:
    """Around work that each rank does alone, and describes in the dict that this yields.

    If it fails on one rank, or the descriptions differ, every rank raises.
    """
    description: dict[str, Any] = {}
    try:
        yield description
    except Exception as error:
        with contextlib.suppress(RankError):
            world.gather(f"{type(error).__name__}: {error}")
        raise
    everyone = world.gather(description)
    for rank, theirs in enumerate(everyone):
        if isinstance(theirs, str):
            raise RankError(f"rank {rank} could not attach: {theirs}")
    for rank, theirs in enumerate(everyone):
        for name, value in everyone[0].items():
            if theirs.get(name) != value:
                raise ValueError(
                    f"the ranks disagree on {name}: rank 0 has {value}, rank {rank} has "
                    f"{theirs.get(name)}"
                )


def _leave_default_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def _usable(name: str | torch.device) -> torch.device:
    """The device with its index filled in, if tensors can be made on it."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {name!r} cannot be used: {error}") from None
