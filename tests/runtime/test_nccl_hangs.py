"""What would hang under NCCL, as far as gloo and a recording of tensor operations can show it."""

import collections
import gc
import weakref

import numpy as np
import pytest
import torch
import torch.distributed as dist

import moe_placement as mp
from moe_placement.runtime.comm import process_world
from moe_placement.runtime.comm.world import Message
from moe_placement.runtime.expert_map import ExpertMap
from support import device, models
from support.processes import on_ranks


def attached(**options):
    model = models.tiny("qwen3_moe", num_hidden_layers=1, experts_implementation="batched_mm")
    options |= {"shared_batch": True, "cost": models.COST, "interval": 100}
    return model.model.layers[0].mlp, mp.attach(model.model.layers[0].mlp, **options)


ROWS = torch.ones(1, 3, 32)


@torch.no_grad()
def ending_after_a_graph(rank, how, detaches):
    ended, shutdown = [], dist.ProcessGroup.shutdown
    dist.ProcessGroup.shutdown = lambda group: ended.append(id(group)) or shutdown(group)
    block, runtime = attached()
    tokens, weights = weakref.ref(runtime._world._tokens), id(runtime._world._weights)
    if how == "compiled":
        torch.compile(block, backend="eager")(ROWS)
    elif how == "captured":
        device.capture(lambda rows: block(rows), ROWS)
    else:
        block(ROWS)
    address = id(tokens())
    ended.clear()
    if detaches:
        runtime.detach()
    dist.destroy_process_group()
    gc.collect()
    assert weights in ended
    assert (address in ended, tokens() is None) == (how == "eager",) * 2


@pytest.mark.parametrize(
    ("how", "detaches"),
    [("eager", True), ("compiled", True), ("captured", True), ("captured", False)],
)
def test_a_group_whose_calls_a_graph_may_hold_is_never_ended(how, detaches):
    on_ranks(2, ending_after_a_graph, how, detaches)


@torch.no_grad()
def missing_a_replay(rank):
    block, runtime = attached(timeout=2)
    replay = device.capture(lambda rows: block(rows), ROWS)
    expected = block(ROWS)
    if rank == 0:
        with pytest.raises(RuntimeError, match="rank 1 is alive, but did not join"):
            runtime.before_replay()
    dist.barrier()
    runtime.before_replay()
    torch.testing.assert_close(replay(ROWS), expected)
    runtime.after_replay()
    assert runtime.summary()["passes"] == 2

    if rank == 0:  # with no meeting first, its collectives are queued and can never finish
        with pytest.raises(RuntimeError, match="did not join"):
            runtime.after_replay()
        with pytest.raises(RuntimeError, match="launched on some ranks only"):
            block(ROWS)
    dist.barrier()


def test_ranks_meet_before_a_replay():
    on_ranks(2, missing_a_replay)


@torch.no_grad()
def failing_beside_a_launch(rank):
    block, runtime = attached(timeout=20)
    ExpertMap.reload = None  # it would wait behind the collectives
    if rank == 0:
        with pytest.raises(RuntimeError, match="rank 1 failed"):
            runtime.after_replay()
    else:
        with pytest.raises(ValueError, match="unpack"):
            block(ROWS[0, 0])
    with pytest.raises(RuntimeError, match="launched on some ranks only"):
        block(ROWS)


def test_a_rank_that_fails_beside_a_launched_graph_finishes_all_at_once():
    on_ranks(2, failing_beside_a_launch, seconds=15)


@torch.no_grad()
def device_never_finishes(rank):
    block, runtime = attached()
    device.capture(lambda rows: block(rows), ROWS)
    process_world.finishes_within = lambda *args: False
    with device.host_transfers() as reads, pytest.raises(RuntimeError, match="lost contact"):
        for _ in range(100):
            runtime.after_replay()
    assert not reads


def test_the_device_is_not_read_behind_a_graph_that_does_not_finish():
    on_ranks(2, device_never_finishes)


@pytest.mark.parametrize(("ranks", "slots"), [(2, 128), (32, 9), (256, 1)])
def test_no_rank_has_many_sends_or_receives_under_way(ranks, slots):
    """As in `detach`, every rank gets every expert."""
    pairs = [(expert // slots, rank) for rank in range(ranks) for expert in range(256)]
    messages = [Message(*pair, [index], []) for index, pair in enumerate(pairs)]
    batches = process_world.in_batches(messages)
    for side in (0, 1):
        assert max(max(collections.Counter(m[side] for m in b).values()) for b in batches) == 16
    in_order = [message for batch in batches for message in batch]
    assert sorted(in_order, key=lambda m: m[:2]) == sorted(messages)  # each pair's keep their order
    assert len(batches) <= 4 * max(256, ranks * slots) / 16


def many_sends(rank):
    model, reference = models.routed_pair(layers=1, experts=80)
    sizes, send = [], dist.batch_isend_irecv
    runtime = mp.attach(model, cost=models.COST)
    dist.batch_isend_irecv = lambda operations: sizes.append(len(operations)) or send(operations)
    runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, axis=1)))
    runtime.detach()
    models.assert_same_weights(model, reference)
    assert max(sizes) == 2 * 16 * 2  # directions, experts and tensors


def test_moves_and_detach_send_in_such_batches():
    on_ranks(2, many_sends)
