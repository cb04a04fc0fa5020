"""What work and moves cost, and fitting that to measured times."""

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.planning.pacing import PacedMove
from moe_placement.policies.moves import after_copies
from moe_placement.timing import hardware
from moe_placement.timing.copies import move_seconds
from moe_placement.timing.fit import CostFit
from moe_placement.timing.model import expert_seconds
from support.placements import random_placement

QUOTAS = np.array([[5, 1, 0], [90, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [6 + 20 + 3, 90 + 10 + 3, 0]),
        ({"overlap": 1}, [20 + 3, 90 + 3, 0]),
        ({"overlap": 1, "rank_speeds": [1, 0.5, 1]}, [23, 186, 0]),
    ],
)
def test_reading_and_computing_add_unless_they_overlap(options, expected):
    cost = mp.CostModel(1, 1, seconds_per_replica=10, seconds_per_call=3, **options)
    assert expert_seconds(cost, QUOTAS).tolist() == expected


@pytest.mark.parametrize("tokens", [1, 64])
def test_an_h200_takes_what_nvidia_measured_for_eight_of_deepseeks_experts(tokens):
    cost = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, 8)
    assert expert_seconds(cost, np.full((1, 8), tokens)) == pytest.approx(114.5e-6, rel=0.03)


def test_a_gpu_is_known_by_its_drivers_name():
    names = "NVIDIA H100 80GB HBM3", "NVIDIA GH200 480GB", "NVIDIA GB200", "NVIDIA A10"
    found = [hardware.gpu_called(name) for name in names]
    assert [gpu and gpu.name for gpu in found] == ["H100", "H200", "GB200", None]


def test_a_move_is_priced_by_its_busiest_rank():
    before = np.arange(8).reshape(1, 4, 2)
    swaps, fan_out = [[[0, 2], [1, 3], [4, 6], [5, 7]]], [[[0, 1], [0, 3], [0, 5], [0, 7]]]
    at_once = mp.CostModel(1, 1, parallel_copies=True, seconds_per_cross_node_copy=10)
    assert move_seconds(mp.CostModel(1, 1), before, np.array(swaps)) == 4
    assert move_seconds(at_once, before, np.array(swaps)) == 1
    assert move_seconds(at_once, before, np.array(fan_out)) == 3  # one rank sends them all
    assert move_seconds(at_once, before, np.array(fan_out), ranks_per_node=2) == 1 + 10 + 10


@pytest.mark.parametrize("overlap", [0, 1])
def test_the_fit_finds_the_prices_and_whether_they_overlap(overlap):
    rng = np.random.default_rng(0)

    def samples(count):
        replicas = rng.integers(1, 9, count)
        tokens = replicas * 2 ** rng.integers(12, size=count)
        computing, reading = 1e-7 * tokens, 1e-5 * replicas
        seconds = 2e-5 + (np.maximum(computing, reading) if overlap else computing + reading)
        return np.column_stack([tokens, replicas, seconds * rng.lognormal(0, 0.03, count)])

    fit = CostFit(1, samples(8), mp.CostModel(1, 1))
    for _ in range(4):
        fit.add_times(np.column_stack([samples(300), np.zeros(300)]))
    cost = fit.cost()
    prices = cost.seconds_per_token, cost.seconds_per_replica, cost.seconds_per_call
    assert (prices, cost.overlap) == (pytest.approx((1e-7, 1e-5, 2e-5), rel=0.1), overlap)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_paced_move_arrives_and_keeps_each_pause_within_its_budget(seed, parallel):
    held = mp.Placement.contiguous(6, 24, 8, 8)
    target = random_placement(held, np.random.default_rng(seed))
    cost, move = mp.CostModel(1, 1, parallel_copies=parallel), PacedMove(held, target, None)
    while steps := move.take(held, cost, 3):
        before, held = held, after_copies(held, [copy for step in steps for copy in step])
        assert move_seconds(cost, before.slots, held.slots) <= 3 or len(steps) == 1
    assert (np.sort(held.slots) == np.sort(target.slots)).all()
