"""Small batches: one replica of each expert, chosen on the device, and no work for other ranks'."""

import functools
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import Qwen3MoeConfig
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts

import moe_placement as mp
from moe_placement.runtime.comm import rows
from support import device, models
from support.placements import random_placement
from support.processes import everyone, on_ranks

GPU = mp.CostModel(1e-7, 1e-5, seconds_per_replica=1.2e-5, overlap=1)


class Experts(torch.nn.Module):
    """transformers' experts, told their routing."""

    def __init__(self, implementation="grouped_mm", experts=8):
        super().__init__()
        torch.manual_seed(0)
        config = Qwen3MoeConfig(hidden_size=12, moe_intermediate_size=8, num_experts=experts)
        config._experts_implementation = implementation
        self.experts = Qwen3MoeExperts(config)
        for weight in self.parameters():
            torch.nn.init.normal_(weight, std=0.3)
        self.eval()

    def forward(self, rows, ids):
        return self.experts(rows, ids, torch.full(ids.shape, 0.5))


def computed(serve, inputs):
    """The output, and the tokens that each slot's kernel was given, on this process's ranks."""
    offsets, kernel = [], torch.nn.functional.grouped_mm

    def watched(*args, offs):
        offsets.append(offs)
        return kernel(*args, offs=offs)

    with torch.no_grad(), mock.patch("torch.nn.functional.grouped_mm", watched):
        output = serve(*inputs)
    return output, [n for each in offsets[::2] for n in np.diff(each, prepend=0).tolist()]


def decoding(rank, shared, implementation, spare):
    model, reference = Experts(implementation), Experts("eager")
    options = {"shared_batch": shared, "devices": 4 if rank is None else None, "cost": GPU}
    runtime = mp.attach(model, spare_slots=spare, policy="fixed", **options)
    gather = (lambda value: [value]) if rank is None else everyone
    for seed, tokens in enumerate([1, 3, 4, 24] * 2):
        inputs = models.batch(tokens, seed + (0 if shared else 100 * rank))
        output, counts = computed(model, inputs)
        torch.testing.assert_close(output, reference(*inputs))
        ids = torch.cat([inputs[1]] if shared else gather(inputs[1]))
        served = sorted(n for each in gather(counts) for n in each if n)
        assert served == sorted(n for n in ids.flatten().bincount().tolist() if n)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))


@pytest.mark.parametrize("implementation", ["grouped_mm", "batched_mm"])
def test_each_active_expert_is_computed_in_one_slot_and_nowhere_else(implementation):
    decoding(None, True, implementation, 8)


@pytest.mark.parametrize("shared", [False, True])
def test_so_it_is_in_both_shapes(shared):
    on_ranks(2, decoding, shared, "grouped_mm", 4)


def test_a_rank_with_one_slot_computes_only_its_own_tokens():
    model, inputs = Experts(), models.batch(6)
    mp.attach(model, devices=10, spare_slots=2, cost=GPU)
    output, counts = computed(model, inputs)
    torch.testing.assert_close(output, Experts("eager")(*inputs))
    assert sum(counts) == 12


@pytest.mark.parametrize("how", ["compiled", "captured"])
@pytest.mark.parametrize(("spare", "tokens"), [(4, 4), (12, 4), (12, 600)])
@torch.no_grad()
def test_a_graph_chooses_for_each_batch_and_follows_moves(how, spare, tokens):
    torch.compiler.reset()
    model, reference, graphs = Experts("batched_mm"), Experts("eager"), device.Graphs("eager")
    runtime = mp.attach(model, devices=4, spare_slots=spare, cost=GPU, interval=2)
    if how == "compiled":
        serve = torch.compile(model, backend=graphs)
    else:
        serve = device.capture(lambda *inputs: model(*inputs), *models.batch(tokens))
    for seed in range(6):
        models.assert_same_rows(serve, reference, models.batch(tokens, seed, hot=[seed]))
        if how == "captured":
            runtime.after_replay()
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
    assert graphs.built == (how == "compiled")


