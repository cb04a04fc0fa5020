"""The policy, when it is told how tokens came in batches."""

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.offline.batches import Batches
from moe_placement.offline.replay import replay
from moe_placement.routing.batch_mix import LARGE, BatchMix
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import Split

GPU = mp.CostModel(1e-7, 1e-5, seconds_per_replica=1.2e-5, seconds_per_call=2e-5, overlap=1)


def late_seconds(sizes, shares, ranks, spare, policy="guarded", split="auto"):
    """Of the second half of a run, copies included."""
    start = mp.Placement.contiguous(1, len(shares), ranks, spare)
    batches = Batches(sizes, shares[None, None], None, 4, 0)
    run = replay(batches, mp.Controller(start, GPU, policy), split)
    return (run.latency_seconds + run.copy_seconds)[12:].sum()


def test_with_no_spare_slots_it_levels_active_experts_rather_than_tokens():
    # One expert has as many tokens as the next five, but it is read once like each of them.
    shares = np.array([50.0] + [10] * 7 + [0.01] * 8)
    ideal = 12 * 16 * (GPU.seconds_per_call + 4 * GPU.seconds_per_replica)
    assert late_seconds([24], shares, 2, 0) < 1.03 * ideal
    assert late_seconds([24], shares, 2, 0, "periodic") > 1.15 * ideal


@pytest.mark.parametrize("sizes", [[4], [16], [256], [32] * 15 + [4096], [8192]], ids=max)
def test_at_every_size_it_beats_experts_in_order_and_a_packing_that_splits_evenly(sizes):
    shares = np.random.default_rng(0).lognormal(0, 1, 64)
    ours = late_seconds(sizes, shares, 8, 8)
    assert ours < 1.01 * late_seconds(sizes, shares, 8, 0, "fixed")
    assert ours < late_seconds(sizes, shares, 8, 8, "periodic", "even")


def test_a_mix_counts_the_passes_that_used_each_expert():
    loads = np.array([[[3, 0, 0, 1]], [[2, 0, 0, 0]], [[1, 1, 2, 0]], [[9000, 9000, 9000, 9000]]])
    mix = BatchMix.of(loads, np.array([Split.BEST] * 3 + [Split.LEVELLED]), GPU)
    assert mix.passes.sum(2).tolist() == [[2, 1, 1]]
    assert mix.active.tolist() == [[[2, 0, 0, 1], [1, 1, 1, 0], [1, 1, 1, 1]]]
    assert mix.tokens[0, :, Split.BEST].tolist() == [6, 4, 0]
    assert mix.tokens[0, LARGE, Split.LEVELLED] == 36_000


def test_decode_spends_no_more_copies_than_its_credit():
    rng, start = np.random.default_rng(0), mp.Placement.contiguous(1, 32, 4, 4)
    cost = mp.CostModel(1e-9, 2e-3, seconds_per_replica=1e-5, overlap=1)
    controller, copies, earned = mp.Controller(start, cost), 0, start.slots.size
    for window in range(200):
        if window % 10 == 0:
            chances = rng.random(32) ** 3
        loads = (rng.random((64, 1, 32)) < chances).astype(int)
        traffic = Passes.each(loads, np.full(64, Split.BEST)).traffic(cost)
        before = controller.placement
        copies += controller.close_window(traffic).copies_from(before).sum()
        earned += loads.sum() * 1e-5 / 4 / 2e-3
        assert controller.state_dict()["policy.credit"][0] == pytest.approx(earned - copies)
        assert copies <= earned
    assert copies > 0


def test_groups_change_nodes_in_decode():
    rng, start = np.random.default_rng(0), mp.Placement.contiguous(1, 64, 8, 8)
    cost = mp.CostModel(8e-8, 1e-5, seconds_per_replica=1.1e-5, overlap=1)
    controller = mp.Controller(start, cost, ranks_per_node=4, expert_groups=8)
    for _ in range(30):
        loads = (rng.random((16, 1, 64)) < np.repeat([0.75, 0.15], 32)).astype(int)
        placement = controller.close_window(
            Passes.each(loads, np.full(16, Split.BEST)).traffic(cost)
        )
    assert (np.unique(placement.slots[0, :4] // 8) < 4).sum() == 2  # of the four hot groups
