"""What the plugin uses of SGLang. It is checked at start-up, on a release that was not tested."""

from __future__ import annotations

from moe_placement._engines import Interface

_EPLB = "sglang.srt.eplb"

FOR_PLANNING = [
    Interface("sglang.srt.plugins.hook_registry:HookRegistry.register", "target hook hook_type"),
    Interface("sglang.srt.plugins.hook_registry:HookType", "AROUND"),
    Interface("sglang.srt.runtime_context:get_exec", "", is_whole=True),
    Interface("sglang.srt.runtime_context:get_parallel", "", is_whole=True),
    Interface(f"{_EPLB}.eplb_manager:EPLBManager.__init__", "model_config get_model"),
    Interface(
        f"{_EPLB}.eplb_algorithms:rebalance_experts",
        "tokens_per_expert num_physical_experts num_local_physical_experts num_groups num_nodes "
        "algorithm",
        is_whole=True,
    ),
    Interface("sglang.srt.distributed.utils:get_global_tcp_store", "", is_whole=True),
    Interface("sglang.srt.elastic_ep.elastic_ep:ElasticEPState", "active_ranks"),
    Interface(f"{_EPLB}.expert_location:get_global_expert_location_metadata", ""),
    Interface(
        f"{_EPLB}.expert_location:ExpertLocationMetadata",
        "physical_to_logical_map physical_to_logical_map_cpu",
    ),
]

FOR_CHOOSING = [
    Interface(f"{_EPLB}.expert_location:ExpertLocationMetadata", "ep_size"),
    Interface(
        f"{_EPLB}.expert_location:ExpertLocationMetadata.update", "other update_layer_ids", True
    ),
    Interface(
        f"{_EPLB}.expert_location_dispatch:ExpertLocationDispatchInfo",
        "ep_dispatch_algorithm rank_invariant partial_logical_to_rank_dispatch_physical_map "
        "partial_logical_to_all_physical_map partial_logical_to_all_physical_map_num_valid",
    ),
    Interface(f"{_EPLB}.expert_location_dispatch:topk_ids_logical_to_physical", "topk_ids info"),
    Interface(
        "sglang.srt.layers.moe.topk:_post_process_topk_ids",
        "topk_ids topk_weights topk_config router_logits layer_id num_token_non_padded "
        "expert_location_dispatch_info",
    ),
]
