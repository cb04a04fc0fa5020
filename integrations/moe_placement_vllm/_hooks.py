"""Putting our policy in vLLM's place, and correcting what the engine would tell it."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist

from moe_placement._engines import (
    EngineBalancer,
    ModelFacts,
    Release,
    Steps,
    metric_files,
    opted_in,
    sampled,
)
from moe_placement._engines.balancer import START_UP_SECONDS
from moe_placement._engines.settings import PREFIX
from moe_placement_vllm import _interfaces, _repair, _routing
from moe_placement_vllm._policy import ClassPolicy, InstancePolicy, logger, waiting_steps

_RAY_PREFIXES = "VLLM_RAY_EXTRA_ENV_VAR_PREFIXES_TO_COPY"
# The exchange of each all2all backend. Any other is taken to send a token once to a rank.
_EXCHANGES = {
    "naive": "all",
    "allgather_reducescatter": "all",
    "deepep_high_throughput": "node",
    "mori_high_throughput": "node",
    "deepep_low_latency": "choice",
    "mori_low_latency": "choice",
    "pplx": "choice",
    "nixl_ep": "choice",
    "mooncake_ep": "choice",
    "alltoall_batched": "choice",
}
_steps_since_rearranging = Counter[int]()  # by the identity of an EplbState


def install() -> None:
    if not opted_in():
        return
    has_instances = False
    with contextlib.suppress(ImportError, AttributeError, KeyError):  # the check will name it
        from vllm.distributed.eplb import policy

        has_instances = hasattr(policy, "EplbStats")
        if policy.EPLB_POLICIES["default"] in (ClassPolicy, InstancePolicy):
            return
    if not _release().allows("plan", _interfaces.for_planning(has_instances), logger):
        return
    from vllm.distributed.eplb import async_worker, eplb_state

    ClassPolicy.balancer = EngineBalancer(logger.name, "vLLM")  # which checks the settings now
    ClassPolicy.engine_default = policy.EPLB_POLICIES["default"]
    # vLLM rejects new policy names, so ours takes the default's place.
    policy.EPLB_POLICIES["default"] = InstancePolicy if has_instances else ClassPolicy
    _wrap(eplb_state.EplbState, "add_model", _add_model)
    _wrap(eplb_state.EplbState, "rearrange", _rearrange)
    _wrap(eplb_state.EplbState, "step", _step)
    committer = eplb_state.EplbModelState if has_instances else eplb_state
    _wrap(committer, "_commit_eplb_maps_for_layer", _commit_layer)
    if has_instances:
        _wrap(async_worker, "run_rebalance_experts", _plan_through_the_policy)
    metric_files.serve_from_this_process()

    # Ray's workers get only the variables that vLLM is told to pass on.
    prefixes = [each for each in os.environ.get(_RAY_PREFIXES, "").split(",") if each]
    os.environ[_RAY_PREFIXES] = ",".join(dict.fromkeys([*prefixes, PREFIX]))
    logger.info("moe_placement is active in this process; it takes effect with --enable-eplb")


def _release() -> Release:
    import vllm

    return Release("vLLM", vllm.__version__, (0, 32), (0, 35))


@functools.cache
def _install_choosing() -> bool:
    """Only in workers, because the routers' module is slow to import."""
    from vllm.distributed.eplb import eplb_state, policy

    has_instances = hasattr(policy, "EplbStats")
    if not _release().allows("choose replicas", _interfaces.for_choosing(has_instances), logger):
        return False
    from vllm.model_executor.layers.fused_moe.router.base_router import BaseRouter

    _wrap(BaseRouter, "_apply_eplb_mapping", _routing.map_with_choice)
    _wrap(eplb_state.EplbModelState if has_instances else eplb_state, "_commit_eplb_maps", _commit)
    return True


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
    facts, group = ModelFacts.of_config(model_config), eplb_state.get_eplb_group()
    try:
        facts = _facts(model, model_config, parallel)
    except (AttributeError, LookupError, TypeError) as error:
        logger.warning("moe_placement plans at rough prices: it cannot read the model (%r)", error)
    model_state = list(state.model_states.values())[-1]
    held = model_state.physical_to_logical_map.cpu().numpy()
    if is_target := len(state.model_states) == 1:  # else it is a draft model
        _start(balancer, state)
    facts = balancer.with_hardware(facts, state.device, _hosts(parallel, group))
    facts = facts._replace(ranks=len(group.ranks))
    balancer.describe(len(held), int(held.max()) + 1, facts)
    balancer.show_metrics(held, len(group.ranks))
    # A rank that joins a running server takes the others' map, and their count of steps.
    if balancer.settings.start and os.environ.get("VLLM_ELASTIC_EP_SCALE_UP_LAUNCH", "0") == "0":
        if is_target:
            balancer.start_from_plan(held, len(group.ranks), facts.layer_ids)
        # So the first step rearranges.
        state.expert_rearrangement_step = parallel.eplb_config.step_interval
    if is_target:
        balancer.say_what_it_does(facts, held, len(group.ranks))
    if balancer.settings.chooses and _install_choosing():
        chooser = balancer.new_chooser(held, len(group.ranks), state.device, lambda: facts)
        if chooser is not None:
            _ = chooser.rule  # before any pass is compiled
            _routing.hook_routers(chooser, model_state, parallel)
            if group.rank_in_group == 0:
                logger.info("moe_placement chooses the replicas for each batch")
    return result


