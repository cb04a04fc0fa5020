"""Everything that needs GPUs. `make test-gpu` runs it."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import moe_placement as mp
from moe_placement.routing.device import fused_choice
from moe_placement.routing.device.candidate_tables import SharedTables
from moe_placement.timing import hardware
from support import models
from support.placements import random_placement
from support.processes import everyone, on_ranks


def gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


def has_grouped_kernel():
    return torch.cuda.get_device_capability()[0] in (9, 10)


def top_8_pair(dtype, implementation=None):
    # One layer in bfloat16, since in a second one rounding could change the routing itself.
    layers = 2 if dtype == torch.float32 else 1
    options = {"num_experts": 32, "num_experts_per_tok": 8, "num_hidden_layers": layers}
    pair = [model.cuda() for model in models.with_reference("qwen3_moe", dtype, **options)]
    for model in pair if implementation else ():
        model.set_experts_implementation(implementation)
    return pair


def moves(runtime, count=3):
    for seed in range(count):
        yield seed
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))


@torch.no_grad()
def serve_across_moves(dtype, seed, **options):
    model, reference = top_8_pair(dtype)
    runtime = mp.attach(model, spare_slots=2, interval=2, verify=True, **options)
    for _ in moves(runtime):
        for length in (1, 7, 700):  # inline, small, and levelled
            ids = models.prompts(seed, length=length).cuda()
            models.assert_same_logits(model, reference, ids, 0.05 if dtype.itemsize < 4 else 1e-3)
    runtime.detach()
    assert runtime.summary()["measured_seconds"] > 0
    assert runtime.summary()["errors"] == 0
    models.assert_same_weights(model, reference)


@gpus(1)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_gpus_of_one_process(dtype):
    second = f"cuda:{min(1, torch.cuda.device_count() - 1)}"
    serve_across_moves(dtype, 0, devices=["cuda:0", second], split="level")


@torch.no_grad()
def exact_outputs(rank, shared):
    model, reference = top_8_pair(torch.bfloat16, "grouped_mm")
    runtime = mp.attach(model, spare_slots=2, shared_batch=shared)
    for _ in moves(runtime):
        for length in (1, 1, 7, 700):
            ids = models.prompts(0 if shared else rank, length=length).cuda()
            assert torch.equal(model(ids).logits, reference(ids).logits)


@gpus(2)
@pytest.mark.parametrize("shared", [False, True])
def test_outputs_are_exact_in_bfloat16(shared):
    on_ranks(2, exact_outputs, shared, backend="nccl")


@gpus(1)
@pytest.mark.parametrize("shape", [(16, 4, 5), (256, 8, 33), (256, 32, 10), (256, 320, 1)])
def test_the_triton_kernel_passes_its_own_check(shape, caplog):
    shared = SharedTables(*shape, torch.device("cuda", 0))
    assert fused_choice.fastest_choosers(shared) is not fused_choice.IN_PYTORCH, caplog.text


@torch.no_grad()
def decoding(rank, implementation, shared):
    """What `grouped_mm` is given shows that no expert is read twice, nor on another rank."""
    model, reference = top_8_pair(torch.bfloat16, implementation)
    options = {"devices": ["cuda:0"] * 4} if rank is None else {"shared_batch": shared}
    cost = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, 10)
    runtime, ids = mp.attach(model, spare_slots=8, cost=cost, **options), models.prompts(length=1)
    routed, kernel = [], torch.nn.functional.grouped_mm
    model.model.layers[0].mlp.gate.register_forward_hook(lambda *args: routed.append(args[2][2]))
    for _ in moves(runtime):
        models.assert_same_logits(model, reference, ids.cuda(), 0.05)
        with mock.patch("torch.nn.functional.grouped_mm", side_effect=kernel) as watched:
            model(ids.cuda())
        offsets = [call.kwargs["offs"].cpu() for call in watched.call_args_list[::2]]
        active = sum(np.count_nonzero(np.diff(each, prepend=0)) for each in offsets)
        assert (active if rank is None else sum(everyone(active))) == len(routed[-1].unique())
    runtime.detach()


@gpus(1)
@pytest.mark.parametrize("implementation", ["grouped_mm", None])
def test_decode_reads_each_active_expert_once(implementation):
    if implementation is None and not has_grouped_kernel():
        pytest.skip("PyTorch has no grouped kernel for this GPU")
    decoding(None, implementation, True)


@gpus(2)
@pytest.mark.parametrize("shared", [False, True])
def test_so_decode_does_under_nccl(shared):
    on_ranks(2, decoding, "grouped_mm", shared, backend="nccl")


def with_nccl(rank, dtype, shared):
    serve_across_moves(dtype, 0 if shared else rank, shared_batch=shared)


@gpus(2)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, False), (torch.bfloat16, True)])
def test_nccl(dtype, shared, bound):
    on_ranks(2, with_nccl, dtype, shared, backend="nccl", device_id=bound)


def placing_inside_passes(rank, shared):
    model, reference = top_8_pair(torch.float32)
    runtime = mp.attach(
        model, spare_slots=2, shared_batch=shared, cost=models.COST, load_first=True
    )
    for topic in range(4):
        ids = models.prompts(0 if shared else rank, length=200, topic=topic).cuda()
        models.assert_same_logits(model, reference, ids, 1e-3)
    runtime.detach()
    assert runtime.summary()["load_first_copies"] > 0 == runtime.summary()["errors"]


@gpus(2)
@pytest.mark.parametrize("shared", [False, True])
def test_load_first_under_nccl(shared):
    on_ranks(2, placing_inside_passes, shared, backend="nccl")


def lone_subgroup(rank):
    group = dist.new_group([0])
    if rank == 0:
        model, reference = top_8_pair(torch.float32)
        mp.attach(model, group=group)
        models.assert_same_logits(model, reference, models.prompts().cuda(), 1e-3)
    dist.barrier()


@gpus(2)
def test_a_subgroup_attaches_alone_after_init_with_device_id():
    on_ranks(2, lone_subgroup, backend="nccl", device_id=True)


@gpus(1)
@pytest.mark.parametrize("entry", ["watch", "attach"])
@torch.no_grad()
def test_a_layer_never_waits_for_the_host(entry):
    model, _ = top_8_pair(torch.bfloat16, "grouped_mm" if has_grouped_kernel() else "batched_mm")
    options = {"devices": ["cuda:0"] * 2, "spare_slots": 2} if entry == "attach" else {}
    getattr(mp, entry)(model, **options)
    block = model.model.layers[0].mlp
    block.register_forward_pre_hook(lambda *_: torch.cuda.set_sync_debug_mode("error"))
    block.register_forward_hook(
        lambda *_: torch.cuda.set_sync_debug_mode("default"), always_call=True
    )
    assert model(models.prompts().cuda()).logits.isfinite().all()


@torch.no_grad()
def repeatable(rank):
    model, _ = top_8_pair(torch.bfloat16)
    mp.attach(model, policy="fixed")
    ids = models.prompts(rank, length=700).cuda()
    first = model(ids).logits
    assert all(torch.equal(model(ids).logits, first) for _ in range(10))


@gpus(2)
def test_outputs_are_the_same_in_every_run():
    on_ranks(2, repeatable, backend="nccl")


def compiled_generation(rank, entry):
    model, reference = top_8_pair(torch.float32, "batched_mm")
    handle = mp.watch(model) if entry == "watch" else attach_shared(model, rank)
    ids = models.prompts().cuda()
    options = {"max_new_tokens": 8, "attention_mask": torch.ones_like(ids)}
    for _ in range(3) if entry == "watch" else moves(handle):
        ours = model.generate(ids, cache_implementation="static", **options)
        assert torch.equal(ours, reference.generate(ids, **options))
    counted = handle.counts.sum() if entry == "watch" else handle.summary()["tokens"]
    assert counted == 3 * 2 * 8 * 3 * (7 + 7)
    counters = torch._dynamo.utils.counters
    assert counters["stats"]["unique_graphs"] in (1, 2, 3)
    assert counters["inductor"]["cudagraph_skips"] == 0
    end_while_graphs_live(handle, rank)


def end_while_graphs_live(handle, rank):
    handle.detach()
    if rank is not None:
        torch.distributed.destroy_process_group()


def attach_shared(model, rank):
    devices = ["cuda:0"] * 2 if rank is None else None
    return mp.attach(model, devices=devices, spare_slots=2, interval=2, shared_batch=True)


@gpus(1)
@pytest.mark.timeout(900)
@pytest.mark.parametrize("entry", ["watch", "attach"])
def test_generate_compiles_and_keeps_its_cuda_graphs(entry):
    torch.compiler.reset()
    torch._dynamo.utils.counters.clear()
    compiled_generation(None, entry)


@gpus(2)
@pytest.mark.timeout(900)
def test_so_it_does_under_nccl():
    on_ranks(2, compiled_generation, "attach", backend="nccl", device_id=True, seconds=800)


@torch.no_grad()
def captured(rank, dtype=torch.float32):
    model, reference = top_8_pair(dtype, "batched_mm" if dtype == torch.float32 else "grouped_mm")
    runtime, graph = attach_shared(model, rank), torch.cuda.CUDAGraph()
    ids = models.prompts(length=1).cuda()
    inputs = ids, torch.ones(3, 1, 1, 1, dtype=torch.bool).cuda(), torch.zeros_like(ids)
    with runtime.paused():
        model(*inputs, use_cache=False)
    with torch.cuda.graph(graph):
        logits = model(*inputs, use_cache=False).logits
    for seed in moves(runtime):
        ids.copy_(models.prompts(seed, length=1))
        runtime.before_replay()
        graph.replay()
        runtime.after_replay()
        slack = 0.05 if dtype.itemsize < 4 else 1e-3
        torch.testing.assert_close(logits, reference(*inputs).logits, atol=slack, rtol=0)
    assert runtime.summary()["tokens"] == 3 * len(model.model.layers) * 8 * 3
    end_while_graphs_live(runtime, rank)


@gpus(1)
def test_a_captured_graph_is_counted_and_follows_moves():
    captured(None)
    if has_grouped_kernel():
        captured(None, torch.bfloat16)


@gpus(2)
def test_so_is_one_that_holds_nccl_calls():
    on_ranks(2, captured, backend="nccl", device_id=True)


@gpus(1)
@pytest.mark.parametrize("flags", [[], ["--watch"]])
def test_the_cuda_graph_example(flags):
    example = Path(__file__).parents[2] / "examples" / "cuda_graph.py"
    output = subprocess.check_output([sys.executable, example, *flags], text=True)
    assert "64 of 64 replays" in output
