"""Ranks that are quiet, unevenly busy, or finish at different times."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import torch
import torch.distributed as dist
from torch.distributed import destroy_process_group

import moe_placement as mp
from moe_placement.runtime.coordinator import script_end
from support import models
from support.processes import everyone, on_ranks
from support.scripts import until


def ending(rank, how, folder):
    model, reference = models.routed_pair()
    mp.attach(model, spare_slots=3, interval=2, cost=models.COST, lend=False, log=folder / "log")
    for step in range((2, 0, 21)[rank]):
        models.assert_same_rows(model, reference, models.batch(60, step, hot=[step // 8]))
    if how == "destroys":
        destroy_process_group()
    elif how == "cannot start threads":  # as from Python 3.12 on
        threading.Thread.start = lambda self: exec("raise RuntimeError")
    atexit._run_exitfuncs()  # a forked process would leave without


@pytest.mark.parametrize("how", ["exits", "destroys", "cannot start threads"])
def test_ranks_that_finish_early_lend_until_the_last_has(how, tmp_path):
    on_ranks(3, ending, how, tmp_path)
    records = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert sum(record["passes"] for record in records) == 21
    assert sum(sum(record["copies"]) for record in records[2:]) > 0
    assert min(records[-1]["measured_seconds"]) > 0
    assert not any(record["errors"] for record in records)


def failing_script(rank):
    model = models.Routed()
    mp.attach(model, cost=models.COST)
    if rank == 0:
        with pytest.raises(RuntimeError):  # rather than waiting for ever
            dist.barrier()
        with pytest.raises(RuntimeError, match="lost contact"):
            model(*models.batch(5))
        return
    sys.last_value = ValueError()  # what Python leaves of an uncaught exception
    atexit._run_exitfuncs()


def test_a_script_that_fails_does_not_linger():
    on_ranks(2, failing_script, seconds=30)


CAUGHT = "try: {}\nexcept SystemExit as error: error.code\n"


@pytest.mark.parametrize(
    ("ending", "is_clean", "status"),
    [
        ("sys.exit(0)", True, 0),
        ("sys.exit(3)", False, 3),
        ("sys.exit('why')", False, 1),
        ("1 / 0", False, 1),
        (CAUGHT.format("argparse.ArgumentParser().parse_args(['--mistyped'])"), True, 0),
        (CAUGHT.format("sys.exit(0)") + "sys.exit(2)", False, 2),
        ("try: sys.exit(4)\nfinally: pass", False, 4),
        ("code.InteractiveConsole().runsource('1 / 0')", True, 0),
        ("threading.Thread(target=sys.exit, args=[1]).start()", True, 0),
    ],
)
def test_only_what_ends_the_script_decides_whether_it_failed(ending, is_clean, status):
    script = (
        "import argparse, code, runpy, sys, threading, types\n"
        # Importing torch would take most of this test's time.
        "torch = sys.modules['torch'] = sys.modules['torch.distributed'] = types.ModuleType('')\n"
        "torch.distributed = torch.ProcessGroup = torch\n"
        f"module = runpy.run_path({script_end.__file__!r})\n"
        f"module['at_script_end'](print, None)\n{ending}\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == (f"{is_clean}\n", status), done.stderr


def quiet_spell(rank, options):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, cost=models.COST, timeout=3, **options)
    for pause in (4, 0):
        if rank == 0 or "shared_batch" in options:
            time.sleep(pause + rank)
            models.assert_same_rows(model, reference, models.batch(9))
    runtime.drain()
    assert runtime.summary()["passes"] == 2


@pytest.mark.parametrize(
    "options", [{"lend": False}, pytest.param({"shared_batch": True}, marks=pytest.mark.slow)]
)
def test_a_quiet_spell_may_outlast_the_timeout(options):
    on_ranks(2, quiet_spell, options)


def idle_roll_calls(rank):
    mp.attach(models.Routed(), cost=models.COST)
    calls, collective, start = [], dist.all_to_all_single, time.monotonic()
    dist.all_to_all_single = lambda *a, **k: calls.append(None) or collective(*a, **k)
    until(lambda: len(calls) > 10)
    assert len(calls) <= 1 + (time.monotonic() - start) / 0.05
    dist.barrier()


def test_idle_ranks_sleep_between_roll_calls():
    on_ranks(2, idle_roll_calls)


def one_busy_rank(rank):
    model, reference = models.with_reference()
    runtime = mp.attach(model, spare_slots=3, interval=2, cost=models.COST, timeout=30)
    for busy in ([2], [0], [0, 1]):
        if rank in busy:
            with pytest.raises(IndexError):
                model(torch.tensor([[1000]]))
            ids = models.prompts(rank, topic=rank)
            models.assert_same_generation(model, reference, ids, tokens=5 + 4 * rank)
        else:
            runtime.summary()  # while this rank lends
        dist.barrier()
    runtime.detach()
    (summary,) = {(s["tokens"], s["errors"], s["copies"] > 0) for s in everyone(runtime.summary())}
    assert summary == (2 * 2 * 3 * sum(6 + new for new in (13, 5, 5, 9)), 0, True)
    assert until(
        lambda: "moe-heartbeat" not in [thread.name for thread in threading.enumerate()], 20
    )


def test_a_request_to_one_rank_is_served_and_a_bad_one_fails_alone():
    on_ranks(3, one_busy_rank)


def not_lending(rank):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, cost=models.COST, timeout=2, lend=False)
    if rank == 0:
        with pytest.raises(RuntimeError, match=r"rank 1 is alive.*drain\(\).*lend=True"):
            model(*models.batch(5))
    dist.barrier()
    models.assert_same_rows(model, reference, models.batch(9, rank))
    assert runtime.summary()["passes"] == 1


def test_without_lending_the_error_names_the_setting_and_serving_resumes():
    on_ranks(2, not_lending)


def late_bad_request(rank):
    model, reference = models.with_reference()
    mp.attach(model, cost=models.COST, shared_batch=True, timeout=8)
    time.sleep(1.5 * rank)
    with pytest.raises(IndexError):
        model(torch.tensor([[1000]]))
    models.assert_same_logits(model, reference, models.prompts())


def test_a_bad_shared_request_fails_once_however_late_a_rank_gets_it():
    on_ranks(2, late_bad_request)


def frozen_while_idle(rank):
    runtime = mp.attach(models.Routed(), cost=models.COST, timeout=2)
    frozen = everyone(os.getpid())[2]
    if rank == 2:
        os.kill(frozen, signal.SIGSTOP)
    elif rank == 1:
        with pytest.raises(RuntimeError, match="lost contact"):
            runtime.drain()
    else:
        until(lambda: runtime._coordinator.why_finished, 20)  # without any call of the script's
        os.kill(frozen, signal.SIGKILL)


def test_a_rank_that_freezes_while_all_are_idle_is_noticed():
    on_ranks(3, frozen_while_idle, may_die=[2])
