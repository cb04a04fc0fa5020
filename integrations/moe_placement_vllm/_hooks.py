"""Putting our policy in vLLM's place, and correcting what the engine would tell it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from moe_placement._engines import (
    EngineBalancer,
    ModelFacts,
    expert_parameters,
    opted_in,
    require_version,
)
from moe_placement._engines.settings import PREFIX
from moe_placement_vllm._policy import ClassPolicy, InstancePolicy, logger

_RAY_PREFIXES = "VLLM_RAY_EXTRA_ENV_VAR_PREFIXES_TO_COPY"


def install() -> None:
    if not opted_in():
        return
    import vllm

    require_version("vLLM", vllm.__version__, (0, 32), (0, 35))
    from vllm.distributed.eplb import async_worker, eplb_state, policy

    if policy.EPLB_POLICIES["default"] in (ClassPolicy, InstancePolicy):
        return
    ClassPolicy.balancer = EngineBalancer(logger.name, "vLLM")  # which checks the settings now
    ClassPolicy.engine_default = policy.EPLB_POLICIES["default"]
    # vLLM rejects new policy names, so ours takes the default's place.
    has_instances = hasattr(policy, "EplbStats")
    policy.EPLB_POLICIES["default"] = InstancePolicy if has_instances else ClassPolicy
    _wrap(eplb_state.EplbState, "add_model", _add_model)
    _wrap(eplb_state.EplbState, "rearrange", _rearrange)
    committer = eplb_state.EplbModelState if has_instances else eplb_state
    _wrap(committer, "_commit_eplb_maps_for_layer", _commit_layer)
    if has_instances:
        _wrap(async_worker, "run_rebalance_experts", _plan_in_a_process)

    # Ray's workers get only the variables that vLLM is told to pass on.
    prefixes = [each for each in os.environ.get(_RAY_PREFIXES, "").split(",") if each]
    os.environ[_RAY_PREFIXES] = ",".join(dict.fromkeys([*prefixes, PREFIX]))
    logger.info("moe_placement is active in this process; it takes effect with --enable-eplb")


def _wrap(owner: Any, name: str, hook: Callable[..., Any]) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return hook(original, *args, **kwargs)

    setattr(owner, name, wrapped)


def _add_model(
    original: Callable[..., Any],
    state: Any,
    model: Any,
    model_config: Any,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Start-up, on every rank. The policy's own arguments say nothing of the model or the ranks."""
    from vllm.distributed.eplb import eplb_state

    result = original(state, model, model_config, *args, **kwargs)
    parallel, balancer = state.parallel_config, getattr(state.policy, "balancer", None)
    if balancer is None:
        logger.warning("moe_placement is unused, because --eplb-config names another policy")
        return result
    facts, group = _facts(model, model_config, parallel), eplb_state.get_eplb_group()
    if not parallel.enable_elastic_ep:
        facts = facts._replace(stage_ranks=tuple(group.ranks), world_size=dist.get_world_size())
    balancer.describe(model.num_moe_layers, model.num_logical_experts, facts)
    if len(state.model_states) > 1:  # a draft model
        return result

    if parallel.enable_elastic_ep or getattr(parallel, "enable_fault_tolerance", False):
        balancer.plan_alone(writes=group.rank_in_group == 0)
        logger.warning(
            "with --enable-elastic-ep or --enable-fault-tolerance, each rank runs moe_placement "
            "for itself and nothing is compared: give all the same settings and kind of processor"
        )
    else:
        balancer.join(group.ranks, group.cpu_group)
    balancer.prepare()
    if group.rank_in_group == 0:
        role = "on trial beside vLLM's policy" if balancer.settings.trial else "planning"
        logger.info("moe_placement is %s for %d ranks", role, len(group.ranks))
    return result


def _facts(model: Any, model_config: Any, parallel: Any) -> ModelFacts:
    config, expert = parallel.eplb_config, [weights[0] for weights in model.expert_weights[0]]
    passes = min(config.window_size, config.step_interval)
    names = (str(getattr(layer, "layer_name", "")) for layer in model.moe_layers)
    numbers = tuple(int(match[1]) for name in names if (match := re.search(r"\.(\d+)\.", name)))
    return ModelFacts(
        expert_parameters(model_config) or sum(tensor.numel() for tensor in expert),
        sum(tensor.nbytes for tensor in expert),
        config.step_interval / passes,
        passes,
        # The ranks of a tensor-parallel group route the same tokens, unless they share them out.
        times_counted=1 if parallel.use_sequence_parallel_moe else parallel.tensor_parallel_size,
        name=str(model_config.model),
        layer_ids=numbers if len(set(numbers)) == model.num_moe_layers else (),
    )


def _rearrange(original: Callable[..., Any], state: Any, *args: Any, **kwargs: Any) -> Any:
    """Empty the window once it has been read, so that no step is taken for new evidence twice."""
    result = original(state, *args, **kwargs)
    if hasattr(state.policy, "balancer"):
        for model_state in state.model_states.values():
            model_state.expert_load_window.zero_()
    return result


def _commit_layer(
    original: Callable[..., Any],
    model_state: Any,
    new_physical_to_logical_map: torch.Tensor,
    layer: int,
) -> Any:
    """The window counts by slot and is read through the newest map, so counts follow their expert.

    Only async mode comes here: it goes on serving and counting while the layers move.
    """
    window, old = (
        model_state.expert_load_window[:, layer],
        model_state.physical_to_logical_map[layer],
    )
    new = new_physical_to_logical_map.to(old.device, non_blocking=True)
    if new.shape == old.shape:
        a_slot_of_the_same_expert = (old[:, None] == new).int().argmax(1)
        window.copy_(torch.zeros_like(window).index_add_(1, a_slot_of_the_same_expert, window))
    return original(model_state, new_physical_to_logical_map, layer)


def _plan_in_a_process(
    original: Callable[..., Any], model_state: Any, state: Any, current: torch.Tensor, stream: Any
) -> torch.Tensor:
    """vLLM 0.35's planning process cannot reach the other ranks, so its thread does that here."""
    balancer = getattr(state.policy, "balancer", None)
    if state.policy_process is None or balancer is None or balancer.ranks is None:
        return original(model_state, state, current, stream)
    balancer.require_everyone(0)
    try:
        answer = original(model_state, state, current, stream)
    except Exception:
        logger.exception("the planning process failed; serving goes on with the map as it is")
        answer = current
    return torch.from_numpy(balancer.ranks.share(answer.numpy(), "cpu"))
