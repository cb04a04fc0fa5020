"""Other projects' balancers, run from their own wheels.

Their policies are plain array code. Only those files are imported, so neither engine is started
and neither needs its accelerator.
"""

from __future__ import annotations

import importlib
import logging
import subprocess
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

# From loads [windows, layers, experts] and slots [layers, ranks, slots] to the next slots.
Peer = Callable[[np.ndarray, np.ndarray], np.ndarray]

# vllm-ascend's later releases have no wheel, and their build needs Ascend's toolkit.
WHEELS = ("vllm==0.35.0", "vllm-ascend==0.26.0rc1")
_VLLM, _ASCEND = "vllm.distributed.eplb.policy", "vllm_ascend.eplb.core.policy"


def install(folder: Path) -> None:
    """Unpack the wheels into `folder` unless they are there, and make their policies importable."""
    if not (folder / ".installed").exists():
        print(f"Installing {' and '.join(WHEELS)} into {folder}", file=sys.stderr)
        options = "--quiet --upgrade --no-deps --no-compile --only-binary :all:"
        # No compiled code is used, so one platform's wheels serve on all.
        target = ["--python-version=3.11", f"--target={folder}"]
        target += [f"--platform=manylinux_2_{minor}_x86_64" for minor in range(24, 36)]
        pip = [sys.executable, "-m", "pip", "install"]
        subprocess.run([*pip, *options.split(), *target, *WHEELS], check=True)
        (folder / ".installed").touch()
    for package in (_VLLM, _ASCEND):
        parts = package.split(".")
        for depth in range(1, len(parts) + 1):  # empty packages, so that no __init__ runs
            _stand_in(".".join(parts[:depth]), __path__=[str(folder.joinpath(*parts[:depth]))])
    _stand_in("vllm.logger", logger=logging.getLogger("vllm"))
    _stand_in("torch_npu")
    _stand_in("vllm_ascend.distributed.parallel_state", get_dynamic_eplb_group=None)


def vllm(ranks: int) -> Peer:
    """vLLM's default policy, which is DeepSeek's EPLB, in global mode."""
    module = importlib.import_module(f"{_VLLM}.default")
    policy = module.DefaultEplbPolicy()

    def rebalance(loads: np.ndarray, slots: np.ndarray) -> np.ndarray:
        stats = module.EplbStats(torch.tensor(loads.sum(0)), slots[0].size, 1, 1, ranks)
        answer = policy.rebalance_experts(stats, torch.tensor(slots).flatten(1))
        return answer.numpy().reshape(slots.shape)

    return rebalance


def vllm_matched(ranks: int) -> Peer:
    """The same, with the new ranks matched to the old ones to save copies."""
    plain = vllm(ranks)

    def rebalance(loads: np.ndarray, slots: np.ndarray) -> np.ndarray:
        new = plain(loads, slots)
        for layer, (old, fresh) in enumerate(zip(holdings(slots), holdings(new), strict=True)):
            kept = (old > 0) @ fresh.T.clip(max=1)
            new[layer] = new[layer, linear_sum_assignment(kept, maximize=True)[1]]
        return new

    return rebalance


def swift(ranks: int) -> Peer:
    """vllm-ascend's SwiftBalancer, with all ranks on one node."""
    vars(torch)["npu"] = types.SimpleNamespace(device_count=lambda: ranks)
    policy = importlib.import_module(f"{_ASCEND}.policy_swift_balancer").SwiftBalanceEplb()

    def rebalance(loads: np.ndarray, slots: np.ndarray) -> np.ndarray:
        by_slot = _by_slot(loads, slots).sum(0)
        change, _, new = policy.rebalance_experts(torch.tensor(slots), torch.tensor(by_slot))
        return np.array(new) if change else slots

    return rebalance


def flashlb(ranks: int) -> Peer:
    """vllm-ascend's FlashLB, which looks at each window apart."""
    module: Any = importlib.import_module(f"{_ASCEND}.policy_flashlb")
    module.get_dynamic_eplb_group = lambda: types.SimpleNamespace(world_size=ranks)
    policy = module.FlashLB()

    def rebalance(loads: np.ndarray, slots: np.ndarray) -> np.ndarray:
        _, changed, proposed = policy.rebalance_experts(slots.copy(), _by_slot(loads, slots))
        new = slots.copy()
        new[changed] = proposed[changed]
        return new

    return rebalance


def holdings(slots: np.ndarray) -> np.ndarray:
    """Slots of each rank that hold each expert, [layers, ranks, experts]. Peers may use two."""
    held = np.zeros((*slots.shape[:2], slots.max() + 1))
    np.add.at(held, (*np.indices(slots.shape)[:2], slots), 1)
    return held


def _by_slot(loads: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Each slot's even share, [windows, layers, ranks, slots]."""
    return (loads / holdings(slots).sum(1))[:, np.arange(len(slots))[:, None, None], slots]


def _stand_in(name: str, **contents: object) -> None:
    vars(sys.modules.setdefault(name, types.ModuleType(name))).update(contents)
