"""What the benchmarks share: ranks, clocks, ratios, and a model whose routing can be dictated."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from transformers import AutoModelForCausalLM, Qwen3MoeConfig
from transformers.distributed.expert_parallel import apply_expert_parallelism

Row = tuple[str, str]  # what was measured, and the result


def relaunch(module: str, ranks: int) -> int:
    """Run `module`, with this command's arguments, under torchrun on this machine alone."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = f"--nproc-per-node {ranks} --master-addr 127.0.0.1 --master-port {port}"
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *launcher.split(),
        "-m",
        module,
        *sys.argv[1:],
    ]
    return subprocess.call(command, env=loopback | {"OMP_NUM_THREADS": "1"} | dict(os.environ))


def join_ranks() -> torch.device:
    """Join torchrun's processes, on a GPU each if there are GPUs."""
    if not torch.cuda.is_available():
        dist.init_process_group("gloo")
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
    dist.init_process_group("nccl")
    return device


def timed(work: Callable[[], object], *, together: bool = True) -> float:
    """Seconds until `work` is done: on all ranks, if `together`."""

    def settle() -> float:
        if together:
            dist.barrier()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = settle()
    work()
    return settle() - start


def ratio(above: Sequence[float], below: Sequence[float], parts: int = 4) -> str:
    """The ratio of the sums, and its range over consecutive `parts` of the run."""
    each = [
        a.sum() / b.sum()
        for a, b in zip(*(np.array_split(x, parts) for x in (above, below)), strict=True)
    ]
    return f"{sum(above) / sum(below):.3f} ({min(each):.3f} to {max(each):.3f})"


def against_prediction(
    trace: Path, spare_slots: int, never: Sequence[float], ours: Sequence[float]
) -> str:
    """The measured gain in tokens a second, beside `replay`'s from never moving's `trace`."""
    command = [
        "-m",
        "moe_placement",
        "replay",
        str(trace),
        f"--spare-slots={spare_slots}",
        "--json",
    ]
    rates = json.loads(subprocess.check_output([sys.executable, *command]))[
        "tokens_per_second_per_gpu"
    ]
    predicted = rates["live"] / rates["now"]
    error = predicted * sum(ours) / sum(never) - 1
    return f"measured {ratio(never, ours)}, predicted {predicted:.3f}, error {error:+.1%}"


def qwen(device: torch.device, width: int, experts: int, top_k: int, layers: int = 2) -> Any:
    """An expert-heavy Qwen3-MoE with random weights, the same in every process."""
    torch.manual_seed(0)
    config = Qwen3MoeConfig(
        vocab_size=256,
        hidden_size=width,
        moe_intermediate_size=2 * width,
        num_hidden_layers=layers,
        num_attention_heads=2,
        num_key_value_heads=1,
        head_dim=64,
        num_experts=experts,
        num_experts_per_tok=top_k,
        use_cache=False,
    )
    dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
    with device:
        return AutoModelForCausalLM.from_config(config, dtype=dtype).eval()


def shard_as_transformers_does(model: Any, device: torch.device, shared: bool) -> None:
    """What DistributedConfig applies, without the FSDP that it adds for separate batches."""
    ranks = dist.get_world_size()
    experts = init_device_mesh(device.type, (ranks,))
    alone = init_device_mesh(device.type, (ranks, 1), mesh_dim_names=("dp", "tp"))["tp"]
    plan = {
        "model." + pattern.replace("*", str(layer)): style
        for layer in range(len(model.model.layers))
        for pattern, style in model.config.base_model_ep_plan.items()
    }
    kind = "all_reduce" if shared else "all_to_all"
    apply_expert_parallelism(model, experts, experts if shared else alone, plan, kind)


class Routing:
    """Replaces the choices of a Qwen model's routers with `ids` [layers, tokens, top_k]."""

    def __init__(self, *models: Any) -> None:
        self.ids = torch.empty(0)
        for model in models:
            for index, layer in enumerate(model.model.layers):
                layer.mlp.gate.register_forward_hook(
                    lambda _, args, out, i=index: (*out[:2], self.ids[i])
                )
