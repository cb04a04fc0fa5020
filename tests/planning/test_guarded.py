"""The default policy: its guarantee, and how it behaves on traffic of known shape."""

import itertools
import math

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.allocation import exact_dynamic, regularized_greedy_step
from moe_placement.offline.replay import merge_steps, replay
from moe_placement.policies.forecast import Forecast

START = mp.Placement.contiguous(2, 64, 8, 8)
TOPICS = np.random.default_rng(0).dirichlet(np.full(64, 0.7), (4, 2))


def traffic(topics, tokens=4000):
    return np.random.default_rng(1).poisson(TOPICS[topics] * tokens)


def play(loads, tokens_per_copy, policy="guarded", start=START):
    return replay(loads, mp.Controller(start, mp.CostModel(1, tokens_per_copy), policy))


def hostile_loads(kind, placement, rng):
    experts = placement.num_experts
    if kind == "random":
        return rng.exponential(10 ** rng.uniform(-2, 2), (1, experts)) ** 2
    loads = np.zeros((1, experts))
    if kind == "least replicated":
        loads[0, placement.replica_counts().argmin()] = 30
    else:
        loads[0, placement.slots[0, rng.integers(placement.num_ranks)]] = 3
    return loads


@pytest.mark.parametrize("kind", ["random", "least replicated", "one rank"])
@pytest.mark.parametrize(("experts", "ranks", "spare"), [(6, 20, 0), (12, 4, 8), (5, 3, 7)])
def test_the_promise_holds_and_optional_copies_stay_in_budget(kind, experts, ranks, spare):
    rng, placement = np.random.default_rng(0), mp.Placement.contiguous(1, experts, ranks, spare)
    controller = mp.Controller(placement, mp.CostModel(1, 2), seed=7)  # so that r = loads
    x, theta = placement.replica_counts()[0] - 1, np.random.default_rng(7).random(experts)
    floors, width = placement.replica_counts()[0], placement.slots_per_rank
    allowed, copies = (1 + min(width, 2)) * placement.slots.size, 0
    for _ in range(200):
        loads = hostile_loads(kind, placement, rng)
        x = regularized_greedy_step(loads[0], x)
        old_floors, floors = floors, np.minimum(1 + np.maximum(0, np.floor(x - theta)), ranks)
        previous, placement = placement, controller.step(loads)
        fractional = (loads / (1 + x)).max()
        counts, harmless = placement.replica_counts()[0], max(3 * fractional, loads.sum() / ranks)
        assert (loads[0] / counts <= harmless * (1 + 1e-9)).all()
        # With several slots per rank, a forced replica may need one more copy to make way.
        rises, optional = np.maximum(floors - old_floors, 0).sum(), width * fractional / 2
        allowed += optional + min(width, 2) * (rises + optional)
        copies += placement.copies_from(previous)[0]
        assert copies <= allowed + 1e-6
        if width == 1:
            assert placement.rank_loads(loads).max() <= 3 * fractional * (1 + 1e-9)


