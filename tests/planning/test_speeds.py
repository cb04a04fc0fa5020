"""Learning ranks' speeds from noisy times, and when the policy acts on them."""

import dataclasses
import pickle

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.timing.fit import CostFit
from moe_placement.timing.speeds import RankSpeeds


def one_round(learner, slowness, rng, calls=16, noise=0.05, interrupted=0.0, absent=()):
    ranks = np.repeat([r for r in range(len(slowness)) if r not in absent], calls)
    ratios = np.array(slowness)[ranks] * rng.lognormal(0, noise, len(ranks))
    ratios *= np.where(rng.random(len(ranks)) < interrupted, rng.uniform(2, 50, len(ranks)), 1)
    learner.add(ranks, ratios * rng.lognormal(0, 1))  # the prices may be wrong for all alike
    return learner.speeds


@pytest.mark.parametrize(
    "slowness", [[1, 1.5], [2, 1], [1, 1, 1.3, 1], [3, 1, 1, 1.5], [1] * 7 + [8]]
)
def test_slow_ranks_are_found_in_three_rounds_and_forgiven_in_two(slowness):
    learner, rng = RankSpeeds(len(slowness)), np.random.default_rng(0)
    seen = [one_round(learner, slowness, rng, calls=64, interrupted=0.2) for _ in range(3)]
    assert (seen[1] == 1).all()
    assert 1 / seen[2] == pytest.approx(slowness, rel=0.05)
    seen = [one_round(learner, np.ones(len(slowness)), rng) for _ in range(2)]
    assert (seen[0] < 1).any() and (seen[1] == 1).all()


def test_a_rank_of_a_faster_kind_is_found_and_a_worsening_one_followed():
    learner, rng = RankSpeeds(4), np.random.default_rng(0)
    for slowness in ([0.5, 1, 1, 1], [0.5, 1, 1.5, 1], [0.5, 1, 3, 1], [0.5, 1, 1.4, 1]):
        for _ in range(3):
            speeds = one_round(learner, slowness, rng, noise=0.02)
        assert 1 / speeds == pytest.approx(slowness, rel=0.05)


def test_noise_interruptions_and_long_pauses_change_no_speed():
    learner, rng = RankSpeeds(8), np.random.default_rng(0)
    for index in range(2000):
        paused = np.where(np.arange(8) == index // 10 % 8, 1 + 99 * (index % 10 == 0), 1)
        assert (one_round(learner, paused, rng, noise=0.1, interrupted=0.3) == 1).all()


def test_few_calls_add_up_to_rounds():
    learner, rng = RankSpeeds(2), np.random.default_rng(0)
    seen = [one_round(learner, [1, 2], rng, calls=1)[1] for _ in range(24)]
    assert seen[22] == 1 and seen[23] == pytest.approx(0.5, rel=0.1)


def test_a_rank_that_was_relieved_of_all_work_gets_another_chance():
    learner, rng = RankSpeeds(4), np.random.default_rng(0)
    for _ in range(3):
        one_round(learner, [1, 1, 1, 4], rng)
    seen = [one_round(learner, [1] * 4, rng, absent=[3])[3] for _ in range(40)]
    assert seen[0] < 0.3 and seen[-1] == 1 and seen == sorted(seen)


def test_a_slow_rank_does_not_raise_the_prices():
    rng, prices = np.random.default_rng(0), np.array([2e-6, 1e-4])

    def samples(count, slowness):
        work = np.column_stack([rng.integers(8, 500, count), rng.integers(1, 9, count)])
        ranks = np.arange(count) % 2
        return np.column_stack([work, (work @ prices + 1e-4) * np.where(ranks, slowness, 1), ranks])

    fit = CostFit(2, samples(8, 1)[:, :3], mp.CostModel(1, 1))
    for _ in range(20):
        fit.add_times(samples(200, 2))
    cost = fit.cost()
    assert (cost.seconds_per_token, cost.seconds_per_replica) == pytest.approx(prices, rel=0.03)
    assert cost.rank_speeds == pytest.approx([1, 0.5], rel=0.03)


def windows_until_a_move(copy_seconds, load_first, is_slow_from_the_start=False):
    """Rank 0 turns half as fast. Swapping one of its hot experts for a cold one saves 0.13 s."""
    loads, cost = np.array([[100, 100, 10, 10] * 4]), mp.CostModel(1e-3, copy_seconds)
    slow = dataclasses.replace(cost, rank_speeds=[0.5, 1, 1, 1])
    start = mp.Placement.contiguous(1, 16, 4)
    controller = mp.Controller(
        start, slow if is_slow_from_the_start else cost, load_first=load_first
    )
    for _ in range(0 if is_slow_from_the_start else 300):
        assert controller.step(loads) == start
    controller = pickle.loads(pickle.dumps(controller))
    controller.cost = slow
    windows = next(n for n in range(1, 200) if controller.step(loads) != start)
    assert slow.rank_seconds(controller.placement, loads).max() < 0.9 * 0.44
    return windows


@pytest.mark.parametrize("load_first", [False, True])
def test_experts_leave_a_slow_rank_once_it_has_cost_what_the_copies_will(load_first):
    assert windows_until_a_move(1e-3, load_first) == 1
    assert 2 / 0.13 <= windows_until_a_move(1.0, load_first) <= 5 * 2 / 0.13


def test_speeds_that_are_given_from_the_start_are_acted_on_at_once():
    assert windows_until_a_move(0.05, False, is_slow_from_the_start=True) <= 2


def test_a_rank_at_half_speed_takes_twice_the_seconds():
    cost, placement = mp.CostModel(0.1, 1, rank_speeds=[1, 0.5]), mp.Placement([[[0], [1]]])
    np.testing.assert_allclose(cost.rank_seconds(placement, [[30, 30]]), [[3, 6]])
