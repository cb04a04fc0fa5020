"""When a window closes, who does its bookkeeping, and what the first copies are priced at."""

import threading
import time

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.records.recorder import Recorder
from moe_placement.runtime.rebalance import stats
from moe_placement.runtime.weights.mover import Mover
from support import models
from support.processes import everyone, on_ranks


def window_lengths(folder, tokens, seconds_per_token, rank=None, **options):
    model, cost = models.Routed(), mp.CostModel(seconds_per_token, 1e-3)
    devices = 2 if rank is None else None
    runtime = mp.attach(model, devices=devices, cost=cost, log=folder / "log", **options)
    for _ in range(32):
        model(*models.batch(tokens))
    runtime.detach()
    return {record["passes"] for record in read_run_log(folder / "log")} if not rank else None


@pytest.mark.parametrize(
    ("tokens", "seconds_per_token", "interval", "passes"),
    [
        (256, 1e-3, None, 1),  # 64 for each expert
        (64, 1e-3, None, 4),
        (4, 1.0, None, 16),  # too few tokens to tell the loads
        (256, 1.3e-5, None, 8),  # too little work to repay a plan sooner
        (256, 1e-3, 16, 16),
    ],
)
def test_the_default_window_closes_once_it_has_seen_enough(
    tokens, seconds_per_token, interval, passes, tmp_path
):
    assert window_lengths(tmp_path, tokens, seconds_per_token, interval=interval) == {passes}


def unequal_batches(rank, folder):
    assert window_lengths(folder, [8, 120][rank], 1e-3, rank) in (None, {2})


def test_ranks_with_batches_of_their_own_close_it_together(tmp_path):
    on_ranks(2, unequal_batches, tmp_path)


def test_a_restored_run_closes_it_at_the_same_pass(tmp_path):
    first, second = models.routed_pair()
    runtime = mp.attach(first, devices=2, cost=mp.CostModel(1e-3, 1e-3))
    for _ in range(3):
        first(*models.batch(64))
    runtime.save(tmp_path / "state")
    restored = mp.attach(second, state=tmp_path / "state")
    for _ in range(2):
        second(*models.batch(64))
    assert restored.summary()["windows"] == 2


def test_a_change_of_topic_is_answered_within_three_large_passes():
    peaks = []
    for interval in (None, 16):
        model, cost = models.Routed(), mp.CostModel(1e-4, 1e-4)
        runtime = mp.attach(model, devices=4, spare_slots=4, cost=cost, interval=interval)
        for step, hot in enumerate([[0, 1]] * 20 + [[6, 7]] * 3):
            inputs = models.batch(1000, step, hot=hot)
            model(*inputs)
        counts = [np.bincount(inputs[1].ravel(), minlength=8)] * 2
        peaks.append(runtime.placement.rank_loads(counts).max())
    assert peaks[0] < 0.75 * peaks[1]


def pricing(rank):
    threads, seconds_of_each = set(), stats.seconds_of_each

    def noting(routes, *rest):
        threads.update(threading.current_thread().name for _ in routes)
        return seconds_of_each(routes, *rest)

    stats.seconds_of_each = noting
    model = models.Routed()
    runtime = mp.attach(model, spare_slots=2, interval=4, cost=models.COST)
    for step in range(14):
        model(*models.batch(50, step + rank, hot=[0]))
    runtime.detach()
    assert threads == ({"moe-stats"} if rank == 0 else set())
    first, second = everyone(runtime.summary())
    for name in ("placed_seconds", "unmoved_seconds", "measured_seconds"):
        assert first[name] == second[name] > 0


def test_one_rank_prices_the_passes_on_another_thread_and_all_learn_the_result():
    on_ranks(2, pricing)


@torch.no_grad()
def test_a_large_layer_is_priced_on_a_sample_that_misses_no_kind_of_pass(monkeypatch):
    priced, price = [], stats.seconds_of_each
    monkeypatch.setattr(stats, "seconds_of_each", lambda *a: priced.append(len(a[1])) or price(*a))
    model = models.Routed(layers=1, experts=256)
    runtime = mp.attach(model, devices=2, spare_slots=2, interval=16, cost=models.COST)
    for step in range(32):
        model(*models.batch(2000 if step % 16 == 5 else 100, step, experts=256))
    summary = runtime.summary()
    assert max(priced) == 4
    assert summary["placed_seconds"] == pytest.approx(summary["modelled_seconds"], rel=0.03)


def test_serving_and_the_summary_go_on_while_the_disk_hangs(monkeypatch):
    release, write = threading.Event(), Recorder.write
    monkeypatch.setattr(Recorder, "write", lambda *a, **k: release.wait() and write(*a, **k))
    model = models.Routed()
    monkeypatch.setattr(models.rebalancer, "_PLAN_PATIENCE", 0)
    runtime = mp.attach(model, devices=2, interval=2, cost=models.COST)
    for _ in range(9):
        model(*models.batch(10))
    during = runtime.summary()
    release.set()
    runtime.detach()
    assert (during["passes"], during["windows"], during["tokens"]) == (9, 5, 9 * 40)
    assert during == runtime.summary()


def test_with_measured_prices_no_pass_waits_for_the_planner(monkeypatch):
    monkeypatch.setattr(models.rebalancer, "_PLAN_PATIENCE_IF_MEASURED", 0)
    has_served = threading.Event()
    answers = []
    policy = type(
        "Slow", (), {"plan": lambda _, w: answers.append(has_served.wait(20)) or w.placement}
    )
    model = models.Routed()
    runtime = mp.attach(model, devices=["cpu"] * 2, interval=1, policy=policy())
    for _ in range(4):
        model(*models.batch(10))
    has_served.set()
    runtime._rebalancer._planner.wait(20)
    assert answers[0]


def test_the_first_price_of_a_copy_includes_writing_it_to_its_slot(monkeypatch):
    write = Mover._write_slots
    monkeypatch.setattr(Mover, "_write_slots", lambda *args: time.sleep(0.04) or write(*args))
    model, reference = models.routed_pair()
    runtime = mp.attach(model, devices=4, spare_slots=4)
    assert runtime.cost.seconds_per_copy > 0.015  # a swap is two
    models.assert_same_rows(model, reference, models.batch(50))