def _start(balancer: EngineBalancer, state: Any) -> None:
    tolerates_faults = getattr(state.parallel_config, "enable_fault_tolerance", False)
    balancer.is_elastic = tolerates_faults or getattr(
        state.parallel_config, "enable_elastic_ep", False
    )
    _join(balancer, state)
    balancer.prepare()
    if isinstance(state.policy, InstancePolicy):
        state.policy.find_process = lambda: state.policy_process
    if tolerates_faults:
        _install_repair(balancer, state)


def _join(balancer: EngineBalancer, state: Any) -> None:
    """Before each rebalance too, because vLLM rebuilds its group after a resize or a fault."""
    from vllm.distributed.eplb import eplb_state

    group, epoch = eplb_state.get_eplb_group(), getattr(state, "ft_reset_epoch", 0)
    try:
        store = group.cpu_group.get_group_store()
    except (AttributeError, RuntimeError) as error:
        balancer.plan_alone(writes=group.rank_in_group == 0)
        balancer.warn_once(
            f"the ranks have no store to agree through ({error}), so each plans for itself "
            "from one window at a time. Give all the same settings and kind of processor"
        )
        return
    balancer.join(list(group.ranks), group.ranks[group.rank_in_group], store)
    assert balancer.agreement is not None
    balancer.agreement.is_void = lambda: getattr(state, "ft_reset_epoch", 0) != epoch


def _install_repair(balancer: EngineBalancer, state: Any) -> None:
    if differences := [text for each in _interfaces.FOR_REPAIRING if (text := each.difference())]:
        balancer.warn_once(f"if ranks die, any repair is vLLM's own: {'; '.join(differences)}")
        return
    from vllm.v1.worker.sentinel import gpu_worker_sentinel  # which imports it by name

    hook = functools.partial(_repair.redistribute, state)
    _wrap(gpu_worker_sentinel, "redistribute_expert_placement", hook)
    balancer.warn_once("if ranks die it plans the repair, after which vLLM stops rebalancing")


