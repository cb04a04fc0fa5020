"""What vLLM 0.32's CPU backend lacks for EPLB, and the faults that tests ask for with FAULT.

The balancing itself is vLLM's own: its counting window, its threads and its weight transfers.
"""

import inspect
import itertools
import os

import observing
import torch


def allow_eplb():
    """vLLM's plugin hook. Its check for a GPU is a validator that cannot be replaced."""
    from vllm.config import parallel

    platform = parallel.current_platform

    class XpuWhileValidating:
        def __getattr__(self, name):
            if name == "is_xpu":
                caller = inspect.currentframe().f_back.f_code.co_name
                return lambda: caller == "_validate_parallel_config"
            return getattr(platform, name)

    parallel.current_platform = XpuWhileValidating()


def __getattr__(name):
    """`--worker-cls vllm_on_cpu.Worker` gets here, and so only workers import the model code."""
    if name != "Worker":
        raise AttributeError(name)
    from vllm.v1.worker.cpu_worker import CPUWorker

    _route_without_triton()
    _skip_experts_of_other_ranks()
    _stand_in_for_streams()
    _exchange_unequal_batches()
    _start_eplb_after_loading()
    return CPUWorker


def _route_without_triton():
    from vllm.model_executor.layers.fused_moe.router import base_router

    def route(
        topk_ids,
        expert_load_view,
        logical_to_physical_map,
        logical_replica_count,
        record_enabled,
        num_unpadded_tokens=None,
    ):
        ids = topk_ids.long()
        replica = torch.arange(len(ids)).unsqueeze(1) % logical_replica_count[ids]
        slots = logical_to_physical_map[ids, replica]
        counted = slots[:num_unpadded_tokens].flatten()
        expert_load_view.index_add_(0, counted, record_enabled.int().expand(len(counted)))
        return slots.to(topk_ids.dtype)

    base_router.eplb_map_to_physical_and_record = route


def _skip_experts_of_other_ranks():
    from vllm.model_executor.layers.fused_moe.experts.cpu_moe import CPUUnquantizedExperts

    apply = CPUUnquantizedExperts.apply

    def apply_to_own(self, **arguments):
        if arguments["expert_map"] is not None:
            own = arguments["expert_map"][arguments["topk_ids"].long()].int()
            observing.note_work(own)
            weights = arguments["topk_weights"].masked_fill(own < 0, 0)
            arguments.update(topk_ids=own.relu(), topk_weights=weights, expert_map=None)
        return apply(self, **arguments)

    CPUUnquantizedExperts.apply = apply_to_own


def _stand_in_for_streams():
    from vllm.v1.worker.cpu import shm

    torch.Stream, shm._EventPlaceholder.elapsed_time = shm._StreamPlaceholder, lambda *events: 0.0
    vars(torch.accelerator).update(
        current_stream=torch.cuda.current_stream, set_stream=shm.noop, set_device_index=shm.noop
    )


def _exchange_unequal_batches():
    """Data parallelism needs these two collectives."""
    from vllm.distributed.device_communicators.cpu_communicator import CpuCommunicator

    def all_gatherv(self, tensors, dim, sizes):
        parts = [None] * self.world_size
        torch.distributed.all_gather_object(parts, tensors, self.cpu_group)
        return [torch.cat(each) for each in zip(*parts, strict=True)]

    def reduce_scatterv(self, tensor, dim, sizes):
        summed = tensor.clone()
        torch.distributed.all_reduce(summed, group=self.cpu_group)
        return summed.split(sizes)[self.rank_in_group]

    CpuCommunicator.all_gatherv, CpuCommunicator.reduce_scatterv = all_gatherv, reduce_scatterv


def _start_eplb_after_loading():
    from vllm.distributed.eplb.eplb_state import EplbState
    from vllm.v1.worker.cpu_model_runner import CPUModelRunner

    load_model = CPUModelRunner.load_model

    def load_and_start(runner, *args, **kwargs):
        load_model(runner, *args, **kwargs)
        _inject(os.environ.get("FAULT"))
        state = runner.eplb_state = EplbState(runner.parallel_config, runner.device)
        runner._moe_model, state.device_index = runner.model, 0
        state.add_model(runner.model, runner.model_config)
        state.start_async_loop()

    CPUModelRunner.load_model = load_and_start


def _inject(fault):
    from vllm.distributed.eplb import eplb_state, policy

    observing.spoil_the_choice(fault)
    if fault == "weights stay":
        eplb_state.rearrange_expert_weights_inplace = lambda *args, **kwargs: None
    elif fault == "other settings" and torch.distributed.get_rank() == 1:
        from moe_placement._engines import EngineBalancer

        os.environ["MOE_PLACEMENT_MAX_COPIES"] = "2"
        policy.EPLB_POLICIES["default"].balancer = EngineBalancer("vllm.moe_placement")
    elif fault == "planner":
        from moe_placement import Controller

        step, calls = Controller.close_window, itertools.count()

        def fail_every_other_time(*args, **kwargs):
            if next(calls) % 2:
                raise MemoryError("injected")
            return step(*args, **kwargs)

        Controller.close_window = fail_every_other_time
