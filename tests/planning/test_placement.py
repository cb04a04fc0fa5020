"""Placements, and getting from one to another."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import moe_placement as mp
from moe_placement.policies.moves import after_copies, layer_steps, limit_copies
from moe_placement.policies.packing import refit
from support.placements import random_placement


@pytest.mark.parametrize(
    ("slots", "cause"),
    [
        ([[0, 1]], "shape"),
        ([[[0, 1], [2]]], "ragged"),
        ([[[0.0, 1.0]]], "integer"),
        ([[[0, -1]]], "negative"),
        ([[[0, 2], [2, 0]]], "expert 1 has no slot"),
        ([[[0, 0], [1, 2]]], "rank 0 holds expert 0 twice"),
        ([[[0, 10**12]]], "only 2 slots"),
    ],
)
def test_impossible_layouts_are_named(slots, cause):
    with pytest.raises(ValueError, match=cause):
        mp.Placement(slots)


@pytest.mark.parametrize(
    ("experts", "ranks", "spare", "width"),
    [(60, 8, 0, 8), (8, 3, 0, 3), (4, 8, 0, 1), (4, 3, 8, 4)],
)
def test_spare_slots_round_up(experts, ranks, spare, width):
    placement = mp.Placement.contiguous(2, experts, ranks, spare)
    assert (placement.slots.shape, placement.num_experts) == ((2, ranks, width), experts)


def test_too_many_spare_slots_are_refused():
    with pytest.raises(ValueError, match="at most 8"):
        mp.Placement.contiguous(1, 4, 3, 9)


def test_a_placement_cannot_be_changed():
    slots = np.array([[[0], [1]]])
    placement = mp.Placement(slots)
    slots[0, 0, 0] = 1
    assert placement.slots[0, 0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        placement.slots[0, 0, 0] = 1


def test_planning_does_not_import_torch():
    script = (
        "import sys, moe_placement as mp, moe_placement.cli, moe_placement.allocation;"
        "mp.read_trace;"
        "mp.Controller(mp.Placement([[[0], [1]]]), mp.CostModel(1, 1)).step([[1, 2]]);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@st.composite
def pairs(draw):
    experts, ranks = draw(st.integers(1, 12)), draw(st.integers(1, 6))
    spare = min(draw(st.sampled_from([0, 0, 2, 9])), experts * (ranks - 1))
    like = mp.Placement.contiguous(2, experts, ranks, spare)
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return random_placement(like, rng), random_placement(like, rng)


@settings(deadline=None, max_examples=300)
@given(pairs())
def test_steps_stay_valid_and_waste_no_copy(pair):
    current, target = pair
    needed, made = target.copies_from(current).sum(), 0
    layers = enumerate(zip(*(each.slots for each in pair), strict=True))
    for step in (step for layer, both in layers for step in layer_steps(layer, *both)):
        assert len({copy.rank for copy in step}) == len(step)
        current, made = after_copies(current, step), made + len(step)
        assert current.num_experts == target.num_experts
    assert made == needed
    assert (np.sort(current.slots) == np.sort(target.slots)).all()


@settings(deadline=None, max_examples=200)
@given(pairs(), st.integers(2, 6))
def test_capped_moves_reach_the_target(pair, limit):
    current, target = pair
    for _ in range(current.slots.size):
        previous, current = current, limit_copies(current, target, limit)
        assert current.copies_from(previous).sum() <= limit
    assert target.copies_from(current).sum() == 0


@pytest.mark.parametrize("seed", range(60))
def test_refit_makes_the_fewest_copies(seed):
    rng = np.random.default_rng(seed)
    like = mp.Placement.contiguous(1, 4, 4, 4)
    current, least = random_placement(like, rng), random_placement(like, rng).replica_counts()[0]
    fitted = mp.Placement([refit(current.slots[0], least, rng.random(4))])
    every = np.array(list(itertools.product(itertools.combinations(range(4), 2), repeat=4)))
    fits = ((every[..., None] == np.arange(4)).sum((1, 2)) >= least).all(1)
    copies = (every[..., None] != current.slots[0][:, None]).all(3).sum((1, 2))
    assert (fitted.replica_counts()[0] >= least).all()
    assert fitted.copies_from(current)[0] == copies[fits].min()


def test_refit_makes_way_when_the_surplus_is_on_the_wrong_ranks():
    slots = np.array([[0, 1], [0, 1], [2, 3]])
    fitted = mp.Placement([refit(slots, np.array([3, 1, 1, 1]), np.ones(4))])
    assert fitted.replica_counts().tolist() == [[3, 1, 1, 1]]
    assert fitted.copies_from(mp.Placement([slots])) == 2
