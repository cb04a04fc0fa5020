"""SIGTERM loses nothing that was served, and neither does a quiet spell."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.formats.saved_state import read_state
from support import models
from support.processes import everyone, on_ranks, start
from support.scripts import until

TOKENS = 2 * 2 * 10  # in a pass of one rank


def attached(folder, **options):
    model, files = models.Routed(), {name: folder / name for name in ("log", "trace", "autosave")}
    mp.attach(model, spare_slots=2, interval=4, **files, **options)
    return model


def records_if_all_files_agree(folder):
    records = list(read_run_log(folder / "log"))
    tokens = sum(record["tokens"] for record in records)
    assert mp.read_trace(folder / "trace").sum() == tokens
    assert read_state(folder / "autosave").recent_loads.sum() == tokens
    return records


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


def stopped_in_a_pass(folder, in_a_thread):
    model = attached(folder, devices=2)

    def serve():
        for step in itertools.count():
            if step == 9:
                inner = model.layers[1].forward
                model.layers[1].forward = lambda *args, inner=inner: (
                    terminate() or time.sleep(0.2) or terminate() or inner(*args)
                )
            model(*models.batch(10, step))

    if in_a_thread:
        threading.Thread(target=serve, daemon=True).start()
        time.sleep(60)
    serve()


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_the_pass_under_way_is_finished_and_written(in_a_thread, tmp_path):
    process = start(stopped_in_a_pass, tmp_path, in_a_thread)
    process.join(60)
    assert process.exitcode == -signal.SIGTERM
    records = records_if_all_files_agree(tmp_path)
    assert [(each["passes"], each["errors"]) for each in records] == [(4, []), (4, []), (2, [])]


def stopped_among_ranks(rank, folder, shared, stopped):
    model = attached(folder, shared_batch=shared)
    for step in range(10):
        model(*models.batch(10, step))
    processes = everyone(os.getpid())
    if rank == 0:
        if stopped == "beside a frozen rank":
            os.kill(processes[1], signal.SIGSTOP)
            killer = f"sleep 6; kill -KILL {processes[1]}"
            subprocess.Popen(["sh", "-c", killer])
        if stopped == "all":
            os.kill(processes[1], signal.SIGTERM)
        terminate()
    until(lambda: rank and _has_ended(processes[0]), 30)
    os._exit(0)


def _has_ended(process):
    return not psutil.pid_exists(process) or psutil.Process(process).status() == "zombie"


@pytest.mark.parametrize(
    ("shared", "stopped"),
    [(False, "all"), (True, "all"), (False, "the leader alone"), (False, "beside a frozen rank")],
)
def test_ranks_stop_cleanly(shared, stopped, tmp_path):
    on_ranks(2, stopped_among_ranks, tmp_path, shared, stopped, may_die=[0, 1], seconds=30)
    records = records_if_all_files_agree(tmp_path)
    assert sum(record["tokens"] for record in records) == 10 * TOKENS * (1 if shared else 2)
    if stopped == "all":  # the last window has its times, which takes every rank
        assert min(records[-1]["measured_seconds"]) > 0 and not records[-1]["errors"]


def watched_and_stopped(trace):
    model = models.Routed()
    mp.watch(model, trace, interval=4)
    for step in range(6):
        model(*models.batch(10, step))
    terminate()
    time.sleep(60)


def test_a_watcher_writes_its_last_window(tmp_path):
    process = start(watched_and_stopped, tmp_path / "trace")
    process.join(60)
    assert process.exitcode == -signal.SIGTERM
    assert mp.read_trace(tmp_path / "trace").sum((1, 2)).tolist() == [4 * TOKENS, 2 * TOKENS]


def leaves_the_signal_to_others(folder):
    def handler():
        return signal.getsignal(signal.SIGTERM)

    mp.attach(models.Routed(), devices=2)
    assert handler() == signal.SIG_DFL
    runtime = mp.attach(models.Routed(), devices=2, log=folder / "other")
    assert handler() != signal.SIG_DFL
    if (child := os.fork()) == 0:
        terminate()
        time.sleep(10)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
    assert runtime.status().state == "serving"
    runtime.detach()
    assert handler() == signal.SIG_DFL
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    attached(folder, devices=2)
    terminate()


def test_the_signal_is_taken_only_while_there_is_something_to_lose(tmp_path):
    process = start(leaves_the_signal_to_others, tmp_path)
    process.join(60)
    assert process.exitcode == 7


def test_what_was_learned_is_saved_in_a_quiet_spell(tmp_path):
    model = attached(tmp_path, devices=2, autosave_seconds=0.5)
    for step in range(22):
        model(*models.batch(10, step))
    path = tmp_path / "autosave"
    until(lambda: path.exists() and read_state(path).recent_loads.sum() == 22 * TOKENS, 10)
    until(lambda: "moe-autosave" not in [thread.name for thread in threading.enumerate()], 10)
