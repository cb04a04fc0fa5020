"""Every price, and every correction for an engine's own settings, against values worked by hand."""

import json
import logging
import os
import sys
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement._engines import (
    EngineBalancer,
    Interface,
    Layout,
    ModelFacts,
    Release,
    Steps,
)
from moe_placement._engines.settings import EngineSettings
from moe_placement.cli import main
from moe_placement.formats.run_log import read_run_log
from moe_placement.planning.loop import Servings
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import Split
from moe_placement.timing import hardware
from moe_placement_sglang import _hooks as sglang_hooks
from moe_placement_vllm import _hooks as vllm_hooks
from moe_placement_vllm import _policy

FP8 = ModelFacts(44_000_000, 44_000_000, passes=100)
LOADS = np.full((2, 8), 1000.0)


def prices(facts, monkeypatch, **given):
    for name, value in given.items():
        monkeypatch.setenv(f"MOE_PLACEMENT_SECONDS_PER_{name.upper()}", str(value))
    cost = facts.cost(EngineSettings.from_environment(), LOADS, 4, 9)
    assert (cost.overlap, cost.parallel_copies) == (1, True)
    names = ("token", "replica", "call", "copy", "cross_node_copy")
    return [1e6 * getattr(cost, f"seconds_per_{name}") for name in names]


# Microseconds. On an H200: 88 MFLOP at 1,108 TFLOP/s; 44 MB at 4.10 TB/s; 20.2 and 0.068 of a read
# for each of 9 slots; and 50 plus 44 MB at 150 or 25 GB/s.
@pytest.mark.parametrize(
    ("facts", "given", "expected"),
    [
        (FP8, {}, [0.07942, 10.73, 26.77, 343.3, 1810]),
        (FP8._replace(gpu=hardware.GPUS["h100"]), {}, [0.08636, 15.49, 26.04, 343.3, 1810]),
        (FP8._replace(gpu=hardware.GPUS["gb200"]), {}, [0.04541, 6.940, 26.03, 196.7, 1810]),
        (FP8._replace(expert_bytes=88_000_000), {}, [0.1588, 21.46, 33.34, 636.7, 3570]),
        (FP8._replace(expert_bytes=22_000_000), {}, [0.1588, 5.366, 23.48, 196.7, 930]),
        (FP8._replace(interval_per_window=3), {}, [0.2383, 32.20, 80.30, 343.3, 1810]),
        (FP8._replace(passes=0), {}, [0.07942, 0, 26.77, 343.3, 1810]),
        (FP8._replace(copies_beside_serving=True), {}, [0.07942, 10.73, 26.77, 85.83, 452.5]),
        (ModelFacts(), {}, [1, 0, 0, 20, 20]),  # 1% of a rank's 2,000 tokens
        (FP8, {"token": 2e-6}, [2, 10.73, 0, 343.3, 1810]),
        (FP8, {"token": 2e-6, "replica": 0, "copy": 5e-3}, [2, 0, 0, 5000, 5000]),
        (FP8, {"token": 2e-6, "cross_node_copy": 9e-3}, [2, 10.73, 0, 343.3, 9000]),
        (
            FP8._replace(interval_per_window=3),
            {"token": 2e-6, "replica": 7e-6},
            [6, 21, 0, 343.3, 1810],
        ),
    ],
)
def test_prices(facts, given, expected, monkeypatch):
    assert prices(facts, monkeypatch, **given) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind"), [("NVIDIA H100 80GB HBM3", "h100"), ("NVIDIA A10", None)]
)
def test_the_gpu_that_is_found_sets_the_prices(name, kind, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: name)
    facts = EngineBalancer("test").with_hardware(FP8, torch.device("cuda"), 1)
    settings = EngineSettings.from_environment()
    assert ("does not know the NVIDIA A10" in caplog.text) == (kind is None)
    assert facts.gpu == hardware.GPUS.get(kind)
    assert ("the H100" if kind else "an assumed H200") in facts.describe_prices(settings)


