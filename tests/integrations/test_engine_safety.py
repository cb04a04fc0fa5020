"""What keeps an engine's server up and its ranks agreed, and the files that show what happened."""

import itertools
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist

import moe_placement as mp
from moe_placement._engines import EngineBalancer, Layout, ModelFacts
from moe_placement._engines.settings import EngineSettings
from moe_placement.cli import main
from moe_placement_vllm import _hooks as vllm_hooks
from support.processes import everyone, on_ranks

POPULARITY = np.random.default_rng(0).dirichlet(np.ones(32), 3)
FIRST, LAYOUT = np.tile(np.arange(40) % 32, (3, 1)), Layout(slots=40, ranks=4, nodes=1, groups=None)


def loads(step):
    return np.random.default_rng(step).poisson(1e6 * POPULARITY)


def serve(balancer, steps=4, times_counted=1, engines_own=lambda step: 1 / 0):
    maps = [FIRST]
    for step in range(steps):
        own = lambda step=step: engines_own(step)  # noqa: E731
        maps.append(balancer.answer(times_counted * loads(step), maps[-1], LAYOUT, own))
    return maps


def test_loading_a_plugin_imports_no_compiler():
    script = (
        "import sys, moe_placement_vllm._hooks, moe_placement_sglang._hooks as sg; sg.Hooks();"
        "assert not {'numba', 'llvmlite'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def joined(rank):
    balancer = EngineBalancer("test")
    balancer.join([0, 1], rank, dist.group.WORLD.get_group_store())
    return balancer


def follows_the_first_rank(rank):
    balancer = joined(rank)
    balancer.describe(3, 32, ModelFacts(times_counted=1 + rank * np.arange(32)))  # they'd differ
    maps = serve(balancer)
    np.testing.assert_array_equal(*everyone(maps))
    assert (maps[-1] != FIRST).any()
    mp.Controller.close_window = None
    assert all((each == FIRST).all() for each in serve(balancer, times_counted=2))


def test_all_ranks_act_on_one_map_which_stays_if_the_planner_fails():
    on_ranks(2, follows_the_first_rank)


def notices_the_other_rank(rank):
    if rank == 0:
        with pytest.raises(RuntimeError, match="not active on rank 1"):
            joined(rank).require_everyone(0)
    dist.barrier()
    if rank == 1:
        os.environ["MOE_PLACEMENT_MAX_COPIES"] = "2"
        with pytest.raises(ValueError, match="MAX_COPIES is 2 on rank 1, but unset on rank 0"):
            joined(rank)
    dist.barrier()


def test_a_rank_without_the_plugin_or_with_other_settings_is_named():
    on_ranks(2, notices_the_other_rank)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MOE_PLACEMENT_LOG", "run.jsonl")
    monkeypatch.setenv("MOE_PLACEMENT_TRACE", "trace.safetensors")


def copies_between(maps):
    held = [(each.reshape(3, 4, 10, 1) == np.arange(32)).any(2) for each in maps]
    return int(np.diff(np.array(held, int), axis=0).clip(min=0).sum())


def test_the_log_and_the_trace_show_real_tokens_and_modelled_times(files, capsys):
    balancer = EngineBalancer("test", "vLLM")
    balancer.describe(3, 32, ModelFacts(10**7, 10**7, 3.0, 1000, 2, "a/b", (1, 2, 3)))
    maps = serve(balancer, times_counted=2)
    np.testing.assert_array_equal(mp.read_trace("trace.safetensors"), [loads(n) for n in range(4)])
    assert main(["report", "run.jsonl", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["copies"] == copies_between(maps[:-1]) > 0
    assert "By the cost model alone" in result["verdict"]
    assert "(measured)" not in result["verdict"]


def test_dropped_answers_and_a_draft_model_leave_one_trace_each(files):
    balancer = EngineBalancer("test")
    for layers in (1, 3):
        balancer.describe(layers, 32, ModelFacts())
    for step, layers in itertools.product(range(3), (1, 3)):
        balancer.rebalance(loads(step)[:layers], FIRST[:layers], LAYOUT)
    shapes = {name: mp.read_trace(name).shape for name in os.listdir() if "trace" in name}
    assert shapes == {"trace.safetensors": (3, 3, 32), "trace.draft.safetensors": (3, 1, 32)}


def test_a_trial_returns_the_engines_maps_and_logs_what_ours_would_have_done(
    files, monkeypatch, capsys
):
    ours = serve(EngineBalancer("test"))
    monkeypatch.setenv("MOE_PLACEMENT_TRIAL", "1")
    theirs = [np.roll(FIRST, 3 * step + 3, axis=1) for step in range(4)]
    np.testing.assert_array_equal(
        serve(EngineBalancer("test"), engines_own=theirs.__getitem__)[1:], theirs
    )
    assert main(["report", "run.jsonl", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["copies"] == copies_between(ours[:-1])
    assert result["engine_copies"] == copies_between([FIRST, *theirs[:-1]])
    assert result["trial_saved_seconds"] > 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_changes_no_map(monkeypatch, caplog):
    expected = serve(EngineBalancer("test"))
    monkeypatch.setenv("MOE_PLACEMENT_LOG", "/dev/full")
    np.testing.assert_array_equal(serve(EngineBalancer("test")), expected)
    assert "No space left" in caplog.text


def test_vllms_facts_allow_for_packing_tensor_parallelism_and_a_long_window():
    packed = [torch.zeros(4, 256, 32, dtype=torch.uint8), torch.zeros(4, 64, 64, dtype=torch.uint8)]
    layers = [SimpleNamespace(layer_name=f"model.layers.{n}.mlp.experts") for n in (3, 4)]
    model = SimpleNamespace(expert_weights=[packed], moe_layers=layers, num_moe_layers=2)
    sizes = SimpleNamespace(hidden_size=64, moe_intermediate_size=128)
    parallel = SimpleNamespace(
        eplb_config=SimpleNamespace(window_size=1000, step_interval=100, use_async=True),
        tensor_parallel_size=4,
        data_parallel_size=1,
        use_sequence_parallel_moe=False,
    )
    facts = vllm_hooks._facts(model, SimpleNamespace(hf_text_config=sizes, model="m"), parallel)
    assert facts[:7] == (3 * 64 * 128, 3 * 64 * 128 // 2, 1, 100, 4, "m", (3, 4))
    assert (facts.width, facts.exchange, facts.copies_beside_serving) == (64, "all", True)
    assert facts.cost(EngineSettings.from_environment(), loads(0), 4).seconds_per_replica > 0


@pytest.mark.parametrize(("ranks", "nodes"), [(range(8), 1), ([0, 1, 2, 3, 8, 9, 10, 11], 2)])
def test_nodes_are_those_of_one_pipeline_stage(ranks, nodes, monkeypatch):
    two_hosts = SimpleNamespace(parallel_state=SimpleNamespace(get_node_count=lambda: 2))
    monkeypatch.setitem(sys.modules, "vllm.distributed", two_hosts)
    monkeypatch.setattr(vllm_hooks.dist, "get_world_size", lambda: 16)
    facts = ModelFacts(nodes=vllm_hooks._hosts(None, SimpleNamespace(ranks=ranks)))
    assert facts.corrected(Layout(64, 8, 2, None)).nodes == nodes


def test_counts_in_vllms_window_follow_their_expert_to_its_new_slot():
    old, new = torch.tensor([[0, 1, 2, 0]]), torch.tensor([2, 1, 0, 1])
    window = torch.tensor([[[1, 20, 300, 4]]] * 2, dtype=torch.int32)
    state = SimpleNamespace(expert_load_window=window, physical_to_logical_map=old)
    vllm_hooks._commit_layer(lambda *args: None, state, new, 0)
    assert np.bincount(new, window.sum(0)[0]).tolist() == [10, 40, 600]


def test_a_start_from_counts_is_as_level_as_a_greedy_packing():
    counts = np.rint(np.random.default_rng(0).lognormal(0, 0.6, (12, 256)) * 1e5)
    slots = EngineBalancer("test").rebalance(counts, None, Layout(288, 144, 1, None))
    ours = mp.Placement(slots.reshape(12, 144, 2))
    greedy = mp.Controller(ours, mp.CostModel(1, 1), "periodic").step(counts)
    assert (ours.rank_loads(counts).max(1) <= 1.02 * greedy.rank_loads(counts).max(1)).all()