class Operations(TorchDispatchMode):
    """Counts those that launch work on a GPU, which views and bare allocations do not."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_free = func.is_view or "empty" in func.__name__ or "view" in func.__name__
        self.count += func.namespace == "aten" and not is_free
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def operations(rank, shared):
    from transformers.distributed.expert_parallel import apply_expert_parallelism

    def in_a_layer(prepare):
        counts = []
        for layers in (1, 3):
            model = models.tiny("qwen3_moe", num_hidden_layers=layers)
            model.set_experts_implementation("grouped_mm")
            prepare(model)
            model(models.prompts(length=1))
            with Operations() as seen:
                model(models.prompts(length=1))
            counts.append(seen.count)
        return (counts[1] - counts[0]) / 2

    def shard(model):
        mesh = dist.init_device_mesh("cpu", (2,))
        alone = dist.init_device_mesh("cpu", (2, 1), mesh_dim_names=("dp", "tp"))["tp"]
        plan = {
            "model." + pattern.replace("*", str(layer)): style
            for layer in range(len(model.model.layers))
            for pattern, style in model.config.base_model_ep_plan.items()
        }
        kind = "all_reduce" if shared else "all_to_all"
        apply_expert_parallelism(model, mesh, mesh if shared else alone, plan, kind)

    attach = functools.partial(mp.attach, spare_slots=2, cost=GPU, shared_batch=shared)
    assert in_a_layer(attach) - in_a_layer(shard) <= 12


@pytest.mark.parametrize("shared", [False, True])
def test_a_decode_layer_has_few_more_operations_than_transformers(shared):
    on_ranks(2, operations, shared)


def own_batches_compiled(rank):
    model, reference = models.with_reference("qwen3_moe", num_hidden_layers=3)
    mp.attach(model, spare_slots=2, cost=GPU, interval=1)
    graphs = device.Graphs("eager")
    compiled = torch.compile(model, backend=graphs)
    for topic in range(3):
        models.assert_same_logits(compiled, reference, models.prompts(rank, topic=topic))
    assert (graphs.built, graphs.runs) == (1, 3)


@pytest.mark.slow
def test_a_pass_with_own_batches_compiles_as_one_graph():
    on_ranks(2, own_batches_compiled)


@torch.no_grad()
def routing_apart_in_a_graph(rank):
    model = Experts("batched_mm")
    runtime = mp.attach(model, cost=GPU, shared_batch=True, interval=100)
    replay = device.capture(lambda *inputs: model(*inputs), *models.batch(4))
    runtime.after_replay()
    replay(*models.batch(4, seed=rank))
    with device.host_transfers() as transfers:
        runtime.after_replay()
    assert "_local_scalar_dense" not in transfers
    replay(*models.batch(4))
    with pytest.raises(RuntimeError, match="route"):
        runtime.after_replay()


def test_a_graphs_routing_is_compared_a_pass_later_so_that_the_host_never_waits():
    on_ranks(2, routing_apart_in_a_graph)


def passing_rows_on(rank):
    rows.FEW_RANKS, sends, isend = 1, [], dist.isend
    dist.isend = lambda *args: sends.append(args) or isend(*args)
    exchange = rows.RowExchange(range(5), rank)
    for turn in range(2):
        heard = exchange.exchange([rank, turn], dist.group.WORLD)
        assert heard == [[each, turn] for each in range(5)]
    assert len(sends) == 2 * 3


def test_a_roll_call_of_many_ranks_takes_logarithmically_many_messages():
    on_ranks(5, passing_rows_on)


def first_sends(rank):
    greeted, used = set(), set()
    all_to_all, batched = dist.all_to_all_single, dist.batch_isend_irecv
    dist.all_to_all_single = lambda *a, **k: greeted.add(k["group"]) or all_to_all(*a, **k)
    dist.batch_isend_irecv = lambda ops: used.add(ops[0].group in greeted) or batched(ops)
    runtime = mp.attach(models.Routed(), cost=GPU)
    runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, axis=1)))
    assert used == {True}


def test_all_ranks_are_connected_before_the_first_copy():
    on_ranks(3, first_sends)
