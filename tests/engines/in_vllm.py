"""The plugin inside a real vLLM: its loading, its maps and its weight moving, on two gloo ranks."""

import contextlib
import os
from types import SimpleNamespace
from unittest import mock

import checks
import torch
import torch.distributed as dist
import vllm
from vllm import plugins
from vllm.config.parallel import EPLBConfig
from vllm.distributed.eplb import async_worker, eplb_state, policy
from vllm.distributed.eplb.eplb_communicator import TorchDistNcclEplbCommunicator
from vllm.distributed.eplb.rebalance_execute import rearrange_expert_weights_inplace
from vllm.model_executor.layers.fused_moe.router.base_router import BaseRouter

from moe_placement._engines import Steps
from moe_placement_vllm import _interfaces, _policy

dist.init_process_group("gloo")
plugins.load_general_plugins()
assert policy.EPLB_POLICIES["default"] is policy.DefaultEplbPolicy, "active without the opt-in"
# By their size alone, experts as small as these would never be worth a copy.
os.environ.update(MOE_PLACEMENT="1", MOE_PLACEMENT_SECONDS_PER_TOKEN="1e-7")
os.environ.update(MOE_PLACEMENT_CHOOSE_REPLICAS="1", MOE_PLACEMENT_SECONDS_PER_REPLICA="1e-5")
has_instances = hasattr(policy, "EplbStats")
for each in _interfaces.for_planning(has_instances) + _interfaces.for_choosing(has_instances):
    assert each.difference() is None, each.difference()
for _ in range(2):
    plugins.plugins_loaded = False
    plugins.load_general_plugins()
assert policy.EPLB_POLICIES["default"].__module__.startswith("moe_placement_vllm")

# vLLM's own EplbState takes the model. The model and the GPU communicator are stand-ins.
spare = checks.SLOTS - checks.EXPERTS
first = eplb_state.EplbState.build_initial_global_physical_to_logical_map(checks.EXPERTS, spare)
weights = checks.weights_for(torch.tensor([first] * checks.LAYERS))
model = mock.MagicMock(
    num_moe_layers=checks.LAYERS,
    num_routed_experts=checks.EXPERTS,
    num_logical_experts=checks.EXPERTS,
    num_redundant_experts=spare,
    num_physical_experts=checks.SLOTS,
    num_expert_groups=1,
    expert_weights=weights,
    moe_layers=[SimpleNamespace(eplb_state=eplb_state.EplbLayerState()) for _ in weights],
)
config = EPLBConfig(use_async=False, communicator="torch_gloo")
parallel = mock.MagicMock(eplb_config=config, enable_elastic_ep=False, num_ubatches=0)
parallel.configure_mock(enable_fault_tolerance=False, use_sequence_parallel_moe=True)
parallel.configure_mock(
    tensor_parallel_size=1, data_parallel_size=1, prefill_context_parallel_size=1
)
state = eplb_state.EplbState(parallel, torch.device("cpu"))
with contextlib.ExitStack() as stand_ins:
    for name in ("get_eplb_group", "create_eplb_communicator", "hash_config_cached", "copy_rows"):
        stand_ins.enter_context(mock.patch.object(eplb_state, name, create=True))
    group = mock.MagicMock(ranks=[0, 1], rank_in_group=dist.get_rank(), cpu_group=dist.group.WORLD)
    eplb_state.get_eplb_group.return_value = group
    state.add_model(model, mock.MagicMock())
assert state.policy.balancer._facts[checks.LAYERS, checks.EXPERTS][:5] == (8, 32, 3.0, 1000, 1)
dist.barrier()  # where a server sums its loads

if hasattr(policy, "EplbStats"):
    from vllm.distributed.eplb.policy_process import EplbPolicyProcess

    state.policy_process = EplbPolicyProcess(state.policy)

    def rebalance(loads, current):
        model_state = mock.MagicMock(eplb_stats=policy.EplbStats(loads, checks.SLOTS, 1, 1, 2))
        return async_worker.run_rebalance_experts(model_state, state, current, None)
else:

    def rebalance(loads, current):
        return state.policy.rebalance_experts(loads, checks.SLOTS, 1, 1, 2, current)


model_state = next(iter(state.model_states.values()))


def check_choice(new):
    """vLLM commits `new`, a layer and then the rest, and its router is handed a table to match."""
    owner = type(model_state) if has_instances else eplb_state
    for commit, layers in (
        (lambda: owner._commit_eplb_maps_for_layer(model_state, new[0], layer=0), [0]),
        (lambda: owner._commit_eplb_maps(model_state, new_physical_to_logical_map=new), [0, 1, 2]),
    ):
        commit()
        for layer in layers:
            router = SimpleNamespace(eplb_state=model.moe_layers[layer].eplb_state)
            tables = model_state.logical_to_physical_map, model_state.logical_replica_count
            router.eplb_state.set_layer_state(layer, model_state.expert_load_pass, *tables)
            with mock.patch(f"{BaseRouter.__module__}.eplb_map_to_physical_and_record") as mapping:
                BaseRouter._apply_eplb_mapping(router, torch.tensor([[4, 5], [10, 5]]))
            table = mapping.call_args.kwargs["logical_to_physical_map"]
            assert new[layer, table].tolist() == [[expert] for expert in range(checks.EXPERTS)]


maps = [model_state.physical_to_logical_map.clone()]
assert torch.equal(rebalance(0 * checks.loads(0), maps[0]), maps[0])
buffers = [torch.empty_like(tensor) for tensor in weights[0]]
communicator = TorchDistNcclEplbCommunicator(dist.group.WORLD)
for step in range(12):
    steps = Steps(checks.loads(step).numpy()[None], 1.0)
    _policy.waiting_steps[checks.LAYERS, checks.EXPERTS] = [steps]
    new = rebalance(checks.loads(step), maps[-1])
    assert _policy.waiting_steps[checks.LAYERS, checks.EXPERTS] == []
    check_choice(new)
    by_expert, counts = eplb_state.compute_logical_maps(new, checks.EXPERTS)
    assert counts.min() >= 1
    assert (new.gather(1, by_expert[..., 0]) == torch.arange(checks.EXPERTS)).all()
    rearrange_expert_weights_inplace(
        maps[-1], new, weights, buffers, dist.group.WORLD, communicator
    )
    checks.check(new, weights)
    maps.append(new)
checks.check_run(maps, f"vLLM {vllm.__version__}")
if hasattr(policy, "EplbStats"):  # a planning process that has died leaves the map as it is
    state.policy_process.close()
    assert torch.equal(rebalance(checks.loads(0), maps[-1]), maps[-1])
dist.destroy_process_group()
