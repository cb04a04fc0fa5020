"""A rank that turns slow while serving. Time is that of a clock which only the experts move."""

import dataclasses
import logging
import os
import subprocess
import sys
import time

import numpy as np
import prometheus_client
import pytest

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.offline.report.history import read_history
from moe_placement.offline.report.verdict import verdict
from moe_placement.runtime.device.cpu_timing import CpuStopwatch
from support import models
from support.processes import everyone, on_ranks

SLOW = [1, 1, 0.5, 1]


@pytest.fixture
def model(monkeypatch):
    models.Clockwork.time_stopwatches(monkeypatch)
    return models.Clockwork(experts=16)


def seconds_per_pass(model, runtime, passes, tokens):
    before = runtime.summary()["measured_seconds"]
    for step in range(passes):
        model(*models.batch(tokens, step, experts=16))
    return (runtime.summary()["measured_seconds"] - before) / passes


def test_a_slow_rank_is_relieved_named_once_and_given_its_work_back(model, tmp_path, caplog):
    caplog.set_level(logging.INFO, "moe_placement")
    registry, log = prometheus_client.CollectorRegistry(), tmp_path / "log"
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=4, log=log, metrics=registry)
    for speeds in ([1] * 4, SLOW, [1] * 4):
        runtime.simulate_speeds(speeds)
        seconds_per_pass(model, runtime, 40, 400)
        ideal = 2 * 800 * 1e-4 / sum(speeds)
        assert seconds_per_pass(model, runtime, 8, 400) < 1.05 * ideal
        is_slow, labels = speeds is SLOW, {"model": "Clockwork", "rank": "2"}
        assert runtime.summary()["slow_ranks"] == [2] * is_slow
        assert runtime.status().state == ("degraded" if is_slow else "serving")
        assert ("rank 2 is slow" in str(runtime.status().reason)) == is_slow
        speed = registry.get_sample_value("moe_placement_rank_speed", labels)
        assert speed == pytest.approx(speeds[2], rel=0.1)
        models.assert_same_rows(model, models.Routed(experts=16), models.batch(400, experts=16))
    runtime.detach()
    assert caplog.text.count("is slow") == caplog.text.count("rank 2 has recovered") == 1
    named = sum(record.get("slow_ranks") == [2] for record in read_run_log(log))
    assert 9 <= named <= 14
    assert f"Rank 2 was slow in {named} of 37 windows" in verdict(read_history(log))


@pytest.mark.parametrize("tokens", [3, 400])
def test_the_split_shifts_without_a_copy_in_decode_too(model, tokens):
    runtime = mp.attach(model, devices=4, spare_slots=16, interval=8, policy="fixed")
    runtime.simulate_speeds([1, 1, 1 / 3, 1])
    unaware = seconds_per_pass(model, runtime, 16, tokens)
    seconds_per_pass(model, runtime, 40, tokens)
    assert seconds_per_pass(model, runtime, 16, tokens) < 0.8 * unaware
    assert runtime.summary()["copies"] == 0


def test_one_long_pause_changes_nothing(model):
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=4)
    seconds_per_pass(model, runtime, 48, 400)
    runtime.simulate_speeds([1, 0.001, 1, 1])
    for passes in (6, 24):
        for _ in range(passes):
            model(*models.batch(400, experts=16))
            assert runtime.cost.rank_speeds is None
        runtime.simulate_speeds([1] * 4)


def test_given_prices_keep_a_run_repeatable_and_given_speeds_are_no_alarm(model, caplog):
    cost, placements = mp.CostModel(1e-4, 1e-3, rank_speeds=SLOW), []
    for speeds in ([1] * 4, [0.1, 1, 1, 1]):
        runtime = mp.attach(model, devices=4, interval=4, cost=cost)
        runtime.simulate_speeds(speeds)
        for step in range(32):
            model(*models.batch(400, step, hot=[8, 9, 10, 11], experts=16))
        assert (runtime.cost, runtime.status().state) == (cost, "serving")
        placements.append(runtime.placement)
        runtime.detach()
    assert placements[0] == placements[1]
    assert "slow" not in caplog.text


def test_a_restart_forgets_learned_speeds_and_keeps_given_ones_on_the_same_ranks(model, tmp_path):
    path = tmp_path / "state"
    runtime = mp.attach(model, devices=4, interval=4, autosave=path)
    runtime.simulate_speeds(SLOW)
    seconds_per_pass(model, runtime, 24, 400)
    runtime.detach()
    assert runtime.cost.rank_speeds
    restored = mp.attach(models.Routed(experts=16), state=path)
    assert restored.cost == dataclasses.replace(runtime.cost, rank_speeds=None)

    mp.attach(model, devices=4, cost=runtime.cost).save(path)
    assert mp.attach(models.Routed(experts=16), state=path).cost == runtime.cost
    assert mp.attach(models.Routed(experts=16), devices=2, state=path).cost == restored.cost


@pytest.mark.parametrize("speeds", [[1], [1, 0], [1, float("nan")], "ab", 2, None])
def test_bad_simulated_speeds_are_refused(speeds):
    with pytest.raises(ValueError, match="speeds"):
        mp.attach(models.Routed(), devices=2).simulate_speeds(speeds)


def test_real_devices_cannot_be_slowed():
    with pytest.raises(RuntimeError, match="only simulated"):
        mp.attach(models.Routed(), devices=["cpu", "cpu"]).simulate_speeds([1, 1])


def one_is_slow_and_another_late(rank, shared):
    models.Clockwork.time_stopwatches(pytest.MonkeyPatch())
    usual, model = models.Clockwork.seconds, models.Clockwork(experts=12)
    runtime = mp.attach(model, spare_slots=3, interval=4, shared_batch=shared)
    models.Clockwork.seconds = lambda *work: usual(*work) * (2 if rank == 1 else 1)
    for step in range(40):
        time.sleep(0.01 * (rank == 2))
        models.Clockwork.clock += 5 * (rank == 2)
        model(*models.batch(300, step if shared else 3 * step + rank, experts=12))
    assert runtime.cost.rank_speeds == pytest.approx([1, 0.5, 1], rel=0.1)
    assert all("rank 1 is slow" in status.reason for status in everyone(runtime.status()))
    runtime.detach()


@pytest.mark.parametrize("shared", [False, True])
def test_all_processes_learn_which_is_slow_and_being_late_is_not(shared):
    on_ranks(3, one_is_slow_and_another_late, shared)


@pytest.mark.skipif(not os.path.exists("/proc/thread-self/schedstat"), reason="it needs Linux")
def test_a_simulated_device_is_not_charged_for_another_program_on_its_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    rival = subprocess.Popen([sys.executable, "-Sc", "while True: pass"])
    try:
        wall, own, stopwatch = time.perf_counter(), time.thread_time(), CpuStopwatch(0.5)
        while time.thread_time() - own < 0.3:
            np.ones(1000).sum()
        measured, wall = stopwatch.stop().seconds() / 2, time.perf_counter() - wall
    finally:
        rival.kill()
        rival.wait()
        os.sched_setaffinity(0, cores)
    assert abs(measured - 0.3) < abs(measured - wall)
