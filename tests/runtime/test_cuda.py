"""The parts that need GPUs, and what can be checked of them without any."""

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.runtime.model.discovery import find_layers
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.ranks.timing import Stopwatch
from moe_placement.runtime.routing.own_batches import _pack, _unpack
from moe_placement.runtime.routing.tally import add_counts
from moe_placement.runtime.weights.rank_experts import RankExperts
from support import models
from support.placements import random_placement
from support.processes import on_ranks


def gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


def serve_across_moves(model, reference, ids, **options):
    runtime = mp.attach(model, spare_slots=2, interval=2, verify=True, **options)
    for seed in range(3):
        models.assert_same_generation(model, reference, ids)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
        models.assert_same_logits(model, reference, ids, atol=1e-4)
    runtime.detach()
    assert runtime.summary()["measured_seconds"] > 0
    models.assert_same_weights(model, reference)


def without_a_default_device(rank, shared):
    pair, ids = models.with_reference(), models.prompts()
    # Any tensor that the runtime makes without naming a device now lands on the wrong one.
    with torch.device("meta"):
        serve_across_moves(*pair, ids, shared_batch=shared, devices=3 if rank is None else None)


def test_no_tensor_is_left_to_the_default_device():
    without_a_default_device(None, False)
    for shared in (False, True):
        on_ranks(2, without_a_default_device, shared)


def test_work_stays_on_the_device_of_its_inputs():
    model, meta = models.tiny(), torch.device("meta")
    model.set_experts_implementation("batched_mm")
    layer = find_layers(model, None)[0]
    shard = RankExperts(layer, ExpertStorage.copy_of(layer.expert_tensors(), [3, 1], meta))
    rows, weights = torch.empty(5, 32, device=meta), torch.empty(5, 2, device=meta)
    packed = _pack(rows, weights, torch.arange(3, device=meta), np.zeros((3, 2), np.int64))
    output = shard.compute(*_unpack(packed, 32, weights.dtype), [4, 1])
    assert (output.shape, output.device) == ((3, 32), meta)


@gpus(1)
def test_the_tally_makes_no_host_sync_on_a_gpu():
    counts, ids = torch.zeros(9, dtype=torch.int64).cuda(), models.batch(6)[1].cuda()
    mask = torch.ones(2, 3, dtype=torch.int64).cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        stopwatch = Stopwatch(ids.device)
        add_counts(counts, ids, mask)
        stopwatch.stop()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert counts.sum() == 12
    assert stopwatch.seconds() > 0


@gpus(2)
def test_several_gpus_in_one_process():
    pair = (model.cuda() for model in models.with_reference())
    serve_across_moves(*pair, models.prompts().cuda(), devices=["cuda:0", "cuda:1"])


def with_nccl(rank, shared):
    pair = (model.cuda() for model in models.with_reference())
    serve_across_moves(*pair, models.prompts(0 if shared else rank).cuda(), shared_batch=shared)


@gpus(2)
@pytest.mark.parametrize("shared", [False, True])
def test_nccl(shared):
    on_ranks(2, with_nccl, shared, backend="nccl")
