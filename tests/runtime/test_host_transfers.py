"""What crosses between host and device in a pass, and what crosses between ranks."""

import collections

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

import moe_placement as mp
from moe_placement.runtime.weights.rank_experts import RankExperts
from support import device, models
from support.processes import on_ranks, start


def transfers_in_passes(model, passes=3):
    ids, counts = models.prompts(batch=4, length=1), []
    for _ in range(passes):
        with torch.no_grad(), device.host_transfers() as seen:
            model(ids)
        counts.append(len(seen))
    return np.array(counts)


def added_transfers(rank, shared):
    added = {}
    for layers in (2, 6):
        model = models.tiny("qwen3_moe", num_hidden_layers=layers)
        model.set_experts_implementation("batched_mm")
        untouched = transfers_in_passes(model)
        mp.attach(model, spare_slots=2, shared_batch=shared, devices=2 if rank is None else None)
        added[layers] = transfers_in_passes(model) - untouched
    per_layer = 0 if shared else 1
    assert (added[6] - added[2] == 4 * per_layer).all()
    assert (added[2] - 2 * per_layer <= 3).all()


@pytest.mark.parametrize("shared", [False, True])
def test_a_small_batch_has_no_transfer_in_a_layer_but_the_metadata_of_own_batches(shared):
    on_ranks(2, added_transfers, shared)


def test_ranks_in_one_process_need_no_transfer_either():
    added_transfers(None, True)


def test_the_counter_of_transfers_sees_each_kind():
    ids = torch.arange(4)
    with device.host_transfers() as seen:
        ids.cpu(), ids.tolist(), int(ids[0]), ids[ids > 1], torch.from_numpy(np.ones(1))
        ids.repeat_interleave(ids), ids.repeat_interleave(ids, output_size=6), ids.sort()
    assert len(seen) == 6


def test_watching_reads_the_device_only_when_a_window_closes():
    model = models.tiny()
    model.set_experts_implementation("batched_mm")
    untouched = transfers_in_passes(model, 4)
    mp.watch(model, interval=4)
    assert (transfers_in_passes(model, 4) > untouched).tolist() == [False] * 3 + [True]


def count_collectives():
    """From now on, the first argument of each call, by the collective's name."""
    calls = collections.defaultdict(list)
    for name in ("all_to_all_single", "all_reduce", "broadcast", "batch_isend_irecv"):
        original = getattr(dist, name)

        def counting(first, *args, name=name, original=original, **kwargs):
            calls[name].append(first)
            return original(first, *args, **kwargs)

        setattr(dist, name, counting)
    return calls


def traffic(rank, shared, exact):
    model, reference = models.routed_pair(layers=3)
    options = {"shared_batch": shared, "exact": exact, "interval": 16}
    runtime = mp.attach(model, spare_slots=2, split="even", cost=models.COST, **options)
    calls, work, compute = count_collectives(), [], RankExperts.compute

    def recording(self, rows, slots, weights, counts):
        work.append((len(rows), sum(counts)))
        return compute(self, rows, slots, weights, counts)

    RankExperts.compute, tokens = recording, 20_000
    # Both choices of every token are on rank 1 alone.
    inputs = models.batch(tokens)[0], torch.tensor([[5, 6]] * tokens)
    models.assert_same_rows(model, reference, inputs)
    made = {name: len(each) for name, each in calls.items()}
    arrived = [len(each) for each in calls["all_to_all_single"] if each.is_floating_point()]
    if not shared:
        assert made == {"all_to_all_single": 3 * 3 + 3}
        assert work == [(2 * tokens * rank, 4 * tokens * rank)] * 3
        assert arrived == [2 * tokens * rank, 2 * tokens if exact else tokens] * 3
    elif exact:
        assert made == {"all_to_all_single": 3 * 3 + 3}
        assert arrived == [tokens, tokens] * 3  # two terms for half of them, and then all sums
    else:
        assert made == {"all_reduce": 3, "all_to_all_single": 3}
    assert not shared or [pairs for _, pairs in work] == [2 * tokens * rank] * 3
    runtime.apply(mp.Placement(runtime.placement.slots[:, :, ::-1]))
    assert "batch_isend_irecv" not in calls
    models.assert_same_rows(model, reference, models.batch(30))
    calls.clear()
    models.assert_same_rows(model, reference, models.batch(4))
    assert len(calls["all_to_all_single"]) == (3 + 3 if shared else 2 * 3 + 3)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_no_needless_collective_row_or_copy(shared, exact):
    on_ranks(2, traffic, shared, exact)


def one_rank_of_many(ranks, slots):
    dist.init_process_group("fake", rank=0, world_size=ranks, store=FakeStore())
    model = models.Routed(layers=4, experts=256)
    mp.attach(model, spare_slots=ranks * slots - 256, policy="fixed", cost=models.COST)
    calls = count_collectives()
    with torch.no_grad():
        model(*models.batch(4096, experts=256))
    sent = sum(t.nbytes for each in calls.values() for t in each if not t.is_floating_point())
    assert 0 < sent / 4 < ranks * 2 * 256 * 8 / 5  # a fifth of two counts for each rank and expert


@pytest.mark.parametrize(("ranks", "slots"), [(32, 9), (320, 1)])
def test_metadata_grows_with_the_slots_not_with_ranks_times_experts(ranks, slots):
    process = start(one_rank_of_many, ranks, slots)
    process.join()
    assert process.exitcode == 0
