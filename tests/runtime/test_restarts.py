"""Coming back from saved state: on other ranks, and past an autosave that cannot be used."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.cli import main
from moe_placement.formats.saved_state import read_state
from moe_placement.policies.greedy_packing import pack_as_eplb
from support import models


@pytest.fixture
def autosave(tmp_path):
    return tmp_path / "state"


def skewed(experts):
    popularity = torch.from_numpy(np.random.default_rng(1).lognormal(size=experts))
    generator = torch.Generator().manual_seed(0)
    ids = torch.multinomial(popularity.expand(2048, -1), 2, generator=generator)
    rows = models.batch(len(ids), experts=experts)[0]
    return (rows, ids), np.bincount(ids.flatten(), minlength=experts)[None]


@pytest.mark.parametrize(("spare_slots", "widths"), [(None, [8, 11, 8, 10]), (8, [9, 12, 9, 11])])
def test_slots_do_not_grow_with_each_return(autosave, spare_slots, widths):
    model, seen = models.Routed(layers=1, experts=64), []
    for ranks in (8, 6, 8, 7) * 2:
        options = {} if seen else {"spare_slots": spare_slots}
        runtime = mp.attach(model, devices=ranks, cost=models.COST, autosave=autosave, **options)
        seen.append(runtime.placement.slots_per_rank)
        runtime.detach()
    assert seen == widths * 2


@pytest.mark.parametrize("policy", ["guarded", "fixed"])
@torch.no_grad()
def test_other_ranks_get_the_forecast_and_a_plan_that_keeps_to_the_groups(autosave, policy):
    model, (inputs, loads) = models.Routed(1, 64), skewed(64)
    options = {"cost": models.COST, "autosave": autosave, "expert_groups": 8, "policy": policy}
    runtime = mp.attach(model, devices=8, ranks_per_node=4, spare_slots=16, interval=1, **options)
    for _ in range(12):
        model(*inputs)
    runtime.detach()
    runtime = mp.attach(model, devices=16, ranks_per_node=8, **options)
    placement = runtime.placement
    runtime.detach()
    assert all(len(set(node.ravel() // 8)) == 4 for node in placement.slots.reshape(2, -1))
    peer = pack_as_eplb(loads, placement, 2, 8)
    assert placement.rank_loads(loads).max() < 1.03 * peer.rank_loads(loads).max()
    if policy == "guarded":
        assert read_state(autosave).controller["policy.forecast.windows"].min() >= 6

    for _ in range(2):  # three nodes cannot share 8 groups, which must not stop a restart
        mp.attach(model, devices=12, ranks_per_node=4, **options).detach()


def another_models(path):
    mp.attach(models.Routed(experts=4), devices=2, cost=models.COST, autosave=path).detach()
    return path.read_bytes()


def of_a_later_release(path):
    return another_models(path).replace(b'"version":"4"', b'"version":"9"')


def with_a_damaged_forecast(path):
    mp.attach(models.Routed(), devices=2, cost=models.COST, autosave=path).detach()
    return path.read_bytes().replace(b"forecast.volume", b"forecast.colume")


@pytest.mark.parametrize(
    "content",
    [
        lambda path: b"",
        lambda path: b"not a state",
        lambda path: another_models(path)[:-100],
        another_models,
        of_a_later_release,
        with_a_damaged_forecast,
    ],
)
def test_an_autosave_that_cannot_be_used_is_set_aside_and_serving_starts(autosave, content):
    model, reference = models.routed_pair()
    before = content(autosave)
    for name in ("state.unreadable", "state.unreadable.2"):
        autosave.write_bytes(before)
        runtime = mp.attach(model, devices=2, cost=models.COST, autosave=autosave)
        models.assert_same_rows(model, reference, models.batch(9))
        assert runtime.status().state == "degraded" and name in runtime.summary()["last_error"]
        runtime.detach()
        assert autosave.with_name(name).read_bytes() == before
    assert read_state(autosave).placement.num_experts == 8


def test_one_that_cannot_be_set_aside_is_never_overwritten(autosave, monkeypatch):
    def refuse(*args):
        raise PermissionError("read-only")

    autosave.write_text("not a state")
    monkeypatch.setattr(Path, "rename", refuse)
    monkeypatch.setattr("shutil.copyfile", refuse)
    runtime = mp.attach(models.Routed(), devices=2, cost=models.COST, autosave=autosave)
    runtime.detach()
    assert "nothing will be saved" in runtime.summary()["last_error"]
    assert autosave.read_text() == "not a state"


def test_a_bad_argument_does_not_cost_a_good_autosave(autosave):
    model = models.Routed()
    mp.attach(model, devices=2, cost=models.COST, autosave=autosave).detach()
    with pytest.raises(ValueError, match="spare slots"):
        mp.attach(model, devices=2, spare_slots=99, autosave=autosave)
    assert [each.name for each in autosave.parent.iterdir()] == ["state"]


def test_summary_and_plan_say_what_would_survive(tmp_path, capsys):
    runtime = mp.attach(models.Routed(), devices=4, spare_slots=4, cost=models.COST)
    summary = runtime.summary()
    runtime.detach()
    # In order, each rank has one expert with no other replica, in each of two layers.
    assert (summary["losable_ranks"], summary["repair_copies"]) == (1, 2)
    assert summary["repair_seconds"] == pytest.approx(2 * models.COST.seconds_per_copy)

    np.save(tmp_path / "loads.npy", skewed(8)[1])
    line = f"plan {tmp_path / 'loads.npy'} --ranks 4 -o {tmp_path / 'plan.json'}".split()
    assert main(line) == 0
    assert "No rank can be lost without running out of slots; that needs 4 spare" in (
        capsys.readouterr().out
    )
    assert main([*line, "--spare-slots", "8", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["losable_ranks"] == 2
