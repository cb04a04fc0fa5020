"""The offline solvers and the hard instances, against brute force and a conic solver."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

from moe_placement import allocation
from moe_placement.allocation import instances
from moe_placement.allocation.certificate import dual_value


def configurations(m, k):
    return np.array([x for x in itertools.product(range(k + 1), repeat=m) if sum(x) == k])


def brute_static(r, k):
    return (r[:, None] / (1 + configurations(r.shape[1], k))).max(2).sum(0).min()


def brute_dynamic(r, start):
    every = configurations(len(start), start.sum())
    distance = np.abs(every[:, None] - every).sum(2)
    best = np.where((every == start).all(1), 0, np.inf)
    for workload in r:
        best = (best[:, None] + distance).min(0) + (workload / (1 + every)).max(1)
    return best.min()


def small_instance(seed):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 5), rng.integers(0, 6)
    r = rng.exponential(10.0 ** rng.integers(-1, 3), (6, m)) * (rng.random((6, m)) < 0.8)
    return r, rng.multinomial(k, np.ones(m) / m)


@pytest.mark.parametrize("seed", range(25))
def test_dynamic_solvers_bracket_the_brute_force_optimum(seed):
    r, start = small_instance(seed)
    optimum = brute_dynamic(r, start)
    exact, rounded = allocation.exact_dynamic(r, start), allocation.solve_dynamic(r, start)
    assert exact.cost == pytest.approx(optimum)
    assert exact.gap < 1e-4
    assert rounded.lower_bound <= optimum * (1 + 1e-9) <= rounded.cost * (1 + 1e-8)
    assert rounded.cost <= 3 * rounded.fractional_cost
    assert (rounded.x.sum(1) == start.sum()).all()


@pytest.mark.parametrize("seed", range(25))
def test_static_solvers_bracket_the_brute_force_optimum(seed):
    r, start = small_instance(seed)
    k = int(start.sum())
    optimum, rounded = brute_static(r, k), allocation.solve_static(r, k)
    assert allocation.exact_static(r, k).cost == pytest.approx(optimum)
    assert rounded.lower_bound <= optimum * (1 + 1e-9) <= rounded.cost * (1 + 1e-8)
    assert rounded.cost <= 2 * rounded.fractional_cost
    assert rounded.x.sum() == k


def test_the_dynamic_relaxation_matches_a_conic_solver():
    r, start = np.random.default_rng(0).exponential(8, (12, 6)), np.array([5, 0, 0, 2, 0, 0])
    x = cp.Variable(r.shape, nonneg=True)
    cost = cp.sum(cp.max(cp.multiply(r, cp.inv_pos(1 + x)), axis=1))
    cost += cp.norm1(x[0] - start) + cp.sum(cp.abs(x[1:] - x[:-1]))
    reference = cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) == 7]).solve(cp.CLARABEL)
    solution = allocation.solve_dynamic(r, start, tolerance=1e-5)
    assert solution.lower_bound == pytest.approx(reference, rel=1e-4)
    assert solution.fractional_cost == pytest.approx(reference, rel=1e-4)


@pytest.mark.parametrize("solve", [allocation.solve_dynamic, allocation.exact_dynamic])
def test_running_out_of_time_still_gives_a_schedule_and_a_true_bound(solve):
    r, start = np.random.default_rng(1).exponential(20, (40, 4)), np.array([3, 2, 0, 0])
    solution = solve(r, start, time_limit=1e-9)
    assert solution.lower_bound <= brute_dynamic(r, start) <= solution.cost
    assert solution.gap > 0


def test_leftover_gpus_go_where_they_help():
    assert allocation.solve_static([[1, 9, 10]], 2).x.tolist() == [0, 1, 1]


@pytest.mark.parametrize("m", [1, 2, 5, 12])
def test_integrality_gap(m):
    r, k = instances.integrality_gap_instance(m)
    gap = allocation.exact_static(r, k).cost / allocation.solve_static(r, k).lower_bound
    assert gap == pytest.approx(2 - 1 / m)


@pytest.mark.parametrize("k", range(8))
def test_the_static_optimum_finds_the_densest_subgraph(k):
    rng = np.random.default_rng(k)
    edges = [edge for edge in itertools.combinations(range(7), 2) if rng.random() < 0.5]
    densest = max(
        sum(u in chosen and v in chosen for u, v in edges)
        for chosen in itertools.combinations(range(7), k)
    )
    optimum = allocation.exact_static(*instances.densest_subgraph_instance(7, edges, k))
    assert optimum.cost == pytest.approx(2 * len(edges) - densest)


@pytest.mark.parametrize(("k", "count", "constant"), [(1024, 6, 16), (1024, 3, 3), (20, 45, 2)])
def test_the_offline_strategy_beats_the_online_dual(k, count, constant):
    player = allocation.Certificate(np.eye(1, k + 1, k)[0] * k)
    phases = instances.dual_adversary(player.step, k, count, constant=constant)
    steps, beta = instances.offline_dual_strategy(phases, k), np.ones(k + 1)
    for expert, tau, online in phases:
        request, offline = np.eye(1, k + 1, expert)[0], 0
        for step in itertools.islice(steps, tau):
            assert (step.gamma + step.beta - beta <= step.alpha + 1e-12).all()
            assert 0 <= step.beta.min() <= step.beta.max() <= 1
            offline, beta = offline + dual_value(request, step, k), step.beta
        assert offline == pytest.approx(2 * math.sqrt(tau) - 2)
        assert offline >= math.sqrt(tau) - 1e-9
        if k >= 1024:
            assert online <= constant * math.sqrt(tau / math.log(k))
            assert offline >= math.sqrt(math.log(k)) / (2 * constant) * online + 1 - 1e-9
