"""SGLang's own manager and weight transfers in elastic mode, as a rank dies and comes back.

From 1.0 it also scales down. The server's configuration, its recorder and the disk are stand-ins.
"""

import os
from types import SimpleNamespace
from unittest import mock

import resizing
import sglang
import torch
import torch.distributed as dist
from resizing import EXPERTS, LAYERS, WIDTH
from sglang.srt import plugins, runtime_context
from sglang.srt.elastic_ep import elastic_ep
from sglang.srt.eplb import eplb_manager, expert_location, expert_location_updater
from sglang.srt.eplb.expert_location_updater import ExpertLocationUpdater

os.environ.update(MOE_PLACEMENT="1", MOE_PLACEMENT_SECONDS_PER_TOKEN="1e-6")
dist.init_process_group("gloo")
rank, name = dist.get_rank(), f"SGLang {sglang.__version__}"
runtime_context.get_resources().tcp_store = dist.group.WORLD.get_group_store()
plugins.load_plugins()

moe = SimpleNamespace(
    ep_num_redundant_experts=4 * WIDTH - EXPERTS,
    eplb_algorithm="elasticity_aware",
    ep_dispatch_algorithm="dynamic",
    ep_join_mode=None,
    is_ep_offset_joiner=False,
    moe_a2a_backend="nixl",
    elastic_ep_backend="mooncake",
    eplb_rebalance_num_iterations=2,
    expert_distribution_recorder_buffer_size=2,
    eplb_rebalance_layers_per_chunk=None,
    eplb_min_rebalancing_utilization_threshold=1.0,
)
parallel = SimpleNamespace(ep_size=4, tp_size=4, moe_dp_size=1, nnodes=1, tp_rank=rank)
vars(parallel).update(elastic_ep_initial_size=4, max_ep_size=4, ep_join_rank_offset=0)
for module in (runtime_context, expert_location, eplb_manager, elastic_ep):
    module.get_exec, module.get_parallel = (lambda: SimpleNamespace(moe=moe)), lambda: parallel
expert_location.get_device = lambda: SimpleNamespace(device="cpu")
expert_location._prefer_same_node_experts = lambda: False
eplb_manager.get_model = mock.MagicMock()
expert_location_updater.assert_weight_cache_inactive = lambda activity: None
shape = expert_location.ModelConfigForExpertLocation(LAYERS, EXPERTS)
expert_location.ModelConfigForExpertLocation.from_model_config = lambda config: shape
sizes = SimpleNamespace(hidden_size=2048, moe_intermediate_size=1408)
config = SimpleNamespace(hf_text_config=sizes, model_path="model")
torch.get_device_module, torch.cpu.empty_cache = (lambda device=None: torch.cpu), lambda: None
recorder = mock.MagicMock()
eplb_manager.get_global_expert_distribution_recorder = lambda: recorder

metadata = expert_location.ExpertLocationMetadata.init_trivial(config, rank)
expert_location.set_global_expert_location_metadata(metadata)
weights = resizing.weights_for(metadata.physical_to_logical_map)


def held():
    return metadata.physical_to_logical_map.clone()


def load_from_disk(*args, weight_name_filter=None):
    """Only the experts that SGLang names, or else all."""
    right, mine = resizing.weights_for(held()), held()[:, rank * WIDTH :][:, :WIDTH]
    for layer, experts in (weight_name_filter or dict.fromkeys(range(LAYERS), mine)).items():
        is_named = torch.isin(mine[layer], torch.as_tensor(experts))
        weights[layer][0][is_named] = right[layer][0][is_named]
    return True, ""


def record(loads):
    ring = torch.stack([loads, 0 * loads]).int()
    recorder.dump_record.return_value = {
        "logical_count": ring,
        "average_utilization_rate_over_window": None,
    }
    return ring


model = SimpleNamespace(
    routed_experts_weights_of_layer=dict(enumerate(weights)), generate_weight_name_filter=dict
)
with mock.patch(
    "sglang.srt.layers.moe.utils.is_moe_input_scattered_across_dp_ranks", lambda: True, create=True
):
    manager = eplb_manager.EPLBManager(
        model_config=config,
        get_model=lambda: model,
        get_expert_location_updater=ExpertLocationUpdater,
        get_expert_backup_client=lambda: None,
        get_weight_updater=lambda: SimpleNamespace(update_weights_from_disk=load_from_disk),
    )
state = elastic_ep.ElasticEPStateManager._build_state(ep_size=4, device=torch.device("cpu"))
elastic_ep.ElasticEPStateManager._instance, state.effective_ep_size = state, 4
groups = {tuple(each): dist.new_group(each) for each in ([0, 2, 3], [0, 1, 2], [0, 1, 2, 3])}


def check(what, before, alive):
    resizing.check(f"{name}, {what}", before, held(), weights, alive, groups[tuple(alive)])


for step in range(3):
    record(resizing.loads(step))
    list(manager.rebalance())

# No loads are recorded from here on, so only what the plugin has learned can level the ranks.
before, nothing = held(), record(0 * resizing.loads(0))
if rank != 1:
    state.active_ranks[1] = 0
    assert elastic_ep.maybe_rebalance_after_rank_fault(eplb_manager=manager)
    replicas = metadata.logical_to_all_physical_map
    assert not ((replicas >= WIDTH) & (replicas < 2 * WIDTH)).any(), "tokens go to the dead rank"
    check("dead", before, [0, 2, 3])

dist.broadcast(before := held(), 0)  # it comes back, with the others' map
state.reset()
if rank == 1:
    metadata.update(type(metadata).init_by_mapping(config, before, rank), list(range(LAYERS)))
    load_from_disk()
list(manager.rebalance())
check("back", before, [0, 1, 2, 3])

if hasattr(manager, "reshuffle_for_scale") and rank < 3:  # where only rank 0 plans
    from sglang.srt.elastic_ep import expert_map_repair

    expert_map_repair.get_context = mock.MagicMock()
    parallel.ep_size = state.effective_ep_size = 3
    state.deactivate_ranks([3])
    expert_map_repair.shrink_expert_metadata(
        model_config=config,
        from_ep_size=4,
        effective_size=3,
        moe_ep_rank=rank,
        reload_relabelled=lambda experts: load_from_disk(weight_name_filter=experts),
    )
    before = held()
    assert manager.reshuffle_for_scale(3, nothing)
    check("down", before, [0, 1, 2])
dist.barrier()
dist.destroy_process_group()
