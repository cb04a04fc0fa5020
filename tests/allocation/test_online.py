"""Regularized greedy, lazy rounding and the dual certificate."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from moe_placement.allocation import Certificate, exact_dynamic, regularized_greedy_step
from moe_placement.allocation.certificate import signed_conjugate
from moe_placement.allocation.greedy import latency
from moe_placement.allocation.rounding import round_schedule


def objective(r, x, previous):
    return latency(r, x) + ((1 + x) * np.log((1 + x) / (1 + previous))).sum()


def conic_step(r, previous):
    x, scale = cp.Variable(len(r), nonneg=True), max(r.max(), 1)
    cost = cp.max(cp.multiply(r / scale, cp.inv_pos(1 + x)))
    cost += cp.sum(cp.kl_div(1 + x, 1 + previous)) / scale
    cp.Problem(cp.Minimize(cost), [cp.sum(x) == previous.sum()]).solve(cp.CLARABEL)
    feasible = np.maximum(x.value, 0)
    return feasible * previous.sum() / max(feasible.sum(), 1e-300)


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 0.3, 1, 3, 30, 1e3, 1e6, 1e12])
def test_greedy_step_matches_a_conic_solver(scale):
    rng = np.random.default_rng(int(math.log(scale) * 10) % 1000)
    for case in range(20):
        m, k = rng.integers(1, 14), rng.choice([0, 1, 3, 10, 40])
        r = scale * (rng.integers(0, 4, m) if case % 2 else rng.exponential(size=m))  # ties, zeros
        previous = rng.multinomial(k, np.ones(m) / m) if case % 3 else k * rng.dirichlet(np.ones(m))
        x, reference = regularized_greedy_step(r, previous), conic_step(r, previous)
        assert x.min() >= 0
        assert x.sum() == pytest.approx(k, abs=1e-9)
        ours, theirs = objective(r, x, previous), objective(r, reference, previous)
        assert ours <= theirs * (1 + 1e-9) + 1e-12
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-6)
        if scale <= 30:  # beyond, the solver cannot see the regularizer
            np.testing.assert_allclose(x, reference, atol=0.02)


@pytest.mark.parametrize(
    ("workload", "previous", "cause"),
    [
        ([1, np.nan], [1, 0], "NaN"),
        ([1, -1], [1, 0], "negative"),
        ([1, np.inf], [1, 0], "infinite"),
        ([1, 1, 1], [1, 0], "shape"),
        ([1, 1], [1, -1], "previous"),
    ],
)
def test_greedy_step_names_bad_input(workload, previous, cause):
    with pytest.raises(ValueError, match=cause):
        regularized_greedy_step(workload, previous)


@st.composite
def instances(draw, experts=8, spare=5, steps=12):
    m = draw(st.integers(1, experts))
    load = st.sampled_from([0.0, 1.0, 2.0]) | st.floats(1e-3, 1e4)
    workloads = draw(st.lists(st.lists(load, min_size=m, max_size=m), min_size=1, max_size=steps))
    start = draw(st.lists(st.integers(0, spare), min_size=m, max_size=m))
    return np.array(workloads), np.array(start)


def greedy_path(workloads, start):
    path = [start]
    for r in workloads:
        path.append(regularized_greedy_step(r, path[-1]))
    return np.array(path)


@settings(deadline=None)
@given(instances())
def test_movement_is_at_most_latency(instance):
    workloads, start = instance
    path = greedy_path(workloads, start)
    increments = np.maximum(np.diff(path, axis=0), 0).sum(1)
    assert (increments <= latency(workloads, path[1:]) + 1e-9).all()


@settings(deadline=None, max_examples=40, derandomize=True)
@given(instances())
def test_rounding_triples_latency_at_most_and_moves_no_more_on_average(instance):
    workloads, start = instance
    path, draws = greedy_path(workloads, start), 200
    moved = 0
    # The bound on each expert depends on its own threshold alone, so a grid stands for the mean.
    for theta in (np.arange(draws) + 0.5) / draws:
        whole = round_schedule(workloads, path[1:], start, np.full(len(start), theta))
        assert (whole.sum(1) == start.sum()).all()
        assert (latency(workloads, whole) <= 3 * latency(workloads, path[1:]) * (1 + 1e-9)).all()
        moved = moved + np.abs(np.diff(whole, axis=0, prepend=start[None])).sum(1) / draws
    assert (moved <= np.abs(np.diff(path, axis=0)).sum(1) + 2 * len(start) / draws).all()


def test_signed_conjugate_matches_its_definition():
    rng = np.random.default_rng(0)
    for _ in range(20):
        r, gamma = rng.exponential(3, 5), rng.exponential(0.5, 5) * (rng.random(5) < 0.8) + 1e-6
        x = cp.Variable(5, nonneg=True)
        definition = cp.Problem(cp.Minimize(cp.max(cp.multiply(r, cp.inv_pos(1 + x))) + gamma @ x))
        assert signed_conjugate(r, gamma) == pytest.approx(definition.solve(cp.CLARABEL), rel=1e-5)


@settings(deadline=None, max_examples=200)
@given(instances(steps=30))
def test_dual_is_feasible_and_keeps_up_with_the_primal(instance):
    workloads, start = instance
    certificate = Certificate(start)
    for r in workloads:
        before, step = certificate.beta, certificate.step(r)
        assert step.alpha >= 0
        assert step.gamma.min() >= 0
        assert 0 <= step.beta.min() <= step.beta.max() <= 1
        assert (step.gamma + step.beta - before <= step.alpha + 1e-9 * (1 + step.alpha)).all()
        assert step.gamma @ (1 + certificate.x) * certificate.eta == pytest.approx(
            latency(r, certificate.x), rel=1e-6, abs=1e-9
        )
    needed = certificate.primal / (2 * math.sqrt(certificate.eta)) - len(start)
    assert certificate.dual >= needed - 1e-6 * certificate.primal


@settings(deadline=None, max_examples=40, derandomize=True)
@given(instances(experts=4, spare=2, steps=8))
def test_weak_duality_and_the_competitive_bound(instance):
    workloads, start = instance
    certificate = Certificate(start)
    for r in workloads:
        certificate.step(r)
    optimum = exact_dynamic(workloads, start).cost
    assert certificate.lower_bound <= optimum * (1 + 1e-9) + 1e-9
    slack = len(start) + start.sum()
    assert certificate.primal <= 2 * math.sqrt(certificate.eta) * (optimum + slack)
