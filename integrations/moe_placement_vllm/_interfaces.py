"""What the plugin uses of vLLM. It is checked at start-up, on a release that was not tested."""

from __future__ import annotations

from moe_placement._engines import Interface

_EPLB = "vllm.distributed.eplb"
_STATE = f"{_EPLB}.eplb_state"
_ROUTER = "vllm.model_executor.layers.fused_moe.router.base_router"

FOR_REPAIRING = [  # from 0.34
    Interface(
        "vllm.v1.worker.sentinel.gpu_worker_sentinel:redistribute_expert_placement",
        "physical_to_logical_map num_logical num_local_experts",
        is_whole=True,
    ),
    Interface(f"{_STATE}:EplbModelState", "last_expert_load"),
]


def for_planning(has_instances: bool) -> list[Interface]:
    """From 0.35, a policy `has_instances`."""
    policy = f"{_EPLB}.policy:DefaultEplbPolicy.rebalance_experts"
    common = [
        Interface(f"{_EPLB}.policy:EPLB_POLICIES.get", "key"),
        Interface(f"{_STATE}:get_eplb_group", ""),
        Interface(f"{_STATE}:EplbState.add_model", "model model_config"),
        Interface(f"{_STATE}:EplbState.step", ""),
        Interface(f"{_STATE}:EplbState.rearrange", "is_profile"),
        Interface(f"{_STATE}:EplbState._allreduce_list", "tensor_list", is_whole=True),
        Interface(
            f"{_STATE}:EplbState",
            "parallel_config policy model_states device expert_load_window_step "
            "expert_rearrangement_step",
        ),
        Interface(f"{_STATE}:EplbModelState", "expert_load_window physical_to_logical_map model"),
        Interface("vllm.config.parallel:EPLBConfig", "window_size step_interval"),
        _commit(has_instances, "_for_layer", "new_physical_to_logical_map layer"),
    ]
    if not has_instances:
        sizes = "num_replicas num_groups num_nodes num_ranks"
        return [*common, Interface(policy, f"weight {sizes} old_global_expert_indices", True)]
    return [
        *common,
        Interface(policy, "stats old_global_expert_indices", is_whole=True),
        Interface(
            f"{_EPLB}.policy:EplbStats",
            "global_expert_load_window num_replicas num_groups num_nodes num_gpus",
        ),
        Interface(f"{_STATE}:EplbState", "policy_process"),
        Interface(f"{_STATE}:EplbModelState", "eplb_stats"),
        Interface(
            f"{_EPLB}.async_worker:run_rebalance_experts",
            "model_state eplb_state physical_to_logical_map_cpu stream",
            is_whole=True,
        ),
    ]


def for_choosing(has_instances: bool) -> list[Interface]:
    return [
        Interface(f"{_ROUTER}:BaseRouter._apply_eplb_mapping", "topk_ids", is_whole=True),
        Interface(f"{_ROUTER}:dbo_current_ubatch_id", "", is_whole=True),
        Interface(
            f"{_STATE}:EplbLayerState",
            "logical_to_physical_map logical_replica_count num_unpadded_tokens_tensors",
        ),
        Interface(f"{_STATE}:EplbState.prepare_forward", "model_config num_unpadded_tokens"),
        _commit(has_instances, "", "new_physical_to_logical_map"),
    ]


def _commit(is_a_method: bool, suffix: str, names: str) -> Interface:
    owner, first = ("EplbModelState.", "") if is_a_method else ("", "model_state ")
    return Interface(f"{_STATE}:{owner}_commit_eplb_maps{suffix}", first + names, is_whole=True)
