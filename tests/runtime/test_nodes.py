"""Four processes on two nodes: what is sent across, what is logged of it, and what is planned."""

import os

import numpy as np
import pytest
import torch
from prometheus_client import CollectorRegistry

import moe_placement as mp
from moe_placement.cli import main
from moe_placement.formats.run_log import read_run_log
from support import models
from support.processes import everyone, on_ranks

SLOW_NETWORK = mp.CostModel(
    1e-8, 1e-6, exchange="exact", seconds_per_sent_token=1e-8, seconds_per_cross_node_token=1e-5
)


def as_torchrun_would(rank):
    os.environ["GROUP_RANK"] = str(rank // 2)


def keeping_to_nodes(rank, folder):
    as_torchrun_would(rank)
    model, reference = models.routed_pair()
    runtime = mp.attach(
        model, spare_slots=4, cost=SLOW_NETWORK, interval=2, stall_budget=1, log=folder / "log"
    )
    for seed in range(12):
        batch = models.batch(4000, 4 * seed + rank, hot=[0, 7])
        models.assert_same_rows(model, reference, batch)
    by_node = runtime.placement.slots.reshape(2, 2, -1)
    assert all((by_node == expert).any(2).all() for expert in (0, 7))
    runtime.detach()
    if rank == 0:
        first, *_, last = (x for x in read_run_log(folder / "log") if x["passes"])
        assert last["cross_node_bytes"] < 0.1 * first["cross_node_bytes"]
        assert sum(last["placed_seconds"]) == pytest.approx(
            sum(last["modelled_exchange_seconds"]), rel=0.4
        )


def test_hot_experts_come_to_every_node_and_their_tokens_stay_there(tmp_path):
    on_ranks(4, keeping_to_nodes, tmp_path)


def measuring(rank, folder):
    as_torchrun_would(rank)
    model, registry, crossed = models.Routed(layers=1), CollectorRegistry(), 0
    runtime = mp.attach(model, policy="fixed", interval=2, log=folder / "log", metrics=registry)
    for seed in range(4):
        rows, ids = models.batch(3000, 4 * seed + rank)
        with torch.no_grad():
            model(rows, ids)
        is_far = ids // 4 != rank // 2
        tokens = sum(
            len({int(x) // 2 for x in row[far]}) for row, far in zip(ids, is_far, strict=True)
        )
        crossed += tokens * (48 + 32) + int(is_far.sum()) * 48  # slots and weights go with a token
    cost, crossed = runtime.cost, sum(everyone(crossed))
    assert (
        cost.exchange == "exact"
        and cost.seconds_per_cross_node_token > 0 < cost.seconds_per_sent_token
    )
    runtime.detach()
    summary = runtime.summary()
    assert summary["cross_node_bytes"] == crossed
    assert 0.05 < summary["modelled_exchange_seconds"] / summary["measured_exchange_seconds"] < 20
    if rank == 0:
        assert (
            registry.get_sample_value("moe_placement_cross_node_bytes_total", {"model": "Routed"})
            == crossed
        )


def test_the_exchange_is_timed_priced_and_shown_with_its_bytes(tmp_path):
    on_ranks(4, measuring, tmp_path)
    assert main(["report", str(tmp_path / "log"), "-o", str(tmp_path / "page")]) == 0
    megabytes = np.sum([x.get("cross_node_bytes", 0) for x in read_run_log(tmp_path / "log")]) / 1e6
    assert f"{megabytes:.1f} MB of them crossed" in (tmp_path / "page").read_text()