@pytest.mark.parametrize(
    ("window", "interval", "is_sequence_parallel", "expected"),
    [
        (1000, 3000, False, (3, 1000, 4)),
        (1000, 100, False, (1, 100, 4)),
        (50, 50, True, (1, 50, 1)),
    ],
)
def test_vllms_window_and_parallelism(window, interval, is_sequence_parallel, expected):
    model = SimpleNamespace(expert_weights=[[torch.zeros(4, 8)]], moe_layers=[], num_moe_layers=1)
    parallel = SimpleNamespace(
        eplb_config=SimpleNamespace(window_size=window, step_interval=interval, use_async=False),
        tensor_parallel_size=4,
        use_sequence_parallel_moe=is_sequence_parallel,
        data_parallel_size=1,
        all2all_backend="deepep_high_throughput",
    )
    facts = vllm_hooks._facts(model, SimpleNamespace(model="m"), parallel)
    assert facts[2:5] == expected
    assert facts.exchange == ("node" if is_sequence_parallel else "all")


@pytest.mark.parametrize(
    ("buffer", "backend", "expected", "senders", "exchange"),
    [
        (250, "none", (4, 250, 8), 1, "all"),
        (-1, "deepep", (1, 1000, 1), 4, "auto"),
        (1000, "none", (1, 1000, 1), 4, "all"),  # FP4's all-gather, which comes after routing
    ],
)
def test_sglangs_buffer_and_parallelism(buffer, backend, expected, senders, exchange, monkeypatch):
    monkeypatch.setattr(sglang_hooks.dist, "get_world_size", lambda: 16)
    moe = SimpleNamespace(
        eplb_rebalance_num_iterations=1000,
        expert_distribution_recorder_buffer_size=buffer,
        moe_a2a_backend=backend,
        ep_dispatch_algorithm="static",
    )
    sizes = SimpleNamespace(hidden_size=64, moe_intermediate_size=128, num_experts_per_tok=6)
    config = SimpleNamespace(hf_text_config=sizes, model_path="m")
    facts, found = sglang_hooks._facts(
        moe, SimpleNamespace(tp_size=8, ep_size=4, moe_dp_size=1, nnodes=2), config, senders > 1
    )
    assert (facts[2:5], found, facts.top_k) == (expected, senders, 6)
    assert facts.expert_parameters == 3 * 64 * 128 // 2  # two ranks share each expert
    assert facts.corrected(Layout(64, 4, 2, 8)) == Layout(64, 4, 1, None)
    assert (facts.exchange, facts.is_nearest) == (exchange, senders > 1)


@pytest.mark.parametrize(
    ("setting", "value", "chooses"),
    [
        ("eplb_min_rebalancing_utilization_threshold", 0.9, False),
        ("eplb_rebalance_layers_per_chunk", 4, False),
        ("elastic_ep_backend", "mooncake", False),
        ("ep_dispatch_algorithm", "lp", True),
    ],
)
def test_sglangs_settings_that_are_warned_of(setting, value, chooses):
    harmless = {
        "ep_dispatch_algorithm": "dynamic",
        "ep_num_redundant_experts": 4,
        "eplb_min_rebalancing_utilization_threshold": 1,
        "eplb_rebalance_layers_per_chunk": None,
        "elastic_ep_backend": None,
    }
    moe = SimpleNamespace(**harmless | {setting: value})
    (warning,) = sglang_hooks._settings_that_defeat_us(moe, chooses)
    assert "--" + setting.replace("_", "-") in warning


def test_sglangs_chooser_goes_by_the_weights_that_were_loaded_after_it(monkeypatch):
    monkeypatch.setenv("MOE_PLACEMENT_CHOOSE_REPLICAS", "1")
    hooks, layers = sglang_hooks.Hooks(), {}
    hooks._facts = ModelFacts(expert_parameters=1600, passes=100, gpu=hardware.GPUS["h100"])
    hooks._get_model = lambda: SimpleNamespace(routed_experts_weights_of_layer=layers)
    balancer, held = hooks._balancer, np.arange(20)[None] % 16
    balancer.ranks = mock.Mock(index=0)
    chooser = balancer.new_chooser(held, 4, torch.device("cpu"), hooks._with_weights)
    layers[0] = [torch.zeros(5, 900, dtype=torch.uint8)]  # 4 bits and a scale
    usual = hardware.GPUS["h100"].cost(hardware.ExpertSize(1600, 900), 5)
    assert chooser.rule.tokens_per_read == usual.seconds_per_replica / usual.seconds_per_token


