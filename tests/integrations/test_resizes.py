"""The engine plugins when ranks come and go: one map on all ranks, and nothing forgotten."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch.distributed as dist
from prometheus_client import CollectorRegistry
from prometheus_client.multiprocess import MultiProcessCollector

import moe_placement as mp
from benchmarks.resize import copies, imbalance
from moe_placement._engines import EngineBalancer, Layout, ModelFacts, Survivors, agreement
from moe_placement.policies.greedy_packing import pack_as_eplb
from moe_placement.records.metrics import FAMILIES

LAYERS, EXPERTS, WIDTH = 3, 64, 10
POPULARITY = np.random.default_rng(0).lognormal(0, 0.7, (2, LAYERS, EXPERTS))
FIRST = np.tile(np.arange(8 * WIDTH) % EXPERTS, (LAYERS, 1))
FACTS = ModelFacts(44 * 10**6, 44 * 10**6, 3.0, name='a/"b"', layer_ids=(3, 4, 5))


def loads(step, model=0):
    return np.random.default_rng(step).poisson(1e6 * POPULARITY[model]).astype(float)


def layout(ranks):
    return Layout(ranks * WIDTH, ranks, 1, None)


def by_rank(slots):
    return slots.reshape(LAYERS, -1, WIDTH)


def balancer(rank=None, ranks=2, store=None):
    made = EngineBalancer("test")
    made.describe(LAYERS, EXPERTS, FACTS)
    if store is not None:
        made.join(list(range(ranks)), rank, store)
    return made


def settled(planner, model=0):
    held = FIRST
    for step in range(4):
        held = planner.answer(loads(step, model), held, layout(8), pytest.fail)
    return held


def without(held, dead):
    return Survivors(np.arange(8) != dead).of(held)


CHANGES = {
    "vLLM scales down": (7, lambda held: held),
    "vLLM scales up": (10, lambda held: np.pad(held, [(0, 0), (0, 20)], constant_values=-1)),
    "a rank dies": (7, lambda held: without(held, 2)),
    "SGLang scales up": (10, lambda held: np.hstack([held, FIRST[:, :20]])),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("given", ["the last loads", "all ones", "none"])
def test_a_resize_is_planned_from_what_was_learned(change, given):
    planner, (ranks, engines_map) = balancer(), CHANGES[change]
    current = engines_map(settled(planner))
    window = {"the last loads": loads(3), "all ones": 0 * loads(3) + 1, "none": 0 * loads(3)}[given]
    ours = mp.Placement(by_rank(planner.answer(window, current, layout(ranks), pytest.fail)))
    theirs, held = pack_as_eplb(loads(3), ours).slots, by_rank(current)[:, :ranks]
    assert imbalance(ours.slots, loads(4)) < 1.03 * imbalance(theirs, loads(4))
    assert copies(ours.slots, held) < 0.45 * copies(theirs, held)
    later = planner.answer(loads(4), ours.slots.reshape(LAYERS, -1), layout(ranks), pytest.fail)
    assert copies(by_rank(later), ours.slots) < 0.1 * later.size


def test_a_planner_that_knows_nothing_yet_takes_the_loads_that_it_is_given():
    answer = balancer().answer(loads(0), FIRST, layout(7), pytest.fail)
    assert imbalance(by_rank(answer), loads(1)) < 1.03


def test_a_target_and_a_draft_of_one_size_each_keep_their_own_forecast():
    planner, maps = balancer(), [FIRST, FIRST]
    for step, model in np.ndindex(4, 2):
        maps[model] = planner.answer(loads(step, model), maps[model], layout(8), pytest.fail)
    for model in (1, 0):
        answer = planner.answer(loads(3, model), maps[model], layout(7), pytest.fail)
        assert imbalance(by_rank(answer), loads(4, model)) < 1.03


def test_slots_that_cannot_hold_the_experts_are_left_to_the_engine(caplog):
    assert balancer().answer(loads(0), FIRST, layout(6), lambda: "its own") == "its own"
    assert "cannot hold 64 experts" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_ranks_agree_whichever_calls_they_miss(seed):
    rng, store, held = np.random.default_rng(seed), dist.HashStore(), FIRST
    ranks = [balancer(rank, 3, store) for rank in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for window in range(14):
            callers = [each for each in ranks if rng.random() < 0.75]
            for each in ranks:  # the engine gives up a rebalance that its leader has missed
                each.agreement.is_void = lambda callers=callers: ranks[0] not in callers
            call = loads(window, window // 5 % 2), held, layout(8), pytest.fail
            answers = list(pool.map(lambda each, call=call: each.answer(*call), callers))
            assert all(np.array_equal(each, answers[0]) for each in answers)
            held = answers[0] if len(callers) == 3 else held
    assert (held != FIRST).any()
    assert store.num_keys() <= 3 + 14  # introductions, and the answers that were not forgotten


def test_a_leader_that_comes_too_late_takes_the_others_fallback(monkeypatch):
    monkeypatch.setattr(agreement, "_PATIENCE", 0.05)
    store = dist.HashStore()
    for rank in (1, 0):
        answer = balancer(rank, 2, store).answer(loads(0), FIRST, layout(8), pytest.fail)
        np.testing.assert_array_equal(answer, FIRST)


def test_old_answers_leave_the_store():
    store = dist.HashStore()
    leader, held = balancer(0, 2, store), FIRST
    for step in range(20):
        held = leader.answer(loads(step), held, layout(8), pytest.fail)
    assert store.num_keys() == 1 + 8


def test_when_the_store_has_gone_all_fall_back_alike(caplog):
    class Gone(dist.HashStore):
        def compare_set(self, *args):
            raise dist.DistNetworkError("connection reset")

    answer = balancer(0, 2, Gone()).answer(loads(0), FIRST, layout(8), pytest.fail)
    np.testing.assert_array_equal(answer, FIRST)
    assert "cannot reach" in caplog.text


def test_ranks_with_no_store_answer_alike_after_one_has_missed_a_call():
    ranks = [balancer(), balancer()]
    for rank in ranks:
        rank.plan_alone(writes=False)
    ranks[0].answer(loads(0, 1), FIRST, layout(8), pytest.fail)
    np.testing.assert_array_equal(*(settled(rank) for rank in ranks))


def test_metrics_reach_the_engines_folder_from_the_start(tmp_path, monkeypatch, caplog):
    def value(name, **labels):
        labels = {"model": FACTS.name, **labels}
        return registry.get_sample_value(f"moe_placement_{name}", labels)

    def copies_so_far():
        return sum(value("copies_total", layer=str(layer)) for layer in FACTS.layer_ids)

    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    MultiProcessCollector(registry := CollectorRegistry(), str(tmp_path))
    planner = balancer()
    planner.show_metrics(FIRST, 8)
    assert (copies_so_far(), value("errors_total"), value("status", state="serving")) == (0, 0, 1)

    held = settled(planner)
    assert value("tokens_total") == sum(loads(step).sum() for step in range(4))
    assert value("saved_seconds") > 0
    names = {each.name.removeprefix("moe_placement_") for each in registry.collect()}
    assert names == FAMILIES.keys() - {"rank_speed"}
    before, resized = copies_so_far(), planner.answer(loads(3), held, layout(7), pytest.fail)
    assert copies_so_far() - before == copies(by_rank(resized), by_rank(held)[:, :7])

    with monkeypatch.context() as broken, caplog.at_level(logging.CRITICAL):
        broken.setattr(mp.Controller, "close_window", None)
        planner.answer(loads(5), resized, layout(7), pytest.fail)
    assert (value("errors_total"), value("status", state="degraded")) == (1, 1)
