"""The plugins' contracts, against stand-ins for the engines. tests/engines uses the real ones."""

import os
import pickle
import sys
from importlib import metadata
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement._engines import EngineBalancer, Layout, ModelFacts

POPULARITY = np.random.default_rng(0).dirichlet(np.ones(32), (2, 3))
FIRST = np.tile(np.arange(40) % 32, (3, 1))
LAYOUT = Layout(slots=40, ranks=4, nodes=1, groups=None)


def loads(step, model=0):
    return np.random.default_rng(step).poisson(1e6 * POPULARITY[model])


def placement(slots, ranks=4):
    """Which also checks that the map suits every engine."""
    result = mp.Placement(np.asarray(slots).reshape(len(slots), ranks, -1))
    assert result.num_experts == 32
    return result


def imbalance(slots, window, ranks=4):
    return (placement(slots, ranks).rank_loads(window).max(1) * ranks / window.sum(1)).max()


def register(group):
    (entry,) = metadata.entry_points(group=group, name="moe_placement")
    entry.load()()


@pytest.fixture
def engine(monkeypatch):
    """Stands in for every module of an engine that its plugin imports."""
    monkeypatch.setenv("MOE_PLACEMENT", "1")
    monkeypatch.setenv("VLLM_RAY_EXTRA_ENV_VAR_PREFIXES_TO_COPY", "MINE_")
    monkeypatch.setenv("MOE_PLACEMENT_METRICS_FOLDER", "none")  # or the plugin would make one
    module = mock.MagicMock()
    for name in (
        "vllm",
        "vllm.distributed.eplb",
        "sglang",
        "sglang.srt.plugins.hook_registry",
        "sglang.srt.eplb.expert_location",
    ):
        monkeypatch.setitem(sys.modules, name, module)
    module.policy = SimpleNamespace(EPLB_POLICIES={"default": "vLLM's own"})
    return module


@pytest.mark.parametrize("group", ["vllm.general_plugins", "sglang.srt.plugins"])
def test_plugins_wait_for_the_opt_in_and_name_what_is_wrong(group, engine, monkeypatch):
    engine.__version__ = "0.34.1+cpu" if "vllm" in group else "0.5.23"
    monkeypatch.setenv("MOE_PLACEMENT_SECONDS_PER_TOKEN", "fast")
    with pytest.raises(ValueError, match="SECONDS_PER_TOKEN must be a positive number"):
        register(group)
    for off in ("0", ""):
        monkeypatch.setenv("MOE_PLACEMENT", off)
        register(group)
    assert engine.policy.EPLB_POLICIES == {"default": "vLLM's own"}
    engine.HookRegistry.register.assert_not_called()


@pytest.mark.parametrize("version", ["0.32.0", "0.35.0"])
def test_vllm_under_steady_load(version, engine, caplog):
    engine.__version__ = version
    if version == "0.35.0":
        engine.policy.EplbStats = SimpleNamespace
    with caplog.at_level("INFO"):
        register("vllm.general_plugins")
    assert "is active" in caplog.text
    assert os.environ["VLLM_RAY_EXTRA_ENV_VAR_PREFIXES_TO_COPY"] == "MINE_,MOE_PLACEMENT"
    policy = engine.policy.EPLB_POLICIES["default"]
    policy = pickle.loads(pickle.dumps(policy())) if version == "0.35.0" else policy

    def rebalance(window, current):
        if version == "0.32.0":
            return policy.rebalance_experts(torch.tensor(window), 40, 1, 1, 4, current)
        sizes = {"num_replicas": 40, "num_groups": 1, "num_nodes": 1, "num_gpus": 4}
        stats = SimpleNamespace(global_expert_load_window=torch.tensor(window), **sizes)
        return policy.rebalance_experts(stats, current)

    maps = [torch.tensor(FIRST)]
    assert torch.equal(rebalance(0 * loads(0), maps[0]), maps[0])
    for step in range(12):
        maps.append(rebalance(loads(step), maps[-1]))
    assert maps[0].tolist() == FIRST.tolist()  # the live map is not written to
    assert maps[-1].dtype == torch.int64
    assert imbalance(maps[-1], loads(12)) < 1.02
    assert (maps[-1] != maps[3]).sum() <= 4