@pytest.mark.parametrize("load_first", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_ranks_that_are_level_are_forced_to_copy_nothing(seed, load_first):
    start = mp.Placement([[[rank, *(4 + (rank + np.arange(3)) % 4)] for rank in range(4)]])
    controller = mp.Controller(start, mp.CostModel(1e-6, 2e-3), seed=seed, load_first=load_first)
    assert all(controller.step([[9000] * 4 + [300] * 4]) == start for _ in range(50))


def test_without_credit_a_floor_still_relieves_an_expert_that_breaks_the_promise():
    controller = mp.Controller(mp.Placement.contiguous(1, 8, 32), mp.CostModel(1, 2))
    controller.load_state_dict(controller.state_dict() | {"policy.credit": np.full(1, -1e12)})
    loads = [[0] * 7 + [1000]]
    assert controller.step(loads).rank_loads(loads).max() <= 3 * 1000 / 25


def test_replay_charges_a_copy_between_nodes_at_its_own_price():
    cost = mp.CostModel(1e-6, 1e-4, seconds_per_cross_node_copy=1e-3)
    controller = mp.Controller(mp.Placement.contiguous(1, 4, 2), cost, ranks_per_node=1)
    totals = replay(np.tile([9000.0, 9000, 100, 100], (8, 1, 1)), controller).totals()
    assert totals["copy_seconds"] == pytest.approx(1e-3 * totals["copies"]) and totals["copies"]


def test_an_empty_budget_stops_optional_copies():
    controller = mp.Controller(mp.Placement.contiguous(2, 64, 8), mp.CostModel(1, 1e-3))
    state = controller.state_dict()
    state["policy.credit"][0] = -1e12
    controller.load_state_dict(state)
    before, after = controller.placement, controller.step(traffic([0])[0])
    assert after.copies_from(before)[0] == 0 < after.copies_from(before)[1]


@pytest.mark.parametrize("seed", range(6))
def test_total_cost_against_the_exact_optimum(seed):
    rng, start = np.random.default_rng(seed), mp.Placement.contiguous(1, 4, 10)
    r = (rng.exponential(3, (6, 4)) ** 2).repeat(5, axis=0) * rng.uniform(0.7, 1.3, (30, 4))
    optimum = exact_dynamic(r, start.replica_counts()[0] - 1).cost
    run = replay(r[:, None], mp.Controller(start, mp.CostModel(1, 2), seed=seed), load_first=True)
    total = run.totals()["total_seconds"]
    assert optimum <= total <= 2 * optimum < 10 * math.sqrt(math.log(7)) * optimum


@pytest.mark.parametrize("tokens_per_copy", [0.5, 50, 500])
def test_copies_die_out_under_steady_load(tokens_per_copy):
    run = play(traffic([0] * 1000), tokens_per_copy)
    assert run.copies[500:].mean() < min(0.04, run.copies[:20].mean() / 20)
    assert run.peak_tokens[500:].sum() / run.mean_tokens[500:].sum() < 1.1


def test_constant_load_settles_for_good():
    assert play(traffic([0]).repeat(100, axis=0), 5).copies[40:].sum() == 0


@pytest.mark.parametrize("period", [1, 2, 4])
@pytest.mark.parametrize("calm", [0, pytest.param(300, marks=pytest.mark.slow)])
def test_alternating_hot_sets_do_not_thrash(period, calm):
    run = play(traffic([2] * calm + [t // period % 2 for t in range(200)]), 50)
    assert run.copies[-100:].sum() < 0.5 * 100
    assert run.peak_tokens[-100:].sum() / run.mean_tokens[-100:].sum() < 1.2


def test_a_shift_after_a_long_calm_is_met_within_three_windows():
    run = play(traffic([0] * 500 + [1] * 5), 50)
    imbalance = run.peak_tokens / run.mean_tokens
    assert imbalance[500] > 1.3
    assert imbalance[503] < 1.15


@pytest.mark.parametrize("merge", [pytest.param(1, marks=pytest.mark.slow), 10, 100])
def test_no_window_size_needs_tuning(merge):
    loads = merge_steps(traffic(np.arange(4).repeat(500), tokens=400), merge)
    runs = {name: play(loads, 200, name) for name in ("guarded", "periodic", "fixed")}
    totals = {name: run.totals()["total_seconds"] for name, run in runs.items()}
    assert totals["guarded"] < 0.9 * min(totals["periodic"], totals["fixed"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("experts", "ranks", "spare"),
    [(256, 144, 32), (128, 64, 0), (96, 40, 24), (64, 48, 32), (24, 14, 4), (60, 70, 10)],
)
def test_cheap_copies_level_any_layout_as_well_as_a_greedy_packing(experts, ranks, spare, seed):
    loads = np.rint(np.random.default_rng(seed).lognormal(0, 0.6, (2, experts)) * 1e5)[None]
    start = mp.Placement.contiguous(2, experts, ranks, spare)
    ours, greedy = (play(loads.repeat(5, 0), 0.1, name, start) for name in ("guarded", "periodic"))
    is_level = ours.peak_tokens <= 1.02 * greedy.peak_tokens[-1]
    assert is_level[-1]
    assert ours.copies[: is_level.argmax() + 1].sum() <= greedy.copies.sum()


def test_cheap_copies_level_each_node_as_well_as_a_greedy_packing_of_its_groups():
    loads = np.rint(np.random.default_rng(0).lognormal(0, 0.6, (1, 128)) * 1e5)
    start, cost = mp.Placement.contiguous(1, 128, 72, 16), mp.CostModel(1, 0.1)
    controller = mp.Controller(start, cost, ranks_per_node=36, expert_groups=2)
    peak = [controller.step(loads) for _ in range(5)][-1].rank_loads(loads).max()
    halves = loads.reshape(2, 64)
    greedy = mp.Controller(mp.Placement.contiguous(2, 64, 36, 8), cost, "periodic").step(halves)
    assert peak <= 1.02 * greedy.rank_loads(halves).max()


@pytest.mark.parametrize(("ranks", "spare"), [(8, 8), (48, 16)])
def test_drift_is_followed_as_closely_as_by_replanning_on_every_window(ranks, spare):
    rng, start = np.random.default_rng(0), mp.Placement.contiguous(2, 32, ranks, spare)
    loads = rng.poisson(1e5 * rng.lognormal(0, 0.1, (100, 2, 32)).cumprod(0))
    ours, timer = (play(loads, 100, name, start) for name in ("guarded", "periodic"))
    assert ours.peak_tokens.sum() < 1.02 * timer.peak_tokens.sum()
    assert ours.copies.sum() < timer.copies.sum() / 2


@pytest.mark.parametrize(("before", "after"), [(0.5, 0.02), (0.02, 0.5)])
def test_the_forecast_follows_the_size_of_the_noise(before, after):
    rng, forecast = np.random.default_rng(0), Forecast(1, 64)
    for deviation in [before] * 100 + [after] * 50:
        forecast.observe(1e6 * rng.lognormal(0, deviation, (1, 64)))
    spread = forecast.outlook(64, 1).moments[0, 1:]
    assert np.sqrt((spread[0] + (spread[1:] ** 2).sum(0)).mean()) == pytest.approx(after, rel=0.3)


def test_a_short_noisy_run_with_dear_copies_costs_about_as_much_as_never_moving():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        requests = rng.lognormal(0, 0.5, (8, 2, 64)).repeat(2, axis=0)
        loads = rng.poisson(4 * rng.lognormal(0, 0.3, (2, 64)) * requests)
        runs = [play(loads, loads.sum(2).mean() / 8, name) for name in ("guarded", "fixed")]
        ours, never = (run.totals()["total_seconds"] for run in runs)
        assert ours < 1.03 * never


def test_a_shift_in_one_layer_of_many_is_met():
    loads = np.tile(traffic([0] * 100 + [1] * 5), (1, 8, 1))
    loads[100:, 1:] = loads[:5, 1:]
    controller = mp.Controller(mp.Placement.contiguous(16, 64, 8, 8), mp.CostModel(1, 50))
    placement = [controller.step(window) for window in loads[:-1]][-1]
    assert placement.rank_loads(loads[-1])[0].max() < 1.15 * loads[-1, 0].sum() / 8


def test_coarse_pieces_settle_near_the_optimum():
    loads, peaks = np.array([[600, 560, 120, 120, 20, 10, 10, 10]]), []
    for seed in range(10):
        controller = mp.Controller(
            mp.Placement.contiguous(1, 8, 8, 8), mp.CostModel(1, 0.1), seed=seed
        )
        peaks.append([controller.step(loads) for _ in range(30)][-1].rank_loads(loads).max())
    assert sum(peak <= 205 for peak in peaks) >= 7


def test_ranks_that_tie_for_busiest_are_relieved_together():
    loads = np.array([[[100] * 6 + [1] * 6]] * 3)
    assert play(loads, 10, start=mp.Placement.contiguous(1, 12, 6)).peak_tokens[-1] == 101


def test_many_tied_ranks_are_levelled_when_there_is_little_noise():
    rng = np.random.default_rng(0)
    loads = rng.poisson(1e8 * rng.dirichlet(np.full(256, 0.6), 3), (12, 3, 256))
    run = play(loads, 0.01 * 1e8 / 32, start=mp.Placement.contiguous(3, 256, 32, 32))
    assert run.peak_tokens[-1] < 1.03 * run.mean_tokens[-1]


def test_experts_that_burst_together_are_parted():
    loads = np.random.default_rng(0).permutation([[[90, 90, 10, 10]], [[10, 10, 90, 90]]] * 30)
    assert play(loads, 10, start=mp.Placement.contiguous(1, 4, 2)).peak_tokens[-1] == 100


def test_dear_cross_node_copies_are_avoided():
    def crossings(far):
        cost = mp.CostModel(1, 20, seconds_per_cross_node_copy=far)
        controller = mp.Controller(START, cost, ranks_per_node=4)
        path = [START] + [controller.step(window) for window in traffic(np.arange(4).repeat(10))]
        nodes = [[set(node) for node in p.slots.reshape(4, -1).tolist()] for p in path]
        steps = itertools.pairwise(nodes)
        return sum(len(b - a) for old, new in steps for a, b in zip(old, new, strict=True))

    assert crossings(2000) < crossings(20) / 3


def test_groups_stay_inside_a_node_and_change_nodes_when_it_pays():
    loads = np.random.default_rng(0).poisson([400] * 32 + [40] * 32, (12, 2, 64))
    loads[6:, :, 5] = 9000  # its floor is more than a node can hold
    controller = mp.Controller(START, mp.CostModel(1, 5), ranks_per_node=4, expert_groups=8)
    for index, window in enumerate(loads):
        placement = controller.step(window)
        for first, second in placement.slots.reshape(2, 2, -1) // 8:
            assert len(set(first)) == len(set(second)) == 4
            assert not set(first) & set(second)
        if index == 5:
            assert placement.rank_loads(window).max() < 1.15 * window[0].sum() / 8


def test_a_cost_per_active_replica_spreads_the_active_experts():
    loads = np.array([[24, 4, 4, 4, 4, 4, 4, 0, 0, 0, 0, 0]])
    decode, peaks = mp.CostModel(1, 1, seconds_per_replica=100), []
    for cost in (mp.CostModel(1, 1), decode):
        controller = mp.Controller(mp.Placement.contiguous(1, 12, 2), cost)
        placement = [controller.step(loads) for _ in range(10)][-1]
        peaks.append(decode.rank_seconds(placement, loads).max())
    assert peaks[1] < 0.75 * peaks[0]
