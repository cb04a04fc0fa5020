"""How replicas share a batch."""

import numpy as np
import pytest
from scipy.optimize import linprog

import moe_placement as mp
from moe_placement.runtime.routing.splitting import Splitter
from support.placements import random_placement

PER_TOKEN = mp.CostModel(1, 1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    slots = random_placement(mp.Placement.contiguous(1, 12, 6, 12), rng).slots[0]
    return slots, rng.choice(12, (5000, 3), p=rng.dirichlet(np.ones(12))), Splitter(slots, 0)


@pytest.mark.parametrize("seed", range(10))
def test_levelling_is_close_to_the_linear_programs_optimum(seed):
    slots, ids, splitter = random_case(seed)
    counts = splitter.count(ids)
    quotas, _ = splitter.level(counts, PER_TOKEN, seed)
    assert (np.bincount(slots.ravel(), quotas) == counts).all()
    per_rank = np.c_[np.eye(6).repeat(4, axis=1), -np.ones(6)]
    per_expert = np.c_[slots.ravel() == np.arange(12)[:, None], np.zeros(12)]
    optimum = linprog(np.eye(25)[-1], per_rank, np.zeros(6), per_expert, counts).fun
    assert quotas.reshape(6, 4).sum(1).max() <= 1.01 * optimum


@pytest.mark.parametrize("seed", range(5))
def test_ranks_fill_the_quotas_between_them_and_send_a_token_once(seed):
    slots, ids, splitter = random_case(seed)
    quotas, _ = splitter.level(splitter.count(ids), PER_TOKEN, 0)
    before, filled = np.zeros(12, np.int64), 0
    parts = np.split(ids, [0, 700, 4000])
    portions = splitter.portions(quotas, np.array([splitter.count(part) for part in parts]))
    for part, portion in zip(parts, portions, strict=True):
        routes = splitter.route(part, quotas, before)
        assert (routes.slot_counts == portion).all()
        before, filled = before + splitter.count(part), filled + routes.slot_counts
        served = np.zeros(part.shape, int)
        for rank in range(6):
            tokens, chosen = (a[routes.rows_of(rank)] for a in (routes.tokens, routes.slots))
            assert len(set(tokens)) == len(tokens)
            assert (slots[rank][chosen[chosen < 4]] == part[tokens][chosen < 4]).all()
            served[tokens] += chosen < 4
        assert (served == 1).all()
    assert (filled.ravel() == quotas).all()


def test_one_token_batches_are_shared_evenly():
    splitter, one = Splitter(np.zeros((3, 1), np.int64), 0), np.array([1])
    assert sum(splitter.even(one) for _ in range(30)).tolist() == [10, 10, 10]
    assert sum(splitter.level(one, PER_TOKEN, turn)[0] for turn in range(30)).tolist() == [10] * 3


def test_a_replica_is_not_woken_for_a_handful():
    splitter = Splitter(np.zeros((2, 1), np.int64), 0)
    decode = mp.CostModel(1, 1, seconds_per_replica=100)
    for tokens, cost, expected in (
        (6, PER_TOKEN, 1),
        (60, PER_TOKEN, 2),
        (60, decode, 1),
        (600, decode, 2),
    ):
        assert np.count_nonzero(splitter.level(np.array([tokens]), cost, 0)[0]) == expected