def test_sglang_gets_three_consistent_maps(engine):
    engine.__version__ = "0.5.23"
    register("sglang.srt.plugins")
    hook = engine.HookRegistry.register.call_args.args[1]
    ring = torch.tensor(np.stack([0 * loads(0), loads(0)]))
    ring[:, 0] = 0  # a dense layer
    sizes = {
        "num_physical_experts": 40,
        "num_local_physical_experts": 10,
        "num_groups": None,
        "num_nodes": 1,
    }
    for current in (None, SimpleNamespace(physical_to_logical_map_cpu=torch.tensor(FIRST))):
        engine.get_global_expert_location_metadata.return_value = current
        slots, by_expert, counts = hook(
            None, tokens_per_expert=ring, algorithm=SimpleNamespace(name="deepseek"), **sizes
        )
        assert imbalance(slots[1:], loads(0)[1:]) < 1.02
        for layer, expert in np.ndindex(3, 32):
            where = torch.where(slots[layer] == expert)[0].tolist()
            assert counts[layer, expert] == len(where)
            assert by_expert[layer, expert].tolist() == where + [-1] * (counts.max() - len(where))
    assert slots[0].tolist() == FIRST[0].tolist()


def test_a_dropped_answer_and_duplicates_in_the_map():
    balancer, current = EngineBalancer("test"), FIRST.copy()
    current[:, 39] = current[:, 38]
    for step in range(3):  # each answer is dropped
        answer = balancer.rebalance(loads(step), current, LAYOUT)
        assert imbalance(answer, loads(step)) < 1.02
        for old, new in zip(current.reshape(12, 10), answer.reshape(12, 10), strict=True):
            assert all(expert in new[old == expert] for expert in set(old) & set(new))


@pytest.mark.parametrize("draft_layers", [1, 3])
def test_a_draft_model_does_not_disturb_its_target(draft_layers):
    shared, alone = EngineBalancer("test"), EngineBalancer("test")
    target, draft = FIRST, FIRST[:draft_layers]
    for step in range(10):
        expected = alone.rebalance(loads(step), target, LAYOUT)
        target = shared.rebalance(loads(step), target, LAYOUT)
        draft = shared.rebalance(loads(step, 1)[:draft_layers], draft, LAYOUT)
    assert (target == expected).all()
    assert imbalance(draft, loads(10, 1)[:draft_layers]) < 1.02


def test_groups_stay_on_their_nodes():
    answer = EngineBalancer("test").rebalance(loads(0), FIRST, Layout(40, 4, nodes=2, groups=4))
    assert all(not set(first) & set(second) for first, second in answer.reshape(3, 2, -1) // 8)


def test_prices_come_from_the_settings_or_the_models_size(monkeypatch):
    def copies(facts):
        balancer = EngineBalancer("test")
        balancer.describe(3, 32, facts)
        return (balancer.rebalance(loads(0) // 1000, FIRST, LAYOUT) != FIRST).sum()

    deepseek_v3 = ModelFacts(44 * 10**6, 44 * 10**6)
    assert copies(deepseek_v3) < copies(deepseek_v3._replace(interval_per_window=1000))
    monkeypatch.setenv("MOE_PLACEMENT_SECONDS_PER_TOKEN", "1e-6")
    monkeypatch.setenv("MOE_PLACEMENT_SECONDS_PER_COPY", "1e3")
    assert copies(ModelFacts()) == 0
    monkeypatch.setenv("MOE_PLACEMENT_SECONDS_PER_COPY", "1e-7")
    assert copies(ModelFacts()) > 4
    monkeypatch.setenv("MOE_PLACEMENT_MAX_COPIES", "4")
    assert 0 < copies(ModelFacts()) <= 4
