"""vLLM's two policy interfaces."""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from moe_placement._engines import EngineBalancer, Layout, Steps

# Under vLLM's name, because that is the only logger that it sets up.
logger = logging.getLogger("vllm.moe_placement")

# A policy is given only a window's total. Its steps wait here, by the total's shape, in the order
# in which vLLM asks about its models.
waiting_steps: dict[tuple[int, ...], list[Steps]] = {}
_asking_the_process = threading.Lock()


class Question(NamedTuple):
    loads: torch.Tensor  # [layers, experts]
    current: torch.Tensor | None  # [layers, slots]
    layout: Layout
    steps: Steps | None = None

    def arguments(self, policy: Any) -> tuple[Any, ...]:
        """For `answer` or `propose` of the `policy`'s balancer."""
        held = None if self.current is None else self.current.cpu().numpy()
        own = functools.partial(policy.engines_own, self)
        counts = self.loads.cpu().double().numpy()
        return counts, held, self.layout, own, self.steps, policy.elsewhere(self)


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
        layout = Layout(num_replicas, num_ranks, num_nodes, num_groups)
        return _answer(
            cls, Question(weight, old_global_expert_indices, layout, _take_steps(weight))
        )

    @classmethod
    def engines_own(cls, question: Question) -> np.ndarray:
        loads, current, (slots, ranks, nodes, groups), _ = question
        return cls.engine_default.rebalance_experts(
            loads, slots, groups, nodes, ranks, current
        ).numpy()

    @classmethod
    def elsewhere(cls, question: Question) -> None:
        return None


class InstancePolicy:
    """From vLLM 0.35, which pickles the instance into a planning process.

    Where there is such a process, all that is learned stays in it. So it plans the resizes too,
    although vLLM would not ask it about those.

    Attributes:
        find_process: gives that process, or None.
    """

    def __init__(self) -> None:
        self.balancer = EngineBalancer(logger.name, "vLLM")
        self.find_process: Callable[[], Any] | None = None

    def rebalance_experts(
        self, stats: Any, old_global_expert_indices: torch.Tensor | None = None
    ) -> torch.Tensor:
        layout = Layout(stats.num_replicas, stats.num_gpus, stats.num_nodes, stats.num_groups)
        loads = stats.global_expert_load_window
        steps = getattr(stats, "steps", None) or _take_steps(loads)  # the process is sent them
        return _answer(self, Question(loads, old_global_expert_indices, layout, steps))

    def engines_own(self, question: Question) -> np.ndarray:
        from vllm.distributed.eplb.policy import DefaultEplbPolicy

        return DefaultEplbPolicy().rebalance_experts(_stats(question), question.current).numpy()

    def elsewhere(self, question: Question) -> Callable[[], np.ndarray] | None:
        process: Any = self.find_process and self.find_process()

        def ask() -> np.ndarray:
            with _asking_the_process:
                return process.rebalance_experts(_stats(question), question.current).numpy()

        return ask if process else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"find_process": None}


def _stats(question: Question) -> SimpleNamespace:
    """vLLM's EplbStats, with the steps."""
    slots, ranks, nodes, groups = question.layout
    return SimpleNamespace(
        global_expert_load_window=question.loads.cpu(),
        num_replicas=slots,
        num_gpus=ranks,
        num_nodes=nodes,
        num_groups=groups,
        steps=question.steps,
    )


def _take_steps(loads: torch.Tensor) -> Steps | None:
    waiting = waiting_steps.get(tuple(loads.shape))
    return waiting.pop(0) if waiting else None


def _answer(policy: Any, question: Question) -> torch.Tensor:
    policy.balancer.require_everyone(0)  # the engine has just summed the loads, so all have started
    return torch.from_numpy(policy.balancer.answer(*question.arguments(policy)))
