"""Each figure of a summary, against a run that never moves and against counting by hand."""

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.offline.report.history import read_history
from moe_placement.offline.report.verdict import verdict
from support import models

COST = mp.CostModel(1e-5, 1e-4, seconds_per_replica=1e-4, seconds_per_call=1e-5, overlap=1)
TRAFFIC = {
    "bursts": lambda step: models.batch(1000, step, hot=[step * 3 % 8]),
    "topics": lambda step: models.batch(300, step, hot=[step // 32, step // 32 + 1]),
    "decode and prefill": lambda step: models.batch(3 if step % 4 else 400, step, hot=[0, 1]),
}


def run(traffic, looks=False, **options):
    model = models.Routed()
    runtime = mp.attach(
        model, **{"devices": 4, "spare_slots": 4, "cost": COST, "interval": 16} | options
    )
    for step in range(64):
        model(*TRAFFIC[traffic](step))
        looks and (runtime.summary(), runtime.status())
    runtime.detach()
    return runtime.summary()


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"split": "even"}, marks=pytest.mark.slow), {"load_first": True}]
)
@pytest.mark.parametrize("traffic", TRAFFIC)
def test_every_figure_agrees_with_a_run_that_never_moves(traffic, options, tmp_path):
    ours = run(traffic, log=tmp_path / "log", **options)
    never = run(traffic, policy="fixed", split=options.get("split"))
    tokens = sum(2 * TRAFFIC[traffic](step)[1].numel() for step in range(64))
    for each in (ours, never):
        assert (each["passes"], each["windows"], each["errors"]) == (64, 4, 0)
        assert each["tokens"] == each["computed_tokens"] == tokens
        assert each["placed_seconds"] == pytest.approx(each["modelled_seconds"], rel=0.01)
        assert each["bytes"] == each["copies"] * 4 * 145
        assert each["modelled_copy_seconds"] == pytest.approx(each["copies"] * 1e-4)
    assert (never["copies"], never["saved_seconds"], never["paper_reconfiguration"]) == (0, 0, 0)
    assert ours["unmoved_imbalance"] == pytest.approx(never["imbalance"])
    assert ours["unmoved_seconds"] == pytest.approx(never["modelled_seconds"], rel=0.01)
    saved = never["modelled_seconds"] - ours["modelled_seconds"]
    assert ours["saved_seconds"] == pytest.approx(saved, abs=0.01 * never["modelled_seconds"])
    if options.get("load_first") and traffic == "bursts":
        assert f"saved {ours['saved_seconds']:.3g} s" in verdict(read_history(tmp_path / "log"))
        assert saved > 0.1 * never["modelled_seconds"]


def test_looking_changes_no_figure():
    quiet, polled = (run("decode and prefill", looks) for looks in (False, True))
    for name in quiet.keys() - {"measured_seconds", "measured_copy_seconds"}:
        assert quiet[name] == polled[name], name


def copies_in_each_gap(cost, **options):
    start = mp.Placement.contiguous(8, 8, 4)
    across = mp.Placement(np.roll(start.slots, 2, axis=1))
    policy, model = type("Across", (), {"plan": lambda *_: across})(), models.Routed(layers=8)
    runtime = mp.attach(model, devices=4, cost=cost, policy=policy, interval=1, **options)
    copies = []
    while runtime.placement != across:
        model(*models.batch(100))
        copies.append(runtime.summary()["copies"])
    return np.diff(copies), runtime.summary()


def test_the_budget_and_the_log_price_a_copy_between_nodes_as_the_planner_does():
    cost = mp.CostModel(1e-5, 1e-3, seconds_per_cross_node_copy=1e-2)
    gaps, summary = copies_in_each_gap(cost, ranks_per_node=2, stall_budget=0.04)
    assert set(gaps) == {4}
    assert summary["modelled_copy_seconds"] == pytest.approx(64 * 1e-2)


@pytest.mark.parametrize("copies_in_a_tenth", [0.01, 7])
def test_by_default_a_move_adds_a_tenth_to_a_pass_or_else_one_step(copies_in_a_tenth):
    ids = models.batch(100)[1]
    level_pass = 8 * 1e-5 * np.bincount(ids.ravel() // 2).max()
    gaps, _ = copies_in_each_gap(mp.CostModel(1e-5, level_pass / 10 / copies_in_a_tenth))
    assert set(gaps[:-1]) == {2 if copies_in_a_tenth < 1 else 6}  # a swap cannot be split