def test_ranks_that_choose_take_the_first_ones_gpu_and_count_nvlink_domains(monkeypatch):
    monkeypatch.setenv("MOE_PLACEMENT_CHOOSE_REPLICAS", "1")
    balancer = EngineBalancer("test")
    theirs = [["NVIDIA GB200", "a"], *[["NVIDIA H20", x] for x in "abb"]]
    balancer.ranks = mock.Mock(compare=lambda value, patience: theirs)
    facts = balancer.with_hardware(FP8, torch.device("cpu"), 4)
    assert (facts.gpu.name, facts.nodes) == ("GB200", 2)


@pytest.mark.parametrize(("tokens", "exchange"), [(128, "choice"), (4096, "node")])
def test_deepeps_mode_goes_by_the_size_of_the_steps(tokens, exchange):
    facts = FP8._replace(exchange="auto", top_k=2).during(Steps(np.full((3, 1, 8), tokens), 1, 4))
    assert facts.cost(EngineSettings.from_environment(), LOADS, 4).exchange == exchange


def test_maps_are_planned_for_sglangs_nearest_replica():
    rng, layout = np.random.default_rng(0), Layout(80, 16, 4, None)
    counts = rng.poisson(60 * rng.lognormal(0, 1, 64), (16, 1, 64))
    facts, seconds = FP8._replace(passes=1024, top_k=4, exchange="choice", nodes=4), []
    for is_known in (True, False):
        balancer, held = EngineBalancer("test"), np.arange(80)[None] % 64
        balancer.describe(1, 64, facts._replace(is_nearest=is_known))
        for _ in range(4):
            held = balancer.rebalance(64 * counts.sum(0), held, layout, Steps(counts, 64, 16))
        slots, passes = held.reshape(1, 16, 5), Passes.each(counts, np.full(16, Split.NEAREST))
        seconds.append(
            Servings().serve(passes, slots, facts.rule(balancer.settings, slots)).seconds
        )
    assert seconds[0] < 0.97 * seconds[1]


@pytest.fixture
def engines(monkeypatch):
    module = mock.MagicMock(__version__="0.5.23")
    for name in ("sglang", "sglang.srt.plugins.hook_registry", "vllm"):
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setenv("MOE_PLACEMENT", "1")
    return module


def test_sglang_under_ray_says_that_it_is_not_active(engines, monkeypatch, caplog):
    monkeypatch.setattr(sys, "argv", ["launch_server", "--use-ray"])
    sglang_hooks.install()
    assert "is not active" in caplog.text and not engines.HookRegistry.register.called


def test_vllms_window_is_read_by_step_from_the_latest_back_and_then_emptied(monkeypatch):
    monkeypatch.setattr(vllm_hooks, "_join", lambda balancer, state: None)
    held = torch.tensor([[0, 1, 2, 0]])
    window = torch.tensor([[[3, 0, 0, 4]], [[9, 9, 9, 9]], [[0, 1, 2, 0]]], dtype=torch.int32)
    model_state = SimpleNamespace(
        expert_load_window=window,
        physical_to_logical_map=held,
        model=SimpleNamespace(moe_layers=[0]),
    )
    balancer, seen = EngineBalancer("test"), []
    balancer.ranks = mock.Mock()
    state = SimpleNamespace(
        policy=SimpleNamespace(balancer=balancer),
        model_states={"target": model_state},
        expert_load_window_step=1,
        parallel_config=SimpleNamespace(
            eplb_config=SimpleNamespace(step_interval=2),
            use_sequence_parallel_moe=False,
            data_parallel_size=2,
        ),
        _allreduce_list=lambda tensors: [2 * each for each in tensors],
    )

    def rearrange(state, is_profile):
        seen.extend([int(window.sum()), _policy._take_steps(torch.zeros(1, 3))])

    vllm_hooks._rearrange(rearrange, state)
    total, steps = seen
    assert (total, steps.counts.tolist()) == (46, [[[14, 0, 0]], [[0, 2, 4]]])
    assert steps[1:] == (1, 2, False, 0)
    assert not window.any()

    for _ in range(7):  # an async cycle, which outlasts the interval and the window
        vllm_hooks._step(lambda state: None, state)
    vllm_hooks._rearrange(rearrange, state)
    assert FP8.during(seen[-1])[2:4] == (7 / 3, 3)


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setenv("MOE_PLACEMENT_LOG", str(tmp_path / "run.jsonl"))
    return tmp_path / "run.jsonl"


