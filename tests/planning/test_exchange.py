"""The time of dispatch and combine: against each token's own rows, and what is planned for it."""

import ctypes
import dataclasses
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement._support.nodes import count_nodes, node_name
from moe_placement.offline.batches import Batches
from moe_placement.offline.replay import replay
from moe_placement.routing.nearby import nearby_parts, nearest_parts
from moe_placement.routing.rule import Split, SplitRule
from moe_placement.timing import hardware
from moe_placement.timing.exchange import Router, added_rows, reach_of_nodes
from moe_placement.timing.fit import CostFit
from moe_placement.timing.model import COLUMNS, EXCHANGE, FAR_ROWS, ROWS, TimeModel, with_rows

H200 = hardware.GPUS["h200"]


def on_h200s(exchange, ranks, width):
    cost = H200.cost(hardware.DEEPSEEK_V3, width)
    return H200.with_exchange(cost, hardware.DEEPSEEK_V3, exchange, ranks, max(ranks // 8, 1))


def in_groups(rng, popularity, tokens, groups=8, chosen=4, top_k=8):
    scores = (np.log(popularity) + rng.gumbel(size=(tokens, len(popularity)))).reshape(
        tokens, groups, -1
    )
    of_group = np.sort(scores)[..., -2:].sum(-1)
    scores[of_group < np.sort(of_group)[:, -chosen, None]] = -np.inf
    return np.argsort(-scores.reshape(tokens, -1))[:, :top_k]


@pytest.mark.parametrize("exchange", ["choice", "rank", "exact", "node", "all"])
@pytest.mark.parametrize("is_scattered", [False, True])
@pytest.mark.parametrize("nodes", [2, 8])
def test_rows_are_those_that_each_token_would_take(exchange, is_scattered, nodes):
    rng, ranks = np.random.default_rng(0), 4 * nodes
    slots = (rng.permutation(256) if is_scattered else np.arange(256)).reshape(ranks, -1)
    ids = in_groups(rng, rng.lognormal(0, 0.5, 256), 200 * ranks)
    rank_of, rows = slots.ravel().argsort() // slots.shape[1], np.zeros((2, ranks, ranks))
    for index, places in enumerate(rank_of[ids]):
        sender = index % ranks
        each, once = np.bincount(places, minlength=ranks), np.isin(np.arange(ranks), places)
        rows[:, sender] += {"choice": each, "exact": (each + once) / 2, "all": 1 / ranks}.get(
            exchange, once
        )
        if exchange == "node":
            rows[1, sender] += np.isin(np.arange(ranks), places // 4 * 4 + sender % 4) - 1.0 * once
    rows[1] *= np.arange(ranks)[:, None] // 4 != np.arange(ranks) // 4
    expected = np.maximum(rows.sum(1), rows.sum(2)).max(1) * (ranks if exchange == "all" else 1)

    model = TimeModel(mp.CostModel(1, 1, exchange=exchange), ranks, nodes, Router(8, 8, 4))
    work = model.expected_work(np.bincount(ids.ravel(), minlength=256)[slots], slots, 1)
    assert work[:, [ROWS, FAR_ROWS]].max(0) == pytest.approx(expected, rel=0.08)


def test_phases_add_and_only_the_longer_link_counts():
    prices = {
        "seconds_per_exchange": 5,
        "seconds_per_sent_token": 2,
        "seconds_per_cross_node_token": 3,
    }
    model = TimeModel(mp.CostModel(1, 1, exchange="choice", rank_speeds=[0.5, 1], **prices), 2, 2)
    flows = np.array([[[6], [4]], [[1], [0]]])  # from each node to each rank's one slot
    assert model.seconds(model.work(flows, np.array([[0], [1]]))).tolist() == [14, 5 + 2 * 10]
    flows = np.array([[[0], [9]], [[1], [0]]])
    assert model.seconds(model.work(flows, np.array([[0], [1]]))).tolist() == [9, 5 + 3 * 9]


def test_a_cost_model_without_an_exchange_has_none():
    model = TimeModel(mp.CostModel(1, 1), 2, 2)
    assert model.seconds(
        model.expected_work(np.array([[5], [3]]), np.array([[0], [1]]), 1)
    ).tolist() == [5, 0]
    for options in ({"seconds_per_sent_token": 1}, {"exchange": "ring"}):
        with pytest.raises(ValueError, match="exchange must be one of"):
            mp.CostModel(1, 1, **options)


@pytest.mark.parametrize(
    ("exchange", "ranks", "tokens", "measured"),
    [("choice", 32, 128, 406), ("node", 32, 4096, 5494), ("node", 8, 4096, 1464)],
)
def test_h200s_take_what_nvidia_measured(exchange, ranks, tokens, measured):
    model = TimeModel(on_h200s(exchange, ranks, 1), ranks, ranks // 8, Router(8))
    slots = np.arange(ranks)[:, None]
    seconds = model.seconds(model.expected_work(np.full(slots.shape, 8 * tokens), slots, 1))
    assert 1e6 * seconds[EXCHANGE] == pytest.approx(measured, rel=0.04)


@pytest.mark.parametrize(
    ("name", "memory", "flops"),
    [
        ("NVIDIA A100-SXM4-80GB", 2.039, 312),
        ("NVIDIA H100 PCIe", 2.0, 756),
        ("NVIDIA H20", 4.0, 148),
        ("NVIDIA B200", 8, 2250),
        ("AMD Instinct MI300X", 5.3, 1307),
        ("NVIDIA L40S", 0.864, 362),
    ],
)
def test_a_gpu_reaches_a_likely_share_of_its_peaks(name, memory, flops):
    cost = hardware.gpu_called(name).cost(hardware.ExpertSize(10**8, 2 * 10**8), 1)
    assert 0.7 < 2e8 / cost.seconds_per_replica / memory / 1e12 < 1
    assert 0.4 < 2e8 / cost.seconds_per_token / flops / 1e12 < 0.7


def test_a_format_is_faster_only_where_the_gpu_computes_in_it():
    def speeds(gpu):
        costs = [
            hardware.GPUS[gpu].cost(hardware.ExpertSize(1600, 200 * bits), 1)
            for bits in (16, 8, 4.5)
        ]
        return [round(costs[0].seconds_per_token / each.seconds_per_token) for each in costs]

    assert [speeds(gpu) for gpu in ("a100", "h200", "b200")] == [[1, 1, 1], [1, 2, 1], [1, 2, 4]]


def test_the_fit_finds_both_links():
    rng, truth = np.random.default_rng(0), on_h200s("choice", 32, 9)
    rows = rng.integers(1, 2000, 200) * 1.0
    work = with_rows(np.zeros((200, COLUMNS)), rows, rows * rng.random(200) ** 3)
    seconds = TimeModel(truth, 1).usual_seconds(work)[:, EXCHANGE] * rng.lognormal(0, 0.03, 200)
    rough = np.array([[8, 0, 1e-4], [1000, 0, 4e-4], [1000, 1000, 3e-4]])
    fit = CostFit(
        1, np.array([[1, 1, 1.0], [9, 1, 2]]), mp.CostModel(1, 1, exchange="choice"), rough
    )
    for _ in range(5):
        fit.add_exchanges(work, seconds)
    for name in ("seconds_per_exchange", "seconds_per_sent_token", "seconds_per_cross_node_token"):
        assert getattr(fit.cost(), name) == pytest.approx(getattr(truth, name), rel=0.15)


def test_a_node_sends_to_its_own_replicas_if_it_has_any():
    slots = np.array([0, 0, 1, 0, 2, 3])  # on three nodes of two ranks
    assert (6 * nearby_parts(slots, 3))[:, slots == 0].tolist() == [[3, 3, 0], [0, 0, 6], [2, 2, 2]]
    slots = np.array([0, 1, 0, 2, 0, 3, 4, 5])  # on two nodes of four; rank 1 and 3 use rank 0's
    assert (4 * nearest_parts(slots, 2, 8))[:, slots == 0].tolist() == [[3, 1, 0], [0, 0, 4]]


@pytest.mark.parametrize(("far", "expected"), [(0.45e-6, Split.HOT_NEARBY), (1e-8, Split.LEVELLED)])
def test_tokens_keep_to_their_node_only_where_the_network_takes_the_time(far, expected):
    cost = dataclasses.replace(on_h200s("choice", 32, 9), seconds_per_cross_node_token=far)
    rule = SplitRule("auto", TimeModel(cost, 32, 4), 9, 256)
    assert rule.split_for(4096, 8 * 4096, senders=32) is expected


def test_the_hottest_experts_get_a_replica_on_every_node_and_that_beats_eplb():
    loads = np.random.default_rng(0).lognormal(0, 1, (1, 1, 128))
    start = mp.Placement.contiguous(1, 128, 32, 32)
    cost = dataclasses.replace(on_h200s("choice", 32, 5), seconds_per_copy=1e-6)
    ours, eplb = (
        mp.Controller(start, cost, name, ranks_per_node=8) for name in ("guarded", "periodic")
    )
    batches = Batches([32 * 128], loads, None, 8, 0)
    seconds = [
        replay(batches, *each).latency_seconds[12:].sum()
        for each in ((ours, "auto"), (eplb, "even"))
    ]
    assert seconds[0] < 0.9 * seconds[1]
    for expert in np.argsort(-loads.ravel())[:3]:
        assert (ours.placement.slots.reshape(4, -1) == expert).any(1).all()


@pytest.mark.parametrize(("exchange", "stay_together"), [("node", True), ("choice", False)])
def test_groups_stay_inside_nodes_only_where_a_token_is_sent_once_to_a_node(
    exchange, stay_together
):
    rng = np.random.default_rng(0)
    start = mp.Placement.contiguous(1, 256, 64)
    router = Router(8, 8, 4)
    popularity = rng.lognormal(0, 0.7, (8, 32))
    loads = 1e7 * (popularity / popularity.sum(1, keepdims=True)).reshape(1, 256)
    controller = mp.Controller(start, on_h200s(exchange, 64, 4), ranks_per_node=8)
    controller.router = router
    for _ in range(8):
        slots = controller.step(loads, passes=100).slots
    assert (reach_of_nodes(router, 8, slots, loads[0, slots]).sum() < 4.1) == stay_together


def test_an_expert_adds_the_rows_of_tokens_that_would_not_go_there_anyway():
    ids, slots = np.array([[0, 1], [0, 1], [0, 2], [2, 3]]), np.array([[0, 2], [1, 3]])
    added = added_rows("rank", Router(2), 1, slots, np.ones(4) / 4, ids)
    assert (ids.size * added).round(6).tolist() == [[2, 0, 1, 0], [1, 2, 1, 1]]


def test_a_shared_expert_stays_on_every_rank():
    start = mp.Placement([[[2 * rank, 2 * rank + 1, 8] for rank in range(4)]])
    for shared, expected in ((1, True), (0, False)):
        controller = mp.Controller(start, mp.CostModel(1, 1))
        controller.router = Router(3, shared=shared)
        for _ in range(6):
            placement = controller.step([[9000, 9000, 10, 10, 10, 10, 10, 10, 9030]])
        assert (placement.replica_counts()[0, 8] == 4) == expected


@pytest.mark.parametrize(("names", "count"), [("aaaa", 1), ("aabb", 2), ("aaab", 0), ("abab", 0)])
def test_nodes_are_equal_runs_of_ranks(names, count):
    assert count_nodes(names) == count


def test_an_nvlink_domain_is_one_node_whatever_torchrun_says(monkeypatch):
    class Fabric(ctypes.Structure):
        _fields_ = (
            ("clusterUuid", ctypes.c_char * 16),
            ("cliqueId", ctypes.c_uint),
            ("state", ctypes.c_ubyte),
        )

    def tell(handle, reference):
        ctypes.memmove(reference, cluster, 16)
        reference._obj.cliqueId, reference._obj.state = 7, 3

    nvml = SimpleNamespace(
        nvmlInit=lambda: None,
        nvmlDeviceGetHandleByUUID=lambda uuid: uuid,
        c_nvmlGpuFabricInfoV_t=Fabric,
        nvmlDeviceGetGpuFabricInfoV=tell,
        NVML_GPU_FABRIC_UUID_LEN=16,
        NVML_GPU_FABRIC_STATE_COMPLETED=3,
    )
    monkeypatch.setitem(sys.modules, "pynvml", nvml)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=1))
    monkeypatch.setenv("GROUP_RANK", "5")
    cluster = bytes(range(16))
    assert node_name(torch.device("cuda"), 0) == f"{cluster.hex()}/7"
    cluster = bytes(16)  # a host's own NVSwitch
    assert node_name(torch.device("cuda"), 0) == "5"


def test_ranks_that_share_a_link_wait_for_the_mean_of_what_crosses():
    flows = np.zeros((2, 4, 1))
    flows[0, 2], flows[1, 0] = 10, 2  # node 0 sends to one rank of node 1, which sends few back
    far_rows = {}
    for is_shared in (False, True):
        cost = mp.CostModel(1, 1, exchange="choice", shared_network=is_shared)
        far_rows[is_shared] = TimeModel(cost, 4, 2).work(flows, np.arange(4)[:, None])[:, FAR_ROWS]
    assert far_rows[False].tolist() == [5, 5, 10, 1]
    assert far_rows[True].tolist() == [5, 5, 5, 5]
