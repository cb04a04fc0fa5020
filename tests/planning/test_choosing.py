"""The rule by which a batch uses replicas, against brute force."""

import dataclasses
import itertools

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.routing.candidates import make_choices
from moe_placement.routing.routes import Routes, flows_of
from moe_placement.routing.rule import Split, SplitRule
from moe_placement.timing.model import TimeModel, expert_seconds
from support.placements import drawn_layer

GPU = mp.CostModel(1, 1e4, seconds_per_replica=128, overlap=1)


def split(slots, counts, how=None, cost=GPU):
    """Each slot's tokens, [ranks, width]. By default, as the rule has it for top-2."""
    rule = SplitRule.of("auto", cost, slots)
    how = rule.split_for(counts.sum() / 2, counts.sum()) if how is None else how
    routes = Routes.of(slots[None], rule)._replace(hot_from=rule.hot_from(counts[None]))
    slot_counts = flows_of([routes], counts[None, None], np.array([how]), rule.model)[0, 0, 0]
    assert (np.bincount(slots.ravel(), slot_counts.ravel()) == counts).all()
    return slot_counts


def fewest_active(slots, active, times=1):
    """The slowest rank's time, by trying every replica of every active expert."""
    holders = [np.flatnonzero((slots == expert).any(1)) for expert in np.flatnonzero(active)]
    ways = itertools.product(*holders)
    return min((np.bincount(way, minlength=len(slots)) * times).max() for way in ways)


@pytest.mark.parametrize("seed", range(12))
def test_with_few_spare_slots_the_choice_is_the_best_there_is(seed):
    rng = np.random.default_rng(seed)
    slots = drawn_layer(rng, 16, 4, 8)
    speeds = np.where(np.arange(4) == seed % 6, 0.5, 1)
    cost = mp.CostModel(1, 1, seconds_per_replica=128, rank_speeds=speeds)
    for chance in (0.3, 0.5, 0.8, 1):
        counts = (rng.random(16) < chance) * rng.integers(1, 9, 16)
        used = split(slots, counts, Split.BEST, cost) > 0
        assert used.sum() == np.count_nonzero(counts)
        assert (used.sum(1) / speeds).max() == fewest_active(slots, counts, 1 / speeds)


def test_with_many_it_gets_most_of_the_best_choices_gain():
    rng, peaks = np.random.default_rng(0), np.zeros(3)
    for _ in range(40):
        slots, counts = drawn_layer(rng, 32, 8, 16), (rng.random(32) < 0.4).astype(int)
        ours, primary = (
            split(slots, counts, how).sum(1).max() for how in (Split.BEST, Split.PRIMARY)
        )
        assert ours <= primary
        peaks += fewest_active(slots, counts), ours, primary
    best, ours, primary = peaks
    assert primary - ours > 0.8 * (primary - best) > 0


@pytest.mark.parametrize("seed", range(8))
def test_primaries_are_level_when_every_expert_is_active(seed):
    rng = np.random.default_rng(seed)
    slots, times = drawn_layer(rng, 12, 5, 8, most=4), rng.integers(16, 40, 5)
    primaries = make_choices(slots.ravel(), times)[0, :-1]
    assert (slots.ravel()[primaries] == np.arange(12)).all()
    peak = (np.bincount(primaries // 4, minlength=5) * times).max()
    assert peak == fewest_active(slots, np.ones(12), times)


def test_no_batch_size_is_served_much_worse_than_by_the_better_of_the_two_ends():
    rng, seen, ratios = np.random.default_rng(0), set(), []
    slots, shares = drawn_layer(rng, 32, 8, 8), rng.dirichlet(np.full(32, 1.5))
    for tokens in np.geomspace(4, 40_000, 30).astype(int):
        batches = rng.binomial(tokens, np.minimum(2 * shares, 1), (8, 32))
        ours, *ends = (
            sum(expert_seconds(GPU, split(slots, counts, how)).max() for counts in batches)
            for how in (None, Split.BEST, Split.LEVELLED)
        )
        ratios.append(ours / min(ends))
        seen.add(SplitRule.of("auto", GPU, slots).split_for(tokens, 2 * tokens))
    assert seen == {Split.BEST, Split.HOT_EVEN, Split.LEVELLED}
    assert np.mean(ratios) < 1.015 and max(ratios) < 1.3


def test_a_batch_that_cannot_be_read_on_the_host_is_about_as_fast_as_by_either_plain_way():
    rng, seconds = np.random.default_rng(0), []
    slots, shares = drawn_layer(rng, 32, 8, 8), rng.dirichlet(np.full(32, 0.7))
    for choices in np.geomspace(500, 100_000, 20).astype(int):
        counts = rng.multinomial(choices, shares)
        ways = Split.HOT_EVEN, Split.PRIMARY, Split.EVEN
        seconds.append([expert_seconds(GPU, split(slots, counts, how)).max() for how in ways])
    ours, *plain = np.log(seconds).mean(0)
    assert ours <= min(plain) + 0.01


@pytest.mark.parametrize(("ranks", "width"), [(8, 33), (8, 36), (32, 9), (320, 1)])
@pytest.mark.parametrize("tokens", [1, 8, 64])
def test_a_batch_searches_for_its_replicas_only_where_that_repays_the_search(ranks, width, tokens):
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.7, 256)
    start = mp.Placement.contiguous(1, 256, ranks, ranks * width - 256)
    slots = mp.Controller(start, GPU, "periodic").step(shares[None]).slots[0]
    batches = rng.binomial(tokens, 8 * shares / shares.sum(), (40, 256))
    primary, best = (
        np.mean([expert_seconds(GPU, split(slots, counts, how)).max() for counts in batches])
        for how in (Split.PRIMARY, Split.BEST)
    )
    for price, expected in (
        ((primary - best) / 4, Split.BEST),
        (4 * (primary - best) + 64, Split.PRIMARY),
    ):
        rule = SplitRule.of("auto", dataclasses.replace(GPU, seconds_to_choose=price), slots)
        assert rule.split_for(tokens, 8 * tokens) is expected


@pytest.mark.parametrize(("setting", "expected"), [("even", Split.EVEN), ("level", Split.LEVELLED)])
def test_a_named_split_is_used_at_every_size(setting, expected):
    rule = SplitRule(setting, TimeModel(GPU, 4), 6, 16)
    assert {rule.split_for(tokens, 2 * tokens) for tokens in (1, 64, 10_000)} == {expected}


def test_prices_with_no_cost_of_reading_split_small_batches_evenly():
    assert (
        SplitRule("auto", TimeModel(mp.CostModel(1e-6, 1), 4), 6, 16).split_for(8, 16) is Split.EVEN
    )