def test_a_step_is_priced_by_its_active_slots_under_the_rule_in_force(log, monkeypatch):
    prices(FP8, monkeypatch, token=1e-8, replica=1e-5, copy=1e3)
    held, layout = np.array([[0, 1, 2, 3, 0, 1]]), Layout(6, 2, 1, None)
    counts = np.array([[[4, 4, 0, 0]], [[0, 0, 0, 0]]])  # as two tensor-parallel ranks count them
    balancer = EngineBalancer("test")
    balancer.describe(1, 4, FP8._replace(times_counted=2, top_k=2))
    for are_chosen in (False, True):
        balancer.rebalance(5 * counts.sum(0), held, layout, Steps(counts, 5, 1, are_chosen))
    seconds = [record["placed_seconds"][0] for record in read_run_log(log)]
    assert seconds == pytest.approx([5 * 2e-5, 5 * 1e-5])


@pytest.fixture
def free_choosing(monkeypatch):
    """Layers as small as those of `decode` would not repay it."""
    monkeypatch.setattr(hardware, "seconds_to_choose", lambda *sizes: 0)


def decode_steps(rng, popularity, tokens, **options):
    ids = (rng.exponential(size=(64, tokens, *popularity.shape)) / popularity).argsort()[..., :4]
    counts = (ids[..., None] == np.arange(popularity.shape[1])).sum((1, 3))
    return 16 * counts.sum(0), Steps(counts, 16, **options)


def decode(balancer, tokens, windows=12, **options):
    rng, held = np.random.default_rng(0), np.tile(np.arange(40) % 32, (2, 1))
    popularity, layout = rng.lognormal(0, 1, (2, 32)), Layout(40, 8, 1, None)
    balancer.describe(2, 32, FP8._replace(passes=1024, top_k=4))
    for _ in range(windows):
        loads, steps = decode_steps(rng, popularity, tokens, **options)
        engines = mp.Controller(
            mp.Placement.contiguous(2, 32, 8, 8), mp.CostModel(1, 1), "periodic"
        )
        own = lambda: engines.step(loads).slots.reshape(2, -1)  # noqa: B023, E731
        held = balancer.answer(loads, held, layout, own, steps=steps)
    return held, popularity


def test_replicas_go_to_hot_experts_only_if_the_plugin_chooses_between_them(free_choosing):
    def share_that_is_replicated(are_chosen):
        held, popularity = decode(EngineBalancer("test"), 8, are_chosen=are_chosen)
        is_replicated = np.stack([np.bincount(row) for row in held]) > 1
        return (popularity * is_replicated).sum() / popularity.sum()

    assert share_that_is_replicated(True) > 1 / 3  # a quarter of the experts can be
    assert share_that_is_replicated(False) < 0.2


