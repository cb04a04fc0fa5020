"""vLLM's own `rearrange` and repair, as its four ranks become three, then four, and one dies.

The model and the group coordinators are stand-ins, around vLLM's stateless gloo groups.
"""

import os
import socket
from types import SimpleNamespace
from unittest import mock

import resizing
import torch
import torch.distributed as dist
import vllm
from resizing import EXPERTS, LAYERS, WIDTH
from vllm import plugins
from vllm.config.parallel import EPLBConfig
from vllm.distributed import parallel_state
from vllm.distributed.eplb import async_worker, eplb_state, policy
from vllm.distributed.eplb.eplb_communicator import TorchDistNcclEplbCommunicator
from vllm.distributed.utils import stateless_init_torch_distributed_process_group

from moe_placement_vllm import _interfaces

os.environ.update(MOE_PLACEMENT="1", MOE_PLACEMENT_SECONDS_PER_TOKEN="1e-6")
dist.init_process_group("gloo")
del os.environ["TORCHELASTIC_USE_AGENT_STORE"]  # or nobody would host a stateless group's store
plugins.load_general_plugins()
rank, name, has_instances = (
    dist.get_rank(),
    f"vLLM {vllm.__version__}",
    hasattr(policy, "EplbStats"),
)
current = SimpleNamespace()  # vLLM's groups, which it replaces at each change


def regroup(alive):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = [probe.getsockname()[1]]
    dist.broadcast_object_list(port)
    device_group = dist.new_group(alive)
    if rank in alive:
        index = alive.index(rank)
        cpu_group = stateless_init_torch_distributed_process_group(
            "127.0.0.1", port[0], index, len(alive), "gloo"
        )
        vars(current).update(ranks=alive, rank_in_group=index, world_size=len(alive))
        vars(current).update(cpu_group=cpu_group, device_group=device_group, tcp_store_group=None)


for module in (eplb_state, parallel_state):
    module.get_ep_group = module.get_eplb_group = module.get_dp_group = lambda: current
eplb_state.StatelessGroupCoordinator = SimpleNamespace
eplb_state.get_node_count = eplb_state._node_count_with_rank_mapping = lambda *args: 1
eplb_state.create_eplb_communicator = lambda *args, **kwargs: mock.MagicMock(
    owned_expert_buffer=None
)
eplb_state.hash_config_cached, eplb_state.copy_rows = (lambda config: "model"), mock.MagicMock()
torch.Event = torch.cuda.Event = lambda **kwargs: mock.MagicMock(elapsed_time=lambda end: 0.0)


def start(weights):
    """A worker's state and its model's."""
    model = mock.MagicMock(
        num_moe_layers=LAYERS,
        num_routed_experts=EXPERTS,
        num_logical_experts=EXPERTS,
        num_redundant_experts=4 * WIDTH - EXPERTS,
        num_physical_experts=4 * WIDTH,
        num_local_physical_experts=WIDTH,
        num_expert_groups=1,
        expert_weights=weights,
        moe_layers=[SimpleNamespace(eplb_state=eplb_state.EplbLayerState()) for _ in weights],
    )
    config = EPLBConfig(use_async=False, communicator="torch_gloo", window_size=2, step_interval=2)
    parallel = mock.MagicMock(eplb_config=config, num_ubatches=0, use_sequence_parallel_moe=True)
    parallel.configure_mock(enable_elastic_ep=True, enable_fault_tolerance=True)
    parallel.configure_mock(tensor_parallel_size=1, data_parallel_size=4, elastic_ep_max_dp_size=4)
    state = eplb_state.EplbState(parallel, torch.device("cpu"))
    state.add_model(model, model_config)
    if has_instances:  # as in async mode, where only that process learns
        from vllm.distributed.eplb.policy_process import EplbPolicyProcess

        state.policy_process = EplbPolicyProcess(state.policy) if rank == 0 else None
    return state, next(iter(state.model_states.values()))


def held():
    return model_state.physical_to_logical_map.clone()


def rearrange(**arguments):
    model_state.communicator = TorchDistNcclEplbCommunicator(current.device_group)
    state.rearrange(**arguments)


def serve_and_rearrange(step):
    replicas = model_state.logical_replica_count
    by_slot = (resizing.loads(step) // replicas).gather(1, held())
    model_state.expert_load_window[:] = by_slot // current.world_size
    rearrange()


def resize(ranks):
    state.reconfigure_physical_expert_slots(model_config, ranks * WIDTH)
    model_state.model.num_physical_experts = ranks * WIDTH


def forget_the_last_loads():
    """So that only what the plugin has learned can level the ranks."""
    model_state.last_expert_load = torch.ones_like(model_state.last_expert_load)


regroup([0, 1, 2, 3])
model_config, first = mock.MagicMock(model="model"), torch.arange(4 * WIDTH) % EXPERTS
weights = resizing.weights_for(first.expand(LAYERS, -1))
state, model_state = start(weights)
for step in range(3):
    serve_and_rearrange(step)

before = held()
forget_the_last_loads()
rearrange(rank_mapping={0: 0, 1: 1, 2: 2, 3: -1}, use_last_expert_load=True)
regroup([0, 1, 2])
if rank < 3:
    resize(3)
    resizing.check(f"{name}, down", before, held(), weights, [0, 1, 2], current.device_group)
    serve_and_rearrange(3)
    resize(4)

regroup([0, 1, 2, 3])
dist.broadcast(before := model_state.physical_to_logical_map_buffer.clone(), 0)
if rank == 3:  # a new worker
    state, model_state = start(weights)
    state.update_mapping(model_config, before)
forget_the_last_loads()
rearrange(use_last_expert_load=True)
resizing.check(f"{name}, up", before, held(), weights, [0, 1, 2, 3], current.device_group)

if hasattr(state, "ft_reset_epoch"):  # from 0.34
    from vllm.v1.worker.sentinel import gpu_worker_sentinel as sentinel

    assert not any(each.difference() for each in _interfaces.FOR_REPAIRING)
    # A fault, after which two threads skip their call. One of them leads.
    sizes = resizing.loads(4), 4 * WIDTH, 1, 1, 4
    stats = (policy if has_instances else eplb_state).EplbStats(*sizes)
    state.ft_reset_epoch += 1
    if rank % 2:
        async_worker.run_rebalance_experts(SimpleNamespace(eplb_stats=stats), state, held(), None)
    regroup([0, 1, 2, 3])
    before = held()
    serve_and_rearrange(5)
    resizing.check(f"{name}, retry", before, held(), weights, [0, 1, 2, 3], current.device_group)

    def reload_from_disk(model, config, pairs, slots):
        for layer in {layer for layer, _ in pairs}:
            weights[layer][0].copy_(resizing.weights_for(slots)[layer][0])

    alone, before = dist.new_subgroups(1)[0], held()
    regroup([0, 2, 3])
    parallel_state.get_tp_group = lambda: SimpleNamespace(cpu_group=alone)
    sentinel.get_ep_group = lambda: SimpleNamespace(world_size=4)
    sentinel.reload_experts_from_disk = reload_from_disk
    if rank != 1:
        forget_the_last_loads()
        worker = mock.MagicMock(_eplb_model_state=lambda: model_state)
        (kind,) = (x for x in vars(sentinel).values() if hasattr(x, "_redistribute_experts"))
        kind._redistribute_experts(worker, {1})
        assert (held()[:, WIDTH : 2 * WIDTH] == -1).all()
        resizing.check(f"{name}, dead", before, held(), weights, [0, 2, 3], current.device_group)
dist.barrier()
dist.destroy_process_group()
