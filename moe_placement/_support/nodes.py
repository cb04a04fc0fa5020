"""Which ranks are joined by fast links. An NVLink domain is one node, however many hosts it has."""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import os
import socket
from collections.abc import Sequence

import numpy as np
import torch


def node_name(device: torch.device, global_rank: int) -> str:
    """By the GPU's NVLink domain, else by what torchrun says, else by the host."""
    local_size = os.environ.get("LOCAL_WORLD_SIZE", "")
    by_size = (
        str(global_rank // int(local_size)) if local_size.isdigit() and int(local_size) else ""
    )
    return nvlink_domain(device) or os.environ.get("GROUP_RANK") or by_size or socket.gethostname()


def nvlink_domain(device: torch.device) -> str:
    """Its cluster and clique; or "" if it spans no hosts, or NVML does not tell."""
    if device.type != "cuda":
        return ""
    with contextlib.suppress(Exception):  # NVML may be absent or old, and has errors of its own
        import pynvml

        pynvml.nvmlInit()
        uuid = torch.cuda.get_device_properties(device).uuid
        fabric = pynvml.c_nvmlGpuFabricInfoV_t()
        pynvml.nvmlDeviceGetGpuFabricInfoV(
            pynvml.nvmlDeviceGetHandleByUUID(f"GPU-{uuid}"), ctypes.byref(fabric)
        )
        # Reading the field itself would stop at its first zero byte.
        start = type(fabric).clusterUuid.offset
        cluster = bytes(fabric)[start : start + pynvml.NVML_GPU_FABRIC_UUID_LEN]
        if fabric.state == pynvml.NVML_GPU_FABRIC_STATE_COMPLETED and any(cluster):
            return f"{cluster.hex()}/{fabric.cliqueId}"
    return ""


def count_nodes(names: Sequence[str | int]) -> int:
    """`names` has each rank's. 0 unless the nodes are equal runs of consecutive ranks."""
    runs = [len(list(run)) for _, run in itertools.groupby(names)]
    return len(runs) if len(set(runs)) == 1 and len(runs) == len(set(names)) else 0


def same_node(rank: int, ranks: int, nodes: int) -> np.ndarray:
    """Whether each of the `ranks` is on the node of `rank`."""
    return np.arange(ranks) * nodes // ranks == rank * nodes // ranks
