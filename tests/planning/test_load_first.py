"""The controller in the paper's timing: it sees a window, and then places it."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import moe_placement as mp
from moe_placement.allocation import regularized_greedy_step
from moe_placement.offline.replay import replay

START = mp.Placement.contiguous(3, 32, 8, 8)


def bursts(windows=40, layers=3, seed=0):
    """Each window has another hot expert, which no forecast can know."""
    rng = np.random.default_rng(seed)
    loads = rng.poisson(100, (windows, layers, 32))
    np.put_along_axis(loads, rng.integers(32, size=(windows, layers, 1)), 1200, axis=2)
    return loads


def play(loads, tokens_per_copy, policy="guarded", load_first=True):
    controller = mp.Controller(
        START, mp.CostModel(1, tokens_per_copy), policy, load_first=load_first
    )
    return replay(loads, controller, load_first=load_first)


def test_cheap_copies_level_batches_that_no_forecast_could():
    first, after = play(bursts(), 5), play(bursts(), 5, load_first=False)
    assert first.totals()["imbalance"] < 1.1 < 1.7 < after.totals()["imbalance"]
    assert first.totals()["total_seconds"] < 0.7 * after.totals()["total_seconds"]
    assert first.totals()["total_seconds"] < play(bursts(), 5, "periodic").totals()["total_seconds"]


def test_a_copy_that_costs_more_than_it_saves_is_not_made():
    """It takes a window or two to tell a burst from a lasting load."""
    assert play(bursts(), 5000).copies[2:].sum() == 0


def test_a_copy_too_dear_for_one_batch_is_made_for_many():
    ours, never = (play(bursts(1).repeat(60, axis=0), 1500, name) for name in ("guarded", "fixed"))
    assert ours.totals()["total_seconds"] < 0.7 * never.totals()["total_seconds"]


def test_the_paper_policy_decides_the_same_either_way():
    """Its timing is the caller's business, since it forecasts nothing."""
    pair = [mp.Controller(START, mp.CostModel(1, 20), "paper", load_first=each) for each in (0, 1)]
    for window in bursts():
        one, other = (each.step(window) for each in pair)
        np.testing.assert_array_equal(one.replica_counts(), other.replica_counts())


@pytest.mark.parametrize("policy", ["guarded", "paper"])
@pytest.mark.parametrize("cap", [0, 1, 5])
def test_caps_hold_over_all_layers(policy, cap):
    controller = mp.Controller(
        START, mp.CostModel(1, 1), policy, max_copies_per_step=cap, load_first=True
    )
    path = [START] + [controller.step(window) for window in bursts(10)]
    assert max(b.copies_from(a).sum() for a, b in itertools.pairwise(path)) == cap


def test_groups_stay_inside_their_nodes():
    options = {"ranks_per_node": 4, "expert_groups": 4, "load_first": True}
    controller = mp.Controller(START, mp.CostModel(1, 5), **options)
    for window in bursts(10):
        placement = controller.step(window)
        for first, second in placement.slots.reshape(3, 2, -1) // 8:
            assert not set(first) & set(second)
        assert placement.rank_loads(window).max() < 0.6 * START.rank_loads(window).max()


def test_a_restored_controller_decides_alike():
    original, reloaded = (mp.Controller(START, mp.CostModel(1, 50), load_first=True) for _ in "ab")
    for window in bursts(5):
        original.step(window)
    reloaded.step(bursts(seed=2)[0])
    reloaded.load_state_dict(original.state_dict())
    unpickled = pickle.loads(pickle.dumps(original))
    for window in bursts(10, seed=1):
        assert original.step(window) == reloaded.step(window) == unpickled.step(window)


def best_split_peak(slots, loads):
    """The least peak over all ways for replicas to share `loads`, by linear programming."""
    per_rank = np.kron(np.eye(len(slots)), np.ones(slots.shape[1]))
    per_expert = slots.ravel() == np.arange(len(loads))[:, None]
    return linprog(
        np.eye(slots.size + 1)[-1],
        np.column_stack([per_rank, -np.ones(len(slots))]),
        np.zeros(len(slots)),
        np.column_stack([per_expert, np.zeros(len(loads))]),
        loads,
    ).fun


def test_copies_chosen_for_a_levelled_split_cost_less_there_than_those_for_an_even_one():
    totals, price = [0, 0], 30
    for seed, is_levelled in itertools.product(range(4), (False, True)):
        start = mp.Placement.contiguous(1, 32, 8, 8)
        controller = mp.Controller(start, mp.CostModel(1, price), seed=seed, load_first=True)
        slots = start.slots[0]
        for window in bursts(layers=1).astype(float):
            placed = controller.place_layer(0, window[0], slots, 0, is_levelled=is_levelled)
            if placed is not None:
                totals[is_levelled] += (
                    price * mp.Placement([placed]).copies_from(mp.Placement([slots]))[0]
                )
                slots = placed
            controller.learn(window)
            totals[is_levelled] += best_split_peak(slots, window[0])
    assert totals[True] < totals[False]


def live_step(controller, slots, loads):
    """As the runtime places one layer, and then learns."""
    placed = controller.place_layer(0, loads, slots, 0)
    controller.learn(loads[None])
    return slots if placed is None else placed


def debt(floors, placement):
    return np.maximum(floors - placement.replica_counts()[0], 0).sum()


@pytest.mark.parametrize("has_credit", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_the_steps_of_the_proof_hold_as_served_live(seed, has_credit):
    """With a slot to a rank: three times the fractional latency, the debt, and the credit."""
    rng = np.random.default_rng(seed)
    experts = int(rng.integers(2, 24))
    placement = mp.Placement.contiguous(1, experts, experts + int(rng.integers(1, 40)))
    controller = mp.Controller(placement, mp.CostModel(1, 2), seed=seed, load_first=True)
    floors, thresholds = placement.replica_counts()[0], np.random.default_rng(seed).random(experts)
    x, credit = floors - 1.0, placement.slots.size * has_credit
    if not has_credit:  # as late in a run, which is when the credit can bind
        controller.load_state_dict(controller.state_dict() | {"policy.credit": np.zeros(1)})
    lasting = rng.exponential(1, experts) ** 2
    for _ in range(150):
        loads = rng.exponential(10 ** rng.uniform(-2, 2), experts) ** 2
        if seed % 3 == 2:  # light but steady, so many copies seem to pay in the long run
            loads = lasting
        elif seed % 3:  # an adversary asks for the expert with the fewest replicas
            loads = 30.0 * (np.arange(experts) == placement.replica_counts()[0].argmin())
        x = regularized_greedy_step(loads, x)
        earlier, floors = floors, 1 + np.maximum(0, np.floor(x - thresholds))
        before = placement
        placement = mp.Placement([live_step(controller, placement.slots[0], loads)])
        fractional = (loads / (1 + x)).max()
        credit += fractional / 2
        spent = credit - (credit := controller.state_dict()["policy.credit"][0])
        forced = placement.copies_from(before)[0] - spent
        rises = np.maximum(floors - earlier, 0).sum()
        assert forced + debt(floors, placement) <= debt(earlier, before) + rises + spent + 1e-6
        assert placement.rank_loads(loads[None]).max() <= 3 * fractional * (1 + 1e-9)
        assert credit >= -1e-6
