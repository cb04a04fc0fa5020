"""What an operator is told, whatever a request or another rank is doing."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import prometheus_client
import pytest
import torch
import torch.distributed as dist

import moe_placement as mp
from moe_placement.cli import status_board
from moe_placement.formats.run_log import read_run_log
from moe_placement.records import errors
from moe_placement.records.metrics import FAMILIES
from moe_placement.records.status import Status
from moe_placement.runtime.coordinator import coordinator
from moe_placement.runtime.weights.rank_experts import RankExperts
from support import models
from support.processes import everyone, on_ranks
from support.scripts import until


def attached(**options):
    model, registry = models.Routed(), prometheus_client.CollectorRegistry()
    return model, mp.attach(model, cost=models.COST, metrics=registry, **options), registry


def scraped(registry):
    """The one state whose gauge is 1."""
    (state,) = [
        state
        for state in ("serving", "degraded", "finished")
        if registry.get_sample_value("moe_placement_status", {"model": "Routed", "state": state})
    ]
    return state


def test_all_three_answer_while_a_pass_is_stuck(monkeypatch):
    model, runtime, registry = attached(devices=2)
    model(*models.batch(9))
    assert (runtime.status(), scraped(registry)) == (("serving", None), "serving")
    monkeypatch.setattr(coordinator, "_OVERDUE", 0.1)
    release = threading.Event()
    model.layers[0].forward = lambda rows, *_: release.wait() * rows
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(model, *models.batch(9))
            until(lambda: scraped(registry) == "degraded", 10)
            assert "has been running" in runtime.status().reason
            assert runtime.summary()["passes"] == 1
        finally:
            release.set()
    assert runtime.status().state == "serving"
    runtime.detach()
    assert (runtime.status(), scraped(registry)) == (("finished", "it was detached"), "finished")
    assert runtime.summary()["errors"] == 0


def test_an_error_degrades_for_a_while(tmp_path, monkeypatch):
    _, runtime, _ = attached(devices=2, log=tmp_path / "absent" / "log")
    assert runtime.status().state == "degraded"
    assert "opening the run log failed" in runtime.status().reason
    monkeypatch.setattr(errors, "_RECENT_SECONDS", 0)
    assert runtime.status().state == "serving"


def freezes_then_dies(rank, log):
    model, runtime, registry = attached(timeout=6, interval=1, log=log)
    model(*models.batch(9))
    passes = registry.get_sample_value("moe_placement_passes_total", {"model": "Routed"})
    assert (scraped(registry), passes) == ("serving", 0 if rank else 1)
    other = everyone(os.getpid())[1]
    if rank == 1:
        time.sleep(60)
    os.kill(other, signal.SIGSTOP)
    until(lambda: "has not answered" in str(runtime.status().reason), 10)
    assert (scraped(registry), runtime.summary()["errors"]) == ("degraded", 0)
    os.kill(other, signal.SIGCONT)
    until(lambda: scraped(registry) == "serving", 10)
    os.kill(other, signal.SIGKILL)
    until(lambda: scraped(registry) == "finished", 10)
    assert "lost contact" in runtime.status().reason
    for _ in range(2):
        assert runtime.summary()["errors"] == 1
        assert "lost contact" in runtime.summary()["last_error"]
    runtime._coordinator.stop()
    assert runtime.summary()["errors"] == 1


def test_a_frozen_rank_degrades_and_a_dead_one_finishes(tmp_path):
    on_ranks(2, freezes_then_dies, tmp_path / "log", may_die=[1])
    assert "lost contact" in list(read_run_log(tmp_path / "log"))[-1]["errors"][0]


def is_late(rank):
    coordinator._OVERDUE = 0.3
    model, runtime, _ = attached(shared_batch=True)
    with ThreadPoolExecutor(1) as pool:
        if rank == 0:
            request = pool.submit(model, *models.batch(9))
            until(lambda: "a call has waited" in str(runtime.status().reason), 20)
        dist.barrier()
        model(*models.batch(9)) if rank else request.result()
    assert runtime.status().state == "serving"
    runtime.detach()
    assert runtime.summary()["errors"] == 0


def test_a_request_that_waits_for_a_late_rank_degrades():
    on_ranks(2, is_late)


@pytest.mark.parametrize("state", ["serving", "finished"])
def test_old_news_from_the_models_process_is_not_believed(state, tmp_path, monkeypatch):
    board = status_board.StatusBoard(tmp_path)
    assert board.read() == (None, None)
    board.post(Status(state), "figures")
    assert board.read() == (Status(state), "figures")
    monkeypatch.setattr(status_board, "_STALE", 0)
    assert board.read()[0] == (Status(state) if state == "finished" else None)


def failing_every_request(rank, is_shared):
    def out_of_memory(*args):
        raise torch.OutOfMemoryError("injected")

    model, runtime, registry = attached(shared_batch=is_shared, lend=False)
    if rank == 1:
        RankExperts.compute = out_of_memory
    for _ in range(120 * (is_shared or rank == 0)):  # more than a record keeps
        with pytest.raises(RuntimeError):
            model(*models.batch(9))
    runtime.drain()
    counted = registry.get_sample_value("moe_placement_errors_total", {"model": "Routed"})
    assert (scraped(registry), runtime.summary()["errors"], counted) == ("degraded", 120, 120)


@pytest.mark.parametrize("is_shared", [False, True])
def test_passes_that_fail_in_the_experts_show_on_every_rank(is_shared):
    on_ranks(2, failing_every_request, is_shared)


def test_a_bad_request_is_no_fault_and_counters_exist_from_the_start():
    model, runtime, registry = attached(devices=2)
    with pytest.raises(TypeError):
        model()
    assert runtime.status().state == "serving"
    samples = [each for family in registry.collect() for each in family.samples]
    totals = {each.name: each.value for each in samples if each.name.endswith("_total")}
    counters = [name for name, family in FAMILIES.items() if family.is_counter]
    assert totals == {f"moe_placement_{name}_total": 0 for name in counters}
    runtime.detach()
