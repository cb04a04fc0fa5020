"""What holds for every policy."""

import pickle

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.allocation import regularized_greedy_step
from moe_placement.offline.replay import example_trace
from support.placements import random_placement

COST = mp.CostModel(1e-6, 5e-5)
START = mp.Placement.contiguous(4, 64, 8, 8)
LOADS = example_trace()[::4]
POLICIES = ["guarded", "paper", "periodic", "fixed"]


@pytest.mark.parametrize("policy", POLICIES)
def test_pickled_and_reloaded_controllers_decide_alike(policy):
    first = mp.Controller(START, COST, policy, seed=3)
    for window in LOADS[:15]:
        first.step(window)
    reloaded = mp.Controller(START, COST, policy, seed=3)
    reloaded.load_state_dict(first.state_dict())
    unpickled = pickle.loads(pickle.dumps(first))
    for window in LOADS[15:]:
        assert first.step(window) == reloaded.step(window) == unpickled.step(window)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (np.full((4, 64), np.nan), "NaN"),
        (-np.ones((4, 64)), "negative"),
        (np.full((4, 64), np.inf), "infinite"),
        (np.ones((64, 4)), r"shape \(4, 64\)"),
        (np.full((4, 64), "1"), "real numbers"),
    ],
)
def test_bad_loads_change_nothing(policy, bad, cause):
    controller = mp.Controller(START, COST, policy)
    controller.step(LOADS[0])
    before = pickle.dumps(controller)
    with pytest.raises(ValueError, match=cause):
        controller.step(bad)
    assert pickle.dumps(controller) == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("experts", "ranks", "spare"), [(8, 12, 4), (8, 4, 0), (6, 4, 14), (5, 1, 0), (1, 3, 0)]
)
def test_extreme_loads_on_every_kind_of_layout(policy, experts, ranks, spare):
    rng = np.random.default_rng(0)
    controller = mp.Controller(mp.Placement.contiguous(2, experts, ranks, spare), COST, policy)
    for scale in rng.choice([0, 1e-9, 1, 1e3, 1e15], 30):
        loads = np.zeros((2, experts))
        loads[0] = scale * (np.eye(experts)[0] if rng.random() < 0.5 else rng.random(experts))
        before, after = controller.placement, controller.step(loads)
        assert (after.slots[1] == before.slots[1]).all()  # the idle layer
        assert (after.slots != before.slots).sum() == after.copies_from(before).sum()
    assert all(np.isfinite(array).all() for array in controller.state_dict().values())


@pytest.mark.parametrize("policy", POLICIES[:3])
@pytest.mark.parametrize("cap", [0, 1, 5])
def test_copies_per_step_are_capped(policy, cap):
    controller = mp.Controller(START, COST, policy, max_copies_per_step=cap)
    path = [START] + [controller.step(LOADS[0]) for _ in range(25)]
    assert max(path[t + 1].copies_from(path[t]).sum() for t in range(25)) == cap
    if cap and policy != "periodic":  # a part of a fresh packing need not be any better
        assert path[-1].rank_loads(LOADS[0]).max(1).sum() < START.rank_loads(LOADS[0]).max(1).sum()


def test_a_placement_changed_from_outside_is_taken_up():
    controller = mp.Controller(START, COST)
    for _ in range(10):
        settled = controller.step(LOADS[0])
    controller.placement = random_placement(START, np.random.default_rng(0))
    for _ in range(4):
        controller.step(LOADS[0])
    peaks = [p.rank_loads(LOADS[0]).max(1).sum() for p in (settled, controller.placement)]
    assert peaks[1] < 1.05 * peaks[0]
    with pytest.raises(ValueError, match="num_ranks is 4, expected 8"):
        controller.placement = mp.Placement.contiguous(4, 64, 4)


def test_the_paper_policy_is_lazy_threshold_rounding():
    start = mp.Placement.contiguous(1, 64, 100)
    controller = mp.Controller(start, COST, "paper", seed=5)
    x, theta = start.replica_counts()[0] - 1, np.random.default_rng(5).random(64)
    for window in LOADS[:, :1]:
        x = regularized_greedy_step(window[0] * 1e-6 / (5e-5 / 2), x)
        floors = np.maximum(0, np.floor(x - theta))
        before, after = controller.placement, controller.step(window)
        old, new = before.replica_counts()[0] - 1, after.replica_counts()[0] - 1
        assert (floors <= new).all()
        assert (new <= np.maximum(floors, old)).all()
        assert after.copies_from(before)[0] == np.maximum(new - old, 0).sum()
    assert controller.placement != start


def test_periodic_reaches_eplbs_published_peak():
    loads = [[600, 560, 120, 120, 20, 10, 10, 10]]
    controller = mp.Controller(mp.Placement.contiguous(1, 8, 8, 8), COST, "periodic")
    assert controller.step(loads).rank_loads(loads).max() == 232


def test_a_users_policy_is_followed_and_checked():
    class Reverse:
        def plan(self, window):
            return mp.Placement(window.placement.slots[: int(window.loads[0, 0]), ::-1])

    controller = mp.Controller(START, COST, Reverse())
    moved = controller.step(np.full((4, 64), 4))
    assert (np.sort(moved.slots) == np.sort(START.slots[:, ::-1])).all()
    with pytest.raises(ValueError, match="num_layers"):
        controller.step(np.ones((4, 64)))
    assert controller.placement == moved


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": "eplb"}, "unknown policy"),
        ({"policy": object()}, "no plan"),
        ({"seed": -1}, "seed"),
        ({"ranks_per_node": 3}, "does not divide"),
        ({"expert_groups": 4}, "needs ranks_per_node"),
        ({"ranks_per_node": 2, "expert_groups": 2}, "shared equally"),
        ({"ranks_per_node": 4, "expert_groups": 2, "policy": "paper"}, "guarded"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mp.Controller(START, COST, **options)


@pytest.mark.parametrize("price", [0, -1, np.nan, np.inf, "1"])
def test_bad_prices_are_named(price):
    with pytest.raises(ValueError, match="seconds_per_copy"):
        mp.CostModel(1e-6, price)
