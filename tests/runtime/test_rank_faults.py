"""What the other ranks see when one is slow, wrong, failing or dead."""

import functools
import os
import time

import numpy as np
import pytest
import torch.distributed as dist

import moe_placement as mp
from moe_placement.runtime.weights.rank_experts import RankExperts
from support import faults, models
from support.placements import random_placement
from support.processes import everyone, on_ranks
from support.scripts import until


def failing_move(rank, stage):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, cost=models.COST, verify=True, staging_bytes=1, timeout=4)
    start = runtime.placement
    target = mp.Placement(np.roll(start.slots, 1, axis=1))
    with faults.injected(stage, active=rank == 1):
        if stage == "commit":
            runtime.apply(target)
        else:
            with pytest.raises(RuntimeError, match=r"a move failed.*rank 1"):
                runtime.apply(target)
            assert runtime.summary()["errors"] == 1
            assert runtime.placement != target
    assert len(set(everyone(runtime.placement))) == 1
    models.assert_same_rows(model, reference, models.batch(60, rank))
    runtime.apply(target)
    models.assert_same_rows(model, reference, models.batch(60, rank))
    assert runtime.placement == target


@pytest.mark.parametrize("stage", faults.STAGES)
def test_a_move_that_fails_on_one_rank_leaves_all_serving(stage):
    on_ranks(3, failing_move, stage)


def failing_forward(rank):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, spare_slots=2, cost=models.COST, timeout=20)
    for owner, name in ((model.layers[1], "forward"), (RankExperts, "compute")):
        with pytest.MonkeyPatch.context() as patch:
            if rank == 1:
                patch.setattr(owner, name, lambda *args: 1 / 0)
                with pytest.raises(ZeroDivisionError):
                    model(*models.batch(20))
            elif rank == 0 and owner is RankExperts:  # its tokens were on the failing rank
                with pytest.raises(RuntimeError, match="rank 1 failed"):
                    model(*models.batch(20))
            elif rank == 0:
                models.assert_same_rows(model, reference, models.batch(20))
            runtime.drain()
        models.assert_same_rows(model, reference, models.batch(30, rank))
    assert runtime.summary()["passes"] == 3


def test_an_error_in_a_pass_reaches_only_the_requests_it_spoils_and_serving_resumes():
    on_ranks(3, failing_forward)


def lost_rank(rank, how, shared, folder):
    model = models.Routed()
    runtime = mp.attach(model, cost=models.COST, timeout=3, shared_batch=shared)
    model(*models.batch(5))
    dist.barrier()
    if rank == 0:
        if how == "hangs":
            wait = functools.partial(until, lambda: len(list(folder.iterdir())) == 2)
            model.layers[1].register_forward_pre_hook(lambda *args: wait() and os._exit(1))
            model(*models.batch(5))
        os._exit(1)
    with pytest.raises(RuntimeError, match="lost contact"):
        model(*models.batch(5))
    (folder / str(rank)).touch()
    with pytest.raises(RuntimeError, match="can no longer serve"):
        runtime.drain()


@pytest.mark.parametrize(("how", "shared"), [("dies", False), ("dies", True), ("hangs", False)])
def test_survivors_raise(how, shared, tmp_path):
    on_ranks(3, lost_rank, how, shared, tmp_path, may_die=[0])


def shared_batch_faults(rank):
    model, reference = models.routed_pair()
    mp.attach(model, spare_slots=2, shared_batch=True, cost=models.COST, timeout=3)
    with pytest.raises(RuntimeError, match="different shapes"):
        model(*models.batch(5 + rank))
    with pytest.raises(RuntimeError, match="routed a shared batch differently"):
        model(*models.batch(5, seed=rank))
    models.assert_same_rows(model, reference, models.batch(9))
    if rank == 1:
        model.layers[1].register_forward_pre_hook(lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError if rank == 1 else RuntimeError):
        model(*models.batch(9))


def test_a_shared_batch_that_is_not_shared_is_caught():
    on_ranks(2, shared_batch_faults)


def disagreeing(rank):
    for model, options, cause in (
        (models.Routed(), {"interval": 4 + rank}, "interval: rank 0 has 4, rank 1 has 5"),
        (models.Routed(), {"spare_slots": 2 * rank}, "spare_slots"),
        (models.Routed(), {"policy": ["paper", "fixed"][rank]}, "policy"),
        (
            models.Routed(),
            {"placement": mp.Placement([np.roll([[*range(4)], [*range(4, 8)]], rank, 0)] * 2)},
            "where to start",
        ),
        (models.Routed(layers=2 + rank), {}, "number of MoE layers"),
        (models.Routed(experts=8 + rank), {}, r"layers.0.weight: rank 0 has \[8, 12, 12\]"),
        (models.Routed(seed=rank), {}, "weights of layers.0"),
        (models.Routed(), {"interval": -rank or 1}, "interval must be"),
        (models.Routed(), {"state": "absent.safetensors"}, "absent.safetensors"),
    ):
        with pytest.raises((ValueError, RuntimeError, OSError), match=cause):
            mp.attach(model, **options)
        assert len(model.layers[0].weight) >= 8

    model, reference = models.routed_pair()
    runtime = mp.attach(model)
    with pytest.raises(RuntimeError, match="different placements"):
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(rank)))
    with pytest.raises(ValueError if rank else RuntimeError, match=r"num_ranks|rank 1 failed"):
        runtime.apply(mp.Placement.contiguous(2, 8, 2 + rank))
    with pytest.raises(RuntimeError, match="rank 0 is at APPLY of model 0 and rank 1 at DETACH"):
        runtime.detach() if rank else runtime.apply(runtime.placement)
    models.assert_same_rows(model, reference, models.batch(30, rank))


def test_ranks_that_disagree_are_told_how():
    on_ranks(2, disagreeing)


class Unreliable:
    def plan(self, window):
        if window.loads[0, 0] > window.loads[0, 1]:
            raise ArithmeticError("no plan")
        time.sleep(0.4)
        return mp.Placement(np.roll(window.placement.slots, 1, axis=1))


def slow_and_failing(rank):
    models.rebalancer._PLAN_PATIENCE = 0.05
    model, reference = models.routed_pair()
    runtime = mp.attach(model, interval=2, policy=Unreliable(), cost=models.COST)
    seen = []
    for step in range(40):
        time.sleep(0.03 * (rank == step % 2))
        models.assert_same_rows(model, reference, models.batch(50, rank, hot=[int(step > 5)]))
        seen.append(runtime.placement)
    assert everyone(seen)[0] == seen
    assert len(set(seen)) == 2
    assert "no plan" in runtime.summary()["last_error"]


def test_slow_ranks_and_a_slow_or_failing_policy():
    on_ranks(2, slow_and_failing)
