"""vLLM's two policy interfaces."""

from __future__ import annotations

import functools
import logging
from typing import Any

import torch

from moe_placement._engines import EngineBalancer, Layout, ModelFacts, opted_in, require_version

# Under vLLM's name, because that is the only logger that it sets up.
logger = logging.getLogger("vllm.moe_placement")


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
        answer = _rebalance(cls.balancer, weight, old_global_expert_indices, layout)
        if answer is None:
            arguments = weight, num_replicas, num_groups, num_nodes, num_ranks
            return cls.engine_default.rebalance_experts(*arguments, old_global_expert_indices)
        return answer


class InstancePolicy:
    """From vLLM 0.35, which pickles the instance into a planning process."""

    def __init__(self) -> None:
        self.balancer = EngineBalancer(logger.name)

    def rebalance_experts(
        self, stats: Any, old_global_expert_indices: torch.Tensor | None = None
    ) -> torch.Tensor:
        layout = Layout(stats.num_replicas, stats.num_gpus, stats.num_nodes, stats.num_groups)
        loads = stats.global_expert_load_window
        answer = _rebalance(self.balancer, loads, old_global_expert_indices, layout)
        if answer is None:
            from vllm.distributed.eplb.policy import DefaultEplbPolicy

            return DefaultEplbPolicy().rebalance_experts(stats, old_global_expert_indices)
        return answer


def install() -> None:
    if not opted_in():
        return
    import vllm

    require_version("vLLM", vllm.__version__, (0, 32), (0, 35))
    from vllm.distributed.eplb import eplb_state, policy

    if policy.EPLB_POLICIES["default"] in (ClassPolicy, InstancePolicy):
        return
    ClassPolicy.balancer = EngineBalancer(logger.name)  # which also checks the settings now
    ClassPolicy.engine_default = policy.EPLB_POLICIES["default"]
    # vLLM rejects new policy names, so ours takes the default's place.
    policy.EPLB_POLICIES["default"] = (
        InstancePolicy if hasattr(policy, "EplbStats") else ClassPolicy
    )
    _note_each_model(eplb_state.EplbState)
    logger.info("moe_placement is active as the EPLB policy; it takes effect with --enable-eplb")


def _rebalance(
    balancer: EngineBalancer, loads: torch.Tensor, current: torch.Tensor | None, layout: Layout
) -> torch.Tensor | None:
    """None if this layout must be left to the engine."""
    if not layout.fits(loads.shape[1]):
        logger.warning("a rank has more slots than there are experts: using vLLM's own policy")
        return None
    held = None if current is None else current.cpu().numpy()
    return torch.from_numpy(balancer.rebalance(loads.cpu().double().numpy(), held, layout))


def _note_each_model(state_class: Any) -> None:
    """The policy's arguments say nothing of a model's size, but `add_model` is given the model."""
    add_model = state_class.add_model

    @functools.wraps(add_model)
    def add_and_note(state: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
        result = add_model(state, model, *args, **kwargs)
        config = state.parallel_config.eplb_config
        expert = [weights[0] for weights in model.expert_weights[0]]
        facts = ModelFacts(
            sum(tensor.numel() for tensor in expert),
            sum(tensor.nbytes for tensor in expert),
            config.step_interval / config.window_size,
        )
        if hasattr(state.policy, "balancer"):
            state.policy.balancer.describe(model.num_moe_layers, model.num_logical_experts, facts)
        return result

    state_class.add_model = add_and_note
