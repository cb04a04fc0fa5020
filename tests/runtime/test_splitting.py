"""How replicas share a batch."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import moe_placement as mp
from moe_placement.routing.device.layer_map import LayerMap, describe
from moe_placement.routing.routes import LayerRoutes
from moe_placement.timing.model import TimeModel
from support.placements import random_placement

PER_TOKEN = mp.CostModel(1, 1)


def random_case(seed):
    """Slots [6, 4] and ids, of which 12 stands for a choice of no expert."""
    rng = np.random.default_rng(seed)
    slots = random_placement(mp.Placement.contiguous(1, 12, 6, 12), rng).slots[0]
    return slots, rng.choice(13, 15000, p=rng.dirichlet(np.ones(13)))


def level(slots, counts, cost, rotation):
    return routes_of(slots).level(counts, TimeModel(cost, len(slots)), rotation)[0]


def routes_of(slots):
    return LayerRoutes(slots, np.ones(len(slots), np.int64))


def count(ids):
    return np.bincount(ids, minlength=13)


def table_of(slots):
    table = LayerMap(slots.max() + 1, slots.size, torch.device("cpu"))
    table.load(torch.from_numpy(describe(slots, 0, 1)))
    return table


@pytest.mark.parametrize("seed", range(10))
def test_levelling_is_close_to_the_linear_programs_optimum(seed):
    slots, ids = random_case(seed)
    counts = count(ids)
    slot_counts = level(slots, counts, PER_TOKEN, seed)
    assert (np.bincount(np.append(slots, 12), slot_counts) == counts).all()
    per_rank = np.c_[np.eye(6).repeat(4, axis=1), -np.ones(6)]
    per_expert = np.c_[slots.ravel() == np.arange(12)[:, None], np.zeros(12)]
    optimum = linprog(np.eye(25)[-1], per_rank, np.zeros(6), per_expert, counts[:-1]).fun
    assert slot_counts[:-1].reshape(6, 4).sum(1).max() <= 1.01 * optimum


@pytest.mark.parametrize("seed", range(5))
def test_ranks_fill_the_levelled_counts_between_them(seed):
    slots, ids = random_case(seed)
    table, filled = table_of(slots), 0
    slot_counts = level(slots, count(ids), PER_TOKEN, 0)
    parts = np.split(ids, [0, 2100, 12000])
    for rank, part in enumerate(parts):
        share = routes_of(slots).own_part(slot_counts, count(part), (rank + 0.5) / len(parts))
        chosen = table.assign(torch.from_numpy(part), torch.from_numpy(share)).numpy()
        assert (np.append(slots, 12)[chosen] == part).all()
        assert (np.bincount(chosen, minlength=25) == share).all()
        filled += share
    assert np.abs(filled - slot_counts).max() <= len(parts)


@pytest.mark.parametrize("seed", range(5))
def test_even_shares_differ_by_at_most_one_however_the_batches_are_cut(seed):
    slots, ids = random_case(seed)
    table, experts, served = table_of(slots), np.append(slots, 12), np.zeros(25, int)
    for part in np.split(ids, [0, 1, 2, 3, 10, 41, 700]):
        slot_counts = table.even_counts(torch.from_numpy(count(part)))
        chosen = table.assign(torch.from_numpy(part), slot_counts).numpy()
        assert (experts[chosen] == part).all()
        served += np.bincount(chosen, minlength=25)
        assert all(np.ptp(served[experts == expert]) <= 1 for expert in range(12))


def test_levelling_shares_one_token_batches_evenly():
    slots, one = np.zeros((3, 1), np.int64), np.array([1, 0])
    total = sum(level(slots, one, PER_TOKEN, rotation) for rotation in range(30))
    assert total.tolist() == [10, 10, 10, 0]


def test_a_replica_is_not_brought_into_use_for_a_handful():
    slots = np.zeros((2, 1), np.int64)
    decode = mp.CostModel(1, 1, seconds_per_replica=100)
    for tokens, cost, expected in (
        (6, PER_TOKEN, 1),
        (60, PER_TOKEN, 2),
        (60, decode, 1),
        (600, decode, 2),
    ):
        assert np.count_nonzero(level(slots, np.array([tokens, 0]), cost, 0)) == expected
