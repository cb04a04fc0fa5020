"""`attach(load_first=True)`: experts move after a layer's router has run, and before they do."""

import itertools
import json

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from moe_placement.policies.load_first import GuardedLoadFirst
from support import device, faults, models
from support.processes import everyone, on_ranks

COST = mp.CostModel(seconds_per_token=1e-5, seconds_per_copy=1e-4)
SHAPES = pytest.mark.parametrize("shape", ["simulated", "own", "shared"])


def run(shape, ranks, function, *args):
    if shape == "simulated":
        function(0, {"devices": ranks}, *args)
    else:
        on_ranks(ranks, function, {"shared_batch": shape == "shared", "timeout": 20}, *args)


def burst(step, rank, options, experts=8, tokens=300):
    """Nearly every token chooses one expert, and it is another at each step."""
    seed = 10 * step + (rank if options.get("shared_batch") is False else 0)
    return models.batch(tokens, seed, hot=[step * 3 % experts], experts=experts)


def levels_bursts(rank, options, policy, folder):
    summaries = {}
    for load_first in (False, True):
        model, reference = models.routed_pair()
        settings = {"policy": policy, "cost": COST, "interval": 4, "log": folder / "log"}
        runtime = mp.attach(model, spare_slots=4, load_first=load_first, **settings, **options)
        for step in range(12):
            models.assert_same_rows(model, reference, burst(step, rank, options))
        if "devices" not in options:
            assert everyone(runtime.placement).count(runtime.placement) == 4
        runtime.detach()
        models.assert_same_weights(model, reference)
        summaries[load_first] = runtime.summary()
    after, first = summaries.values()
    assert first["errors"] == after["load_first_copies"] == 0
    assert first["load_first_copies"] == first["copies"] > 12
    assert first["served_imbalance"] < (
        1.1 if policy == "guarded" else 0.9 * after["served_imbalance"]
    )
    assert after["served_imbalance"] > 1.4
    if rank == 0:
        records = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
        assert sum(sum(r["load_first_copies"]) for r in records) == first["copies"]
        assert all(r["load_first_copy_seconds"] == r["measured_copy_seconds"] > 0 for r in records)
        slots = np.array(records[0]["run"]["slots"])
        for layer, holder, slot, expert in (move for r in records for move in r["moves"]):
            slots[layer, holder, slot] = expert
        assert mp.Placement(slots) == runtime.placement


@SHAPES
@pytest.mark.parametrize("policy", ["guarded", pytest.param("paper", marks=pytest.mark.slow)])
def test_unforeseen_batches_are_levelled_and_logged(shape, policy, tmp_path):
    run(shape, 4, levels_bursts, policy, tmp_path)