def _hosts(parallel: Any, group: Any) -> int:
    """Those of this pipeline stage; or 0 where their number may change."""
    from vllm.distributed import parallel_state

    if getattr(parallel, "enable_elastic_ep", False):
        return 0
    try:
        hosts = parallel_state.get_node_count()
    except (AssertionError, AttributeError):  # each call of the policy says, too
        return 0
    return len({rank * hosts // dist.get_world_size() for rank in group.ranks})


def _facts(model: Any, model_config: Any, parallel: Any) -> ModelFacts:
    config, expert = parallel.eplb_config, [weights[0] for weights in model.expert_weights[0]]
    passes = min(config.window_size, config.step_interval)
    facts = ModelFacts.of_config(model_config)
    names = (str(getattr(layer, "layer_name", "")) for layer in model.moe_layers)
    numbers = tuple(int(match[1]) for name in names if (match := re.search(r"\.(\d+)\.", name)))
    is_shared = _routing.senders(next(iter(model.moe_layers), None), parallel) == 1
    return facts._replace(
        expert_parameters=facts.expert_parameters or sum(tensor.numel() for tensor in expert),
        expert_bytes=sum(tensor.nbytes for tensor in expert),
        interval_per_window=config.step_interval / passes,
        passes=passes,
        # The ranks of a tensor-parallel group route the same tokens, unless they share them out.
        times_counted=1 if parallel.use_sequence_parallel_moe else parallel.tensor_parallel_size,
        name=str(model_config.model),
        layer_ids=numbers if len(set(numbers)) == model.num_moe_layers else (),
        exchange="all" if is_shared else _EXCHANGES.get(parallel.all2all_backend, "rank"),
        copies_beside_serving=bool(config.use_async),
    )


def _step(original: Callable[..., Any], state: Any, *args: Any, **kwargs: Any) -> Any:
    """In async mode an interval begins only once all layers have moved, so steps are counted."""
    _steps_since_rearranging[id(state)] += 1
    return original(state, *args, **kwargs)


def _rearrange(
    original: Callable[..., Any], state: Any, is_profile: bool = False, *args: Any, **kwargs: Any
) -> Any:
    """Empty the window once it has been read, so that no step is taken for new evidence twice."""
    if (balancer := getattr(state.policy, "balancer", None)) is None:
        return original(state, is_profile, *args, **kwargs)
    waiting_steps.clear()
    elapsed = _steps_since_rearranging.pop(id(state), 0)
    _join(balancer, state)
    if not is_profile:
        balancer.require_everyone(START_UP_SECONDS)  # a rank without us would not add its steps
    # A resize passes further arguments, and takes the last window's loads again.
    if balancer.ranks is not None and not (is_profile or any((*args, *kwargs.values()))):
        for model_state in state.model_states.values():
            steps = _steps_of(state, model_state, elapsed)
            waiting_steps.setdefault(steps.counts.shape[1:], []).append(steps)
    result = original(state, is_profile, *args, **kwargs)
    for model_state in state.model_states.values():
        model_state.expert_load_window.zero_()
    return result


def _steps_of(state: Any, model_state: Any, elapsed: int) -> Steps:
    """Every rank calls this. The window is a ring, so steps are matched from the latest back."""
    window, held = model_state.expert_load_window, model_state.physical_to_logical_map
    parallel, experts = state.parallel_config, int(held.max()) + 1
    recorded = min(len(window), elapsed or parallel.eplb_config.step_interval)
    rows = (state.expert_load_window_step - 1 - sampled(recorded)) % len(window)
    by_slot = window[torch.from_numpy(rows).to(window.device)]
    counts = by_slot.new_zeros((len(rows), len(held), experts))
    counts.scatter_add_(2, held.long().clamp(min=0).expand_as(by_slot), by_slot)  # -1 is empty
    summed = state._allreduce_list([counts.flatten(0, 1)])[0].view_as(counts).cpu().long().numpy()
    chooser, balancer = _routing.choosers.get(id(model_state)), state.policy.balancer
    senders = _routing.senders(next(iter(model_state.model.moe_layers)), parallel)
    steps: Steps = balancer.steps(summed, recorded / len(rows), senders, chooser)
    return steps._replace(elapsed=elapsed)


def _commit(
    original: Callable[..., Any], model_state: Any, new_physical_to_logical_map: torch.Tensor
) -> Any:
    if chooser := _routing.choosers.get(id(model_state)):
        held = new_physical_to_logical_map.cpu().numpy()
        chooser.follow(range(len(held)), held)
    return original(model_state, new_physical_to_logical_map)


def _commit_layer(
    original: Callable[..., Any],
    model_state: Any,
    new_physical_to_logical_map: torch.Tensor,
    layer: int,
) -> Any:
    """The window counts by slot and is read through the newest map, so counts follow their expert.

    Only async mode comes here: it goes on serving and counting while the layers move.
    """
    window = model_state.expert_load_window[:, layer]
    old = model_state.physical_to_logical_map[layer]
    new = new_physical_to_logical_map.to(old.device, non_blocking=True)
    if new.shape == old.shape:
        a_slot_of_the_same_expert = (old[:, None] == new).int().argmax(1)
        window.copy_(torch.zeros_like(window).index_add_(1, a_slot_of_the_same_expert, window))
    if chooser := _routing.choosers.get(id(model_state)):
        chooser.follow([layer], new_physical_to_logical_map.cpu().numpy()[None])
    return original(model_state, new_physical_to_logical_map, layer)


def _plan_through_the_policy(
    original: Callable[..., Any], model_state: Any, state: Any, current: torch.Tensor, stream: Any
) -> Any:
    """vLLM 0.35's planning process cannot reach the other ranks. The policy can, and asks it."""
    if isinstance(state.policy, InstancePolicy):
        state = SimpleNamespace(policy=state.policy, policy_process=None)
    return original(model_state, state, current, stream)
