"""Working out which ranks a model is served on, and that they all mean the same thing."""

from __future__ import annotations

import atexit
import contextlib
import logging
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from moe_placement._checks import whole_number
from moe_placement.runtime.ranks.process_world import ProcessWorld
from moe_placement.runtime.ranks.world import RankError, World

logger = logging.getLogger(__name__)

Devices = int | Sequence[str | torch.device] | None


def is_launched() -> bool:
    """Whether this is one of several processes, as under torchrun."""
    return dist.is_initialized() or {"RANK", "WORLD_SIZE", "MASTER_PORT"} <= os.environ.keys()


def open_world(model: nn.Module, devices: Devices, group: Any, timeout: float) -> World:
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

    device = next((p.device for p in model.parameters() if not p.is_meta), None)
    if not is_launched():
        logger.warning("one device leaves nothing to balance: pass devices=, or use torchrun")
        return World("local", 1, {0: device or torch.device("cpu")})
    if not dist.is_initialized():
        if device is None and torch.cuda.is_available():
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        dist.init_process_group("nccl" if device and device.type == "cuda" else "gloo")
        atexit.register(_leave_default_group)
    if group is not None and dist.get_rank(group) < 0:
        raise ValueError("this process is not a member of `group`")
    backend = dist.get_backend(group)
    device = device or _usable("cuda" if "nccl" in backend else "cpu")
    if backend == "nccl" and device.type != "cuda":
        raise ValueError(f"NCCL needs the model on a GPU, but it is on {device}")
    if backend == "gloo" and device.type != "cpu":
        raise ValueError(f"gloo cannot send tensors from {device}: use the nccl backend")
    return ProcessWorld(group, device, timeout)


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