def matches_its_replay(rank, options, policy, folder):
    model, reference = models.routed_pair(experts=3)
    settings = {"policy": policy, "cost": COST, "seed": 5, "trace": folder / "trace"}
    runtime = mp.attach(model, spare_slots=2, interval=1, load_first=True, **settings, **options)
    path = [runtime.placement]
    for step in range(16):
        inputs = models.batch(100, step, hot=[step // 2 % 3], experts=3)
        models.assert_same_rows(model, reference, (inputs[0], inputs[1][:, :1]))
        path.append(runtime.placement)
    runtime.detach()
    if rank == 0:
        controller = mp.Controller(path[0], COST, policy, 5, load_first=True)
        assert [controller.step(loads) for loads in mp.read_trace(folder / "trace")] == path[1:]
        assert sum(a != b for a, b in itertools.pairwise(path)) > 3


@SHAPES
@pytest.mark.parametrize("policy", ["guarded", pytest.param("paper", marks=pytest.mark.slow)])
def test_with_a_slot_per_rank_a_live_run_decides_as_its_replay(shape, policy, tmp_path):
    run(shape, 5, matches_its_replay, policy, tmp_path)


def survives_failed_copies(rank, options):
    for stage in faults.STAGES[:-1]:
        model, reference = models.routed_pair()
        runtime = mp.attach(
            model, spare_slots=2, cost=COST, load_first=True, verify=True, **options
        )
        first = runtime.placement
        if stage != "before sending" or "devices" in options:  # it would wait out a timeout
            with faults.injected(stage, active=rank == 0):
                models.assert_same_rows(model, reference, burst(1, rank, options))
            assert "a move failed" in runtime.summary()["last_error"]
            assert 0 in runtime.placement.copies_from(first)
        models.assert_same_rows(model, reference, burst(2, rank, options))
        assert runtime.placement.copies_from(first).all()
        runtime.detach()
        models.assert_same_weights(model, reference)


@SHAPES
def test_a_failed_copy_leaves_the_batch_served_on_the_old_placement(shape):
    run(shape, 2, survives_failed_copies)


def lends_to_one_batch(rank):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, spare_slots=2, cost=COST, load_first=True)
    for step in range(3 * rank):  # the leader has no batch at all
        models.assert_same_rows(model, reference, burst(step, 0, {}))
    runtime.detach()
    assert runtime.summary()["load_first_copies"] > 0
    assert runtime.summary()["served_imbalance"] < 1.1


def test_ranks_with_no_batch_take_part():
    on_ranks(2, lends_to_one_batch)


def test_small_batches_need_no_transfer_and_are_planned_afterwards():
    model, counts = models.tiny("qwen3_moe"), []
    model.set_experts_implementation("batched_mm")
    for load_first in (False, True):
        cost = mp.CostModel(1e-6, 1e-6)
        runtime = mp.attach(model, devices=4, spare_slots=4, cost=cost, load_first=load_first)
        with torch.no_grad(), device.host_transfers() as seen:
            for _ in range(20):
                model(models.prompts(batch=4, length=1))
        counts.append((len(seen), runtime.summary()["copies"], runtime.placement))
        assert runtime.summary()["load_first_copies"] == 0 < runtime.summary()["copies"]
        runtime.detach()
    assert counts[0] == counts[1]


def test_large_and_small_batches_are_each_learned_once(tmp_path):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, devices=4, spare_slots=4, cost=COST, interval=3, load_first=True)
    for step in range(10):
        models.assert_same_rows(model, reference, burst(step, 0, {}, tokens=4 if step % 3 else 300))
    with runtime.paused():
        before = runtime.placement
        models.assert_same_rows(model, reference, burst(1, 0, {}))
        assert runtime.placement == before
    runtime.save(tmp_path / "state")
    state = read_state(tmp_path / "state")
    assert state.controller["policy.forecast.windows"].tolist() == [4 + 3] * 2
    assert state.unplanned_loads.sum() == state.unplanned_passes == 0


def test_a_cap_and_groups_bind_inside_a_pass():
    model, reference = models.routed_pair()
    limits = {"max_copies_per_step": 3, "ranks_per_node": 2, "expert_groups": 2}
    runtime = mp.attach(model, devices=4, spare_slots=4, cost=COST, load_first=True, **limits)
    for step in range(8):
        before = runtime.placement
        models.assert_same_rows(model, reference, burst(step, 0, {}))
        assert runtime.placement.copies_from(before).sum() <= 3
        assert (np.ptp(runtime.placement.slots.reshape(4, -1) // 4, axis=1) == 0).all()
    assert runtime.summary()["load_first_copies"] > 0


def test_a_policy_that_fails_inside_a_pass_is_outlived(monkeypatch):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, devices=4, cost=COST, load_first=True)
    monkeypatch.setattr(GuardedLoadFirst, "place", lambda *args: 1 / 0)
    models.assert_same_rows(model, reference, burst(0, 0, {}))
    assert "ZeroDivisionError" in runtime.summary()["last_error"]


def test_saved_state_keeps_the_timing(tmp_path):
    model, restored = models.routed_pair()
    runtimes = [mp.attach(model, devices=4, spare_slots=4, cost=COST, load_first=True)]
    for step in range(8):
        if step == 3:
            runtimes[0].save(tmp_path / "state")
            runtimes.append(mp.attach(restored, state=tmp_path / "state"))
        for each in (model, restored)[: len(runtimes)]:
            each(*burst(step, 0, {}))
    np.testing.assert_array_equal(*(np.sort(each.placement.slots) for each in runtimes))
    assert runtimes[1].summary()["load_first_copies"] > 0


def test_other_policies_are_refused():
    with pytest.raises(ValueError, match="needs the guarded or paper policy, not periodic"):
        mp.attach(models.Routed(), devices=2, policy="periodic", load_first=True)
