"""A controller for other ranks: what it keeps, what it plans, and how few copies that takes."""

import itertools
import logging
import pickle

import numpy as np
import pytest

import moe_placement as mp
from benchmarks import traffic
from benchmarks.resize import CHANGES, COST, copies, imbalance
from moe_placement.planning.survival import survival
from moe_placement.policies.greedy_packing import pack_as_eplb
from moe_placement.policies.resizing import held_by


def learned(ranks, width, experts=64, layers=3, cost=COST, **options):
    """A controller after eight windows, and the ninth."""
    *past, coming = traffic.steady(np.random.default_rng(1), (9, layers, experts))
    start = mp.Placement.contiguous(layers, experts, ranks, ranks * width - experts)
    controller = mp.Controller(start, cost, **options)
    for loads in past:
        controller.step(loads)
    return controller, coming


def nodes_of_groups(placement, nodes, groups):
    """How many nodes hold some of each group, [layers, groups]."""
    group = (
        placement.slots.reshape(placement.num_layers, nodes, -1) * groups // placement.num_experts
    )
    return (group[..., None] == np.arange(groups)).any(2).sum(1)


@pytest.mark.parametrize("change", [*itertools.chain(*CHANGES.values())], ids=str)
def test_it_is_as_level_as_eplb_for_under_half_of_the_copies(change):
    controller, loads = learned(change.before, change.width, 256, ranks_per_node=8)
    ours = controller.resized(change.after, survivors=change.survivors).placement
    held = held_by(controller.placement, change.survivors, change.after)
    theirs = pack_as_eplb(loads, ours).slots
    assert imbalance(ours.slots, loads) < 1.03 * imbalance(theirs, loads)
    assert copies(ours.slots, held) < 0.45 * copies(theirs, held)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_layer_gets_the_best_placement_that_there_is(seed):
    loads = np.random.default_rng(seed).lognormal(12, 0.7, (1, 5)).round()
    controller = mp.Controller(mp.Placement.contiguous(1, 5, 4, 3), COST)
    controller.step(loads)
    every = itertools.combinations_with_replacement(itertools.combinations(range(5), 2), 3)
    best = min(imbalance(np.array([x]), loads) for x in every if len(set(np.ravel(x))) == 5)
    resized = controller.resized(3, survivors=[0, 2, 3])
    assert imbalance(resized.placement.slots, loads) < 1.01 * best


@pytest.mark.parametrize("width", [8, 10, 12])
def test_survivors_take_their_new_numbers_and_keep_their_slots(width):
    controller, _ = learned(10, 10)
    survivors = [9, 0, 4, 3, 7, 5, 1]
    resized = controller.resized(8, slots_per_rank=width, survivors=survivors)
    old, new = controller.placement.slots[:, survivors], resized.placement.slots
    assert new.shape == (3, 8, width)
    for layer, rank, slot in np.ndindex(3, 7, min(width, 10)):
        assert old[layer, rank, slot] == new[layer, rank, slot] or (
            old[layer, rank, slot] not in new[layer, rank]
        )
    assert resized.lost_experts == [sorted(set(range(64)) - set(x.ravel())) for x in old]
    assert any(resized.lost_experts) and not any(controller.lost_experts)


def test_the_forecast_is_kept_and_the_old_controller_is_untouched():
    controller, loads = learned(8, 10)
    before = controller.state_dict()
    resized = pickle.loads(pickle.dumps(controller.resized(7)))
    known = [name for name in before if name.startswith(("policy.forecast", "policy.activity"))]
    assert known and all(np.array_equal(before[x], resized.state_dict()[x]) for x in known)
    first = resized.placement
    assert resized.step(loads).copies_from(first).sum() <= 3  # it has nothing to catch up on
    controller.resized(9).step(loads)
    assert all(np.array_equal(x, controller.state_dict()[name]) for name, x in before.items())


def test_a_slow_rank_stays_slow_under_its_new_number():
    cost = mp.CostModel(1e-6, 1e-4, rank_speeds=[1, 1, 1, 1, 1, 0.5, 1, 1])
    controller, loads = learned(8, 10, cost=cost)
    resized = controller.resized(8, survivors=[1, 2, 5, 6, 7])
    assert resized.cost.rank_speeds == (1, 1, 0.5, 1, 1, 1, 1, 1)
    seconds = resized.cost.rank_seconds(resized.placement, loads)
    assert (seconds.max(1) < 1.03 * seconds.mean(1)).all()


