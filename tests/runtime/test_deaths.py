"""Nobody waits out the timeout for a rank that has died or given up, and no failed copy counts."""

import os
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

import moe_placement as mp
from moe_placement.runtime.comm import torch_internals
from moe_placement.runtime.comm.process_world import ProcessWorld
from support import models
from support.processes import on_ranks

# The ranks are given far less time than their timeout, so one that waits for it fails the test.
TIMEOUT, SECONDS = 200, 40


class Wide(nn.Module):
    """Cheap to run whatever its size, so that most of the time goes on messages."""

    def __init__(self, depth):
        super().__init__()
        self.weight = nn.Parameter(
            torch.randn(6, depth, 1024, generator=torch.Generator().manual_seed(0))
        )

    def forward(self, hidden_states, top_k_index, top_k_weights):
        is_chosen = top_k_index[..., None] == torch.arange(len(self.weight))
        return hidden_states * ((is_chosen * top_k_weights[..., None]).sum(1) @ self.weight[:, 0])


@torch.no_grad()
def dying_during(rank, what, victim):
    model = nn.Sequential(Wide(2048 if what == "copy" else 1)).eval()
    model.forward = lambda *batch: model[0](*batch)
    runtime = mp.attach(model, policy="fixed", cost=models.COST, shared_batch=True, timeout=TIMEOUT)
    batch = torch.ones(4096, 1024), torch.zeros(4096, 1, dtype=torch.int64), torch.ones(4096, 1)
    if rank == victim:
        threading.Timer(0.2 + 0.07 * victim, os.kill, [os.getpid(), signal.SIGKILL]).start()
    with pytest.raises(RuntimeError, match="lost contact"):
        while True:
            if what == "copy":
                runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, 1)))
            else:
                model(*batch)
    assert runtime.status().state == "finished"
    time.sleep(1)  # a survivor that left would itself tell the other


@pytest.mark.parametrize("victim", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("what", ["copy", "sum"])
def test_a_death_among_large_messages_is_noticed(what, victim):
    on_ranks(3, dying_during, what, victim, may_die=[victim], seconds=SECONDS)


def failing_in_the_closing_sum(rank):
    def fail(world, tensor):
        raise ValueError("injected")

    model = models.Routed()
    runtime = mp.attach(model, cost=models.COST, timeout=TIMEOUT)
    if rank == 1:
        ProcessWorld.all_reduce = fail
    with pytest.raises(RuntimeError, match=r"lost contact|no longer serve"):
        runtime.drain() if rank else model(*models.batch(9))
    assert runtime.status().state == "finished"
    dist.barrier()  # all stay alive, so only hanging up can have ended the waits


def test_an_error_in_a_lending_ranks_closing_sum_leaves_nobody_waiting():
    on_ranks(3, failing_in_the_closing_sum, seconds=SECONDS)


def aborting_silently(rank):
    """As NCCL may: the calls return, and nothing has arrived."""
    model, reference = models.routed_pair()
    runtime = mp.attach(model, cost=models.COST, timeout=TIMEOUT)
    before = runtime.placement
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "batch_isend_irecv", lambda ops: [SimpleNamespace(wait=lambda: True)])
        with pytest.raises(RuntimeError, match="did not arrive"):
            runtime.apply(mp.Placement(np.roll(before.slots, 1, 1)))
    assert runtime.placement == before
    models.assert_same_rows(model, reference, models.batch(9, rank))
    runtime.detach()


def test_a_send_that_was_aborted_never_wins_the_vote():
    on_ranks(2, aborting_silently, seconds=SECONDS)


def in_a_subgroup_after_uneven_groups(rank):
    dist.new_group([0, 2])
    pair = dist.new_group([0, 1])
    for _ in range(2 * (rank < 2)):
        model, reference = models.routed_pair()
        runtime = mp.attach(model, group=pair, cost=models.COST)
        models.assert_same_rows(model, reference, models.batch(9, rank))
        runtime.detach()
    dist.all_reduce(total := torch.ones(1), group=dist.new_group([0, 1, 2]))
    assert total == 3


def test_our_groups_neither_depend_on_the_scripts_nor_disturb_them():
    on_ranks(3, in_a_subgroup_after_uneven_groups, seconds=SECONDS)


def on_a_changed_pytorch(rank):
    c10d, names = dist.distributed_c10d, torch_internals._NAMES
    torch_internals._NAMES = (*names, "_world.renamed")
    with pytest.raises(RuntimeError, match=r"PyTorch .* has no .*_world.renamed"):
        mp.attach(models.Routed())
    torch_internals._NAMES = names
    new_group, naming = dist.new_group, c10d._process_group_name

    def naming_in_its_own_way(*args, **kwargs):
        c10d._process_group_name = naming
        return new_group(*args, **kwargs)

    dist.new_group = naming_in_its_own_way
    with pytest.raises(RuntimeError, match="names groups in another way"):
        mp.attach(models.Routed())


def test_a_private_name_that_has_changed_is_an_error_and_no_hang():
    on_ranks(2, on_a_changed_pytorch, seconds=SECONDS)
