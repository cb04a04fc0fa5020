"""vLLM's two policy interfaces."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import torch

from moe_placement._engines import EngineBalancer, Layout, Steps

# Under vLLM's name, because that is the only logger that it sets up.
logger = logging.getLogger("vllm.moe_placement")

# A policy is given only a window's total. Its steps wait here, by the total's shape, in the order
# in which vLLM asks about its models.
waiting_steps: dict[tuple[int, ...], list[Steps]] = {}


def take_steps(loads: torch.Tensor) -> Steps | None:
    waiting = waiting_steps.get(tuple(loads.shape))
    return waiting.pop(0) if waiting else None


class ClassPolicy:
    """Up to vLLM 0.34, which never makes an instance."""

    balancer: EngineBalancer
    engine_default: Any

    @classmethod
    def rebalance_experts(
        cls,
        weight: torch.Tensor,
        num_replicas: int,
        num_groups: int,
        num_nodes: int,
        num_ranks: int,
        old_global_expert_indices: torch.Tensor | None = None,
    ) -> torch.Tensor:
        sizes, old = (num_replicas, num_groups, num_nodes, num_ranks), old_global_expert_indices
        return _answer(
            cls.balancer,
            weight,
            old,
            Layout(num_replicas, num_ranks, num_nodes, num_groups),
            lambda: cls.engine_default.rebalance_experts(weight, *sizes, old),
            take_steps(weight),
        )


class InstancePolicy:
    """From vLLM 0.35, which pickles the instance into a planning process."""

    def __init__(self) -> None:
        self.balancer = EngineBalancer(logger.name, "vLLM")

    def rebalance_experts(
        self, stats: Any, old_global_expert_indices: torch.Tensor | None = None
    ) -> torch.Tensor:
        def engines_own() -> torch.Tensor:
            from vllm.distributed.eplb.policy import DefaultEplbPolicy

            return DefaultEplbPolicy().rebalance_experts(stats, old_global_expert_indices)

        layout = Layout(stats.num_replicas, stats.num_gpus, stats.num_nodes, stats.num_groups)
        loads = stats.global_expert_load_window
        steps = getattr(stats, "steps", None) or take_steps(
            loads
        )  # a planning process is sent them
        return _answer(self.balancer, loads, old_global_expert_indices, layout, engines_own, steps)


def _answer(
    balancer: EngineBalancer,
    loads: torch.Tensor,
    current: torch.Tensor | None,
    layout: Layout,
    engines_own: Callable[[], torch.Tensor],
    steps: Steps | None,
) -> torch.Tensor:
    held = None if current is None else current.cpu().numpy()
    counts = loads.cpu().double().numpy()
    answer = balancer.answer(counts, held, layout, lambda: engines_own().numpy(), steps=steps)
    return torch.from_numpy(answer)
