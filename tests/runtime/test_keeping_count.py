"""Windows and plans go on falling due after an interrupt, a late plan or a restore."""

import json
import os
import signal
import threading
import time

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from moe_placement.planning.planner import Planner
from moe_placement.policies.load_first import GuardedLoadFirst
from moe_placement.runtime.rebalance.notes import Notes
from moe_placement.runtime.rebalance.transfers import Transfers
from moe_placement.runtime.weights.mover import Mover
from support import models
from support.processes import everyone, on_ranks

COST = mp.CostModel(1e-5, 1e-4)


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.01)


def raise_interrupt():
    raise KeyboardInterrupt


def at_third_call(patch, owner, name, action):
    original, calls = getattr(owner, name), []

    def patched(*args):
        calls.append(None)
        if len(calls) == 3:
            action()
        return original(*args)

    patch.setattr(owner, name, patched)


def serve_through_an_interrupt(rank, owner, name, action):
    model, reference = models.routed_pair()
    options = {"interval": 2, "policy": "periodic", "devices": 4 if rank is None else None}
    runtime = mp.attach(model, spare_slots=4, cost=COST, lend=False, **options)
    previous, interrupts = signal.signal(signal.SIGINT, signal.default_int_handler), 0
    with pytest.MonkeyPatch.context() as patch:
        if not rank:
            at_third_call(patch, owner, name, action)
        for step in range(30):
            try:
                models.assert_same_rows(model, reference, models.batch(40, hot=[step // 2 % 8]))
            except KeyboardInterrupt:
                interrupts += 1
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert interrupts == (not rank)
    summary = runtime.summary()
    assert summary["passes"] >= 29 and summary["windows"] >= 14 and summary["copies"] > 30
    assert rank is None or len(set(everyone(runtime.placement))) == 1


@pytest.mark.parametrize(
    ("owner", "name", "action"),
    [
        (Notes, "finished", interrupt),
        (Notes, "finished", raise_interrupt),
        (Transfers, "move", raise_interrupt),
        (Mover, "_write_slots", interrupt),
        (models.StackedExperts, "forward", interrupt),
    ],
)
def test_ctrl_c_costs_one_call_at_most(owner, name, action):
    serve_through_an_interrupt(None, owner, name, action)


def interrupted_rank(rank):
    serve_through_an_interrupt(rank, models.StackedExperts, "forward", interrupt)


def test_on_one_of_several_ranks_it_waits_for_the_end_of_the_pass():
    on_ranks(2, interrupted_rank)


def test_a_second_ctrl_c_gets_through_at_once(monkeypatch):
    model, reached = models.Routed(), []
    mp.attach(model, devices=2, interval=1, cost=COST)
    at_third_call(monkeypatch, Notes, "finished", lambda: [interrupt(), interrupt(), reached.pop()])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        for _ in range(3):
            model(*models.batch(4))
    signal.signal(signal.SIGINT, previous)


def test_a_late_plan_lands_although_every_pass_gives_the_planner_more(monkeypatch):
    monkeypatch.setattr(models.rebalancer, "_PLAN_PATIENCE", 0)
    learn = GuardedLoadFirst.learn
    monkeypatch.setattr(GuardedLoadFirst, "learn", lambda *args: time.sleep(0.02) or learn(*args))
    plans, submit = [], Planner.submit
    monkeypatch.setattr(Planner, "submit", lambda *args: plans.append(args) or submit(*args))
    model = models.Routed()
    runtime = mp.attach(model, devices=4, spare_slots=4, cost=COST, interval=4, load_first=True)
    for step in range(40):
        model(*models.batch(300, step, hot=[step % 8]))
    assert len(plans) >= 8  # none begins until the one before it has landed
    runtime.detach()


@pytest.mark.parametrize("saved_at", [2, 5, 8, 11])
def test_a_restored_run_closes_its_windows_at_the_same_passes(saved_at, tmp_path):
    first, second = models.routed_pair()
    runtimes = [mp.attach(first, devices=4, spare_slots=4, cost=COST, interval=8, load_first=True)]
    for step in range(60):
        if step == saved_at:
            runtimes[0].save(tmp_path / "state")
            runtimes.append(mp.attach(second, state=tmp_path / "state"))
        for model in (first, second)[: len(runtimes)]:
            model(*models.batch(300 if step in (0, 1, 2, 9) else 16, step, hot=[step // 10]))
        np.testing.assert_array_equal(*(np.sort(runtimes[i].placement.slots) for i in (0, -1)))


def test_a_plan_from_before_an_apply_is_void(tmp_path):
    release = threading.Event()

    class Reverse:
        def plan(self, window):
            release.wait()
            return mp.Placement(window.placement.slots[:, ::-1])

    model = models.Routed()
    runtime = mp.attach(model, devices=4, interval=3, policy=Reverse(), cost=COST)
    for _ in range(3):
        model(*models.batch(4))
    chosen = mp.Placement(np.roll(runtime.placement.slots, 1, axis=1))
    runtime.apply(chosen)
    release.set()
    runtime.save(tmp_path / "state")
    model(*models.batch(4))
    assert runtime.placement == chosen
    assert mp.Placement(read_state(tmp_path / "state").controller["slots"]) == chosen


def test_summaries_change_no_record(tmp_path):
    logs = []
    for looks in (False, True):
        model = models.Routed()
        runtime = mp.attach(model, devices=4, spare_slots=4, cost=COST, log=tmp_path / f"{looks}")
        for step in range(40):
            model(*models.batch(30, step, hot=[step % 8]))
            assert not looks or runtime.summary()["passes"] == step + 1
        runtime.detach()
        records = map(json.loads, (tmp_path / f"{looks}").read_text().splitlines())
        logs.append([(r["paper_latency"], r["placed_seconds"], r["moves"]) for r in records])
    assert logs[0] == logs[1]