@pytest.mark.parametrize(
    ("tokens", "are_worth_it"), [(4, True), pytest.param(128, False, marks=pytest.mark.slow)]
)
def test_a_trial_foretells_the_setting_and_weighs_the_redundant_experts(
    tokens, are_worth_it, log, free_choosing, monkeypatch, capsys, caplog
):
    def report():
        assert main(["report", str(log), "-o", str(log.with_suffix(".html")), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    decode(EngineBalancer("test"), tokens, are_chosen=True)
    real = report()
    monkeypatch.setenv("MOE_PLACEMENT_TRIAL", "1")
    with caplog.at_level(logging.INFO):
        decode(EngineBalancer("test"), tokens)
    trial = report()
    seconds = real["placed_seconds"] + real["modelled_copy_seconds"]
    assert trial["engine_choosing_seconds"] == pytest.approx(seconds, rel=1e-4)
    ratio = seconds / (trial["engine_seconds"] + trial["engine_copy_seconds"])
    assert ratio < 1
    for text in (trial["verdict"], caplog.records[-1].getMessage()):
        assert f"CHOOSE_REPLICAS=1 it would have taken {ratio:.3f}" in text
        assert "their 0.088 GB on each rank" in text
        assert ("not worth" in text) != are_worth_it


def test_a_move_is_priced_by_its_busiest_rank(log, monkeypatch):
    prices(FP8, monkeypatch, token=1e-6, copy=1e-3)
    monkeypatch.setenv("MOE_PLACEMENT_TRIAL", "1")
    balancer, first = EngineBalancer("test"), np.tile(np.arange(8), (2, 1))
    for held in (first, np.roll(first, 1, axis=1)):
        balancer.answer(LOADS, held, Layout(8, 4, 1, None), held.copy)
    engine = list(read_run_log(log))[1]["engine"]
    assert (engine["copies"], engine["copy_seconds"]) == (8, pytest.approx(2e-3))


@pytest.mark.parametrize("draft", [(1, 8, 12), (6, 8, 12), (1, 24, 32), (6, 24, 32)])
def test_a_draft_of_any_other_size_keeps_its_own_controller_and_files(draft, log):
    shared, alone, rng = EngineBalancer("test"), EngineBalancer("test"), np.random.default_rng(0)
    sizes = [(6, 24, 28), draft]
    alone.settings = type(shared.settings)(**vars(shared.settings) | {"log": None})
    maps = [np.tile(np.arange(slots) % experts, (layers, 1)) for layers, experts, slots in sizes]
    for balancer, (layers, experts, _) in zip(
        [shared, shared, alone], sizes + sizes[:1], strict=True
    ):
        balancer.describe(layers, experts, FP8)
    for _ in range(5):
        for index, (layers, experts, slots) in enumerate(sizes):
            call = (
                rng.integers(10**6, size=(layers, experts)),
                maps[index],
                Layout(slots, 4, 1, None),
            )
            maps[index] = shared.rebalance(*call)
            assert index or (alone.rebalance(*call) == maps[index]).all()
    records = {name: list(read_run_log(log.with_name(name))) for name in os.listdir(log.parent)}
    assert {name: len(each) for name, each in records.items()} == {
        "run.jsonl": 5,
        "run.draft.jsonl": 5,
    }
    assert np.shape(records["run.draft.jsonl"][0]["run"]["slots"]) == (draft[0], 4, draft[2] // 4)


@pytest.mark.parametrize(
    ("path", "names", "is_whole", "difference"),
    [
        ("State.step", "loads", False, None),
        ("State.step", "loads layout", True, None),
        ("State", "window step", False, None),
        ("State.step", "loads", True, "takes (loads, layout), not (loads)"),
        ("State.step", "layout", False, "takes (loads, layout), not (layout)"),
        ("State", "window ring", False, "State has no ring"),
        ("Gone", "", False, "no attribute 'Gone'"),
    ],
)
def test_an_untested_release_is_checked(path, names, is_whole, difference, monkeypatch, caplog):
    class State:
        def __init__(self):
            self.window = None

        def step(self, loads, layout): ...

    module = ModuleType("an_engine")
    module.State, logger = State, logging.getLogger("test")
    monkeypatch.setitem(sys.modules, "an_engine", module)
    needs = [Interface(f"an_engine:{path}", names, is_whole)]
    assert Release("It", "0.35.9+cpu", (0, 32), (0, 35)).allows("plan", needs, logger)
    assert not caplog.text
    for version in ("0.36.0rc1", "0.31.2", "dev"):
        assert Release("It", version, (0, 32), (0, 35)).allows("plan", needs, logger) == (
            not difference
        )
        assert (difference or f"not tested with It {version}") in caplog.records[-1].getMessage()


@pytest.mark.parametrize("hooks", [vllm_hooks, sglang_hooks])
def test_a_release_that_does_not_fit_stops_no_server_and_says_so(hooks, engines, caplog):
    engines.__version__ = "9.0.0"
    hooks.install()
    assert "moe_placement cannot plan in" in caplog.text
    assert not engines.HookRegistry.register.called