def test_groups_stay_inside_nodes_wherever_they_can(caplog):
    controller, loads = learned(16, 8, ranks_per_node=4, expert_groups=8)
    halved = controller.resized(8, survivors=[4, 5, 6, 7, 12, 13, 14, 15])
    thinned = controller.resized(12, survivors=[x for x in range(16) if x % 4])
    for resized, nodes in ((halved, 2), (thinned, 4)):
        assert (nodes_of_groups(resized.placement, nodes, 8) == 1).all()
        theirs = pack_as_eplb(loads, resized.placement, nodes, 8).slots
        assert imbalance(resized.placement.slots, loads) < 1.03 * imbalance(theirs, loads)
    with caplog.at_level(logging.WARNING):
        ragged = controller.resized(15)
    assert "expert groups may go anywhere" in caplog.text
    assert imbalance(ragged.step(loads).slots, loads) < 1.03
    assert (nodes_of_groups(ragged.resized(16).placement, 4, 8) == 1).all()


def test_in_decode_it_does_not_pay_for_level_tokens_with_copies():
    """Every slot is read in each pass, which takes longer than any rank's tokens."""
    reading = mp.CostModel(1e-9, 1e-3, seconds_per_replica=1e-5, overlap=1)
    loads = np.random.default_rng(0).lognormal(10, 0.3, (2, 64)).round()
    made = []
    for cost in (reading, COST):
        controller = mp.Controller(
            mp.Placement.contiguous(2, 64, 8, 16), cost, max_copies_per_step=0
        )
        controller.step(loads, passes=1000)
        held = held_by(controller.placement, list(range(7)), 7)
        resized = controller.resized(7)
        made.append(copies(resized.placement.slots, held) - sum(map(len, resized.lost_experts)))
    assert 3 * made[0] < made[1]


class Staying:
    def plan(self, window):
        return window.placement


@pytest.mark.parametrize(
    "options",
    [{"policy": x} for x in ("paper", "periodic", "fixed", Staying())] + [{"load_first": True}],
)
def test_every_policy_goes_on(options):
    controller, loads = learned(8, 10, **options)
    for ranks in (7, 12):
        controller = controller.resized(ranks)
        if options.get("load_first"):
            assert imbalance(controller.placement.slots, loads) < 1.03
        assert controller.step(loads).slots.shape == (3, ranks, 10)


def test_with_nothing_learned_only_the_lost_experts_are_copied():
    controller = mp.Controller(mp.Placement.contiguous(2, 12, 4, 4), COST)
    resized = controller.resized(3, survivors=[0, 1, 3])
    held = held_by(controller.placement, [0, 1, 3], 3)
    assert copies(resized.placement.slots, held) == sum(map(len, resized.lost_experts)) > 0


@pytest.mark.parametrize(
    ("ranks", "options", "cause"),
    [
        (6, {}, "needs 4 more slots: at least 11 on each rank, or at least 7 ranks"),
        (8, {"slots_per_rank": 65}, "twice on a rank"),
        (8, {"slots_per_rank": 0}, "slots_per_rank"),
        (0, {}, "ranks"),
        (8, {"survivors": [1, 1]}, "different ranks from 0 to 7"),
        (8, {"survivors": [8]}, "different ranks from 0 to 7"),
        (8, {"survivors": [-1]}, "a survivor"),
        (7, {"survivors": range(8)}, "8 survivors are more than the 7 ranks"),
    ],
)
def test_what_cannot_be_done_is_named(ranks, options, cause):
    with pytest.raises(ValueError, match=cause):
        mp.Controller(mp.Placement.contiguous(1, 64, 8, 16), COST).resized(ranks, **options)


def test_what_is_said_beforehand_is_what_a_resize_finds():
    controller, _ = learned(8, 12)
    said = survival(controller.placement, COST, 1000)
    without = ([x for x in range(8) if x != lost] for lost in range(8))
    worst = max(sum(map(len, controller.resized(7, survivors=x).lost_experts)) for x in without)
    assert (said["repair_copies"], said["repair_bytes"]) == (worst, 1000 * worst)
    assert said["repair_seconds"] == pytest.approx(worst * COST.seconds_per_cross_node_copy)
    controller.resized(8 - said["losable_ranks"])
    with pytest.raises(ValueError, match="more slots"):
        controller.resized(7 - said["losable_ranks"])
