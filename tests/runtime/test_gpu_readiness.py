"""What a CPU can check of the parts that exist for GPUs."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist

import moe_placement as mp
from moe_placement.runtime.comm import opening
from moe_placement.runtime.comm.process_world import require_a_gpu_each
from moe_placement.runtime.dispatch.terms import sum_by_row
from moe_placement.runtime.model.discovery import find_layers
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.rebalance import calibration
from moe_placement.runtime.weights import probe
from moe_placement.runtime.weights.rank_experts import RankExperts
from moe_placement.timing import fit
from support import models
from support.placements import random_placement
from support.processes import on_ranks


def without_a_default_device(rank, shared):
    model, reference = models.with_reference()
    ids, long = models.prompts(), models.prompts(length=100)
    # Any tensor that the runtime makes without naming a device now lands on the wrong one.
    with torch.device("meta"):
        options = {"shared_batch": shared, "devices": 3 if rank is None else None}
        runtime = mp.attach(model, spare_slots=2, interval=2, verify=True, split="level", **options)
        for seed in range(3):
            models.assert_same_generation(model, reference, ids)
            runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
            models.assert_same_logits(model, reference, long, atol=1e-4)
        runtime.detach()
    assert runtime.summary()["measured_seconds"] > 0
    models.assert_same_weights(model, reference)


def test_no_tensor_is_left_to_the_default_device():
    without_a_default_device(None, False)
    for shared in (False, True):
        on_ranks(2, without_a_default_device, shared)


def test_a_pass_stays_on_the_device_of_its_model():
    """Meta tensors have no values to read, and refuse to be mixed with the host's."""
    model = models.tiny()
    model.set_experts_implementation("batched_mm")
    experts = model.model.layers[0].mlp.experts
    runtime = mp.attach(experts, devices=["meta", "meta"], spare_slots=2, cost=models.COST)
    ids = torch.zeros(5, 2, dtype=torch.int64, device="meta")
    with torch.no_grad():
        output = experts(torch.empty(5, 32, device="meta"), ids, ids.float())
    assert (output.shape, output.device.type) == ((5, 32), "meta")
    assert runtime.placement.num_ranks == 2


def test_sums_by_row_equal_index_add():
    terms, rows = torch.randn(50, 6), torch.randint(8, (50,))
    expected = torch.zeros(10, 6).index_add_(0, rows, terms)
    torch.testing.assert_close(sum_by_row(terms, rows, 10), expected)


def test_calibration_outgrows_the_time_that_launching_kernels_takes(monkeypatch):
    launch, per_token = 4e-4, 1e-7

    def simulated(shard, row_format, replicas, each):
        return max(launch, per_token * replicas * each)

    monkeypatch.setattr(calibration, "_time_batch", simulated)
    samples = calibration.time_experts(SimpleNamespace(size=8), None)
    fitted = fit.CostFit(1, samples, mp.CostModel(1, 1)).cost().seconds_per_token
    assert 0.7 < fitted / per_token < 1.1


def test_rows_take_the_models_dtype_not_that_of_the_scales():
    model = models.Routed(layers=1)
    model.embedding = torch.nn.Embedding(4, 12, dtype=torch.bfloat16)
    experts = model.layers[0]
    experts.weight = torch.nn.Parameter(experts.weight.to(torch.float8_e4m3fn), False)
    (layer,) = find_layers(model, None)
    storage = ExpertStorage.copy_of(layer.expert_tensors(), [0, 1], torch.device("cpu"))
    assert probe.find_row_format(layer, RankExperts(layer, storage), model) == (12, torch.bfloat16)


def test_deepgemm_is_refused_on_several_devices_of_one_process():
    model = models.tiny()
    model.config._experts_implementation_internal = "deepgemm"
    with pytest.raises(ValueError, match="wrong outputs on more than one device"):
        mp.attach(model, devices=["cpu", "meta"])


def test_a_model_spread_over_devices_keeps_them_all():
    spread = [torch.device("cuda", index) for index in (0, 0, 1, 2)]
    world = opening.open_world(torch.nn.Module(), spread, None, None, 1)
    assert list(world.devices.values()) == spread[1:]


def test_two_ranks_on_one_gpu_are_named():
    with pytest.raises(ValueError, match=r"ranks 0 and 2 are on the same GPU.*LOCAL_RANK"):
        require_a_gpu_each(["a", "b", "a"])


def test_a_meta_model_in_an_nccl_group_takes_the_gpu_of_its_local_rank(monkeypatch):
    chosen = []
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(opening, "ProcessWorld", lambda group, device, timeout: device)
    default = SimpleNamespace(bound_device_id=None)
    for owner, name, answer in (
        (dist, "is_initialized", True),
        (dist, "get_backend_config", "cuda:nccl"),  # `get_backend` may say "undefined"
        (torch.cuda, "is_available", True),
        (dist.distributed_c10d, "_get_default_group", default),
        (torch.cuda, "device_count", 8),
        (torch.cuda, "current_device", 0),
    ):
        monkeypatch.setattr(owner, name, lambda *args, answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    device = opening.open_world(torch.nn.Module(), [torch.device("meta")], None, None, 1)
    assert chosen == [device] == [torch.device("cuda", 3)]


def groups(rank):
    default, new_group, bound = dist.group.WORLD, dist.new_group, []
    default.bound_device_id = torch.device("cpu", 0)
    dist.new_group = lambda *a, **k: bound.append(default.bound_device_id) or new_group(*a, **k)
    model, reference = models.routed_pair()
    time.sleep(4 * rank)  # as if loading took longer here than `timeout`
    for _ in range(2):
        runtime = mp.attach(model, cost=models.COST, timeout=2)
        models.assert_same_rows(model, reference, models.batch(9, rank))
        runtime.detach()
    assert set(bound) == {None}  # or PyTorch would split the default communicator
    assert default.bound_device_id == torch.device("cpu", 0)
    assert len(dist.distributed_c10d._world.pg_names) == 1


def test_groups_wait_for_slow_loaders_split_nothing_and_are_destroyed():
    on_ranks(2, groups)
