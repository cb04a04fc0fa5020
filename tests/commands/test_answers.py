"""What `replay` and `plan` tell someone who has a total, a model's config and a placement."""

import re

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.formats import read_placement, write_placement
from moe_placement.formats.model_config import read_model_config
from moe_placement.runtime.model.discovery import find_layers, layer_numbers
from support import models

CONFIG = {
    "num_hidden_layers": 5,
    "first_k_dense_replace": 2,
    "n_routed_experts": 4,
    "num_experts_per_tok": 2,
    "hidden_size": 1000,
    "moe_intermediate_size": 2000,
    "quantization_config": {"quant_method": "fp8"},
}
TOTAL = [[4e6, 4e6, 1e6, 1e6]] * 3


def test_a_total_is_answered_with_imbalance_copies_and_payback(command):
    line = "replay loads.npy --ranks 2 --model-config . --link-speed 6"
    result = command(line + " --json", TOTAL)
    per_token, per_copy = 2 * 6e6 / 1108e12, 50e-6 + 6e6 / 6e9
    assert (result["seconds_per_token"], result["seconds_per_copy"]) == (per_token, per_copy)
    now, plan, eplb = result["placements"].values()
    assert (now["imbalance"], plan["imbalance"], eplb["imbalance"], plan["copies"]) == (
        1.6,
        1,
        1,
        6,
    )
    # Of a token's two choices, 0.6 fewer reach the busiest rank, in each of three layers. The two
    # ranks make their three copies each at the same time.
    assert plan["payback_tokens"] == pytest.approx(3 * per_copy / (3 * 0.6 * per_token))
    text = command(line)
    assert "on an assumed H200" in text
    assert "total / fixed" not in text


def test_the_assumed_price_does_not_grow_with_the_recording(command):
    line = "replay loads.npy --ranks 2 --json"
    short, long = (command(line, np.multiply([TOTAL] * 2, n)) for n in (1, 100))
    assert short["seconds_per_copy"] == long["seconds_per_copy"]
    assert all("assumed" in source for source in long["price_sources"].values())


@pytest.mark.slow
def test_periodic_gets_its_best_interval(command):
    line = "replay --example --policy periodic --json"
    each = {n: command(f"{line} --periodic-interval {n}")["policies"] for n in (1, 3, 10, 30)}
    best = command(line)
    assert best["policies"] == each[best["periodic_interval"]] != each[1]
    assert best["policies"] == min(each.values(), key=lambda run: run["periodic"]["total_seconds"])


@pytest.mark.parametrize("family", models.FAMILIES)
def test_a_config_is_read_as_transformers_builds_it(family, tmp_path):
    model = models.tiny(family)
    model.config.save_pretrained(tmp_path)
    config, layers = read_model_config(tmp_path), find_layers(model, None)
    assert (config.moe_layers, config.experts) == (layer_numbers(model, layers), 8)
    parameters = layers[0].module.named_parameters()
    weights = [each for name, each in parameters if not re.search("bias|shared|router", name)]
    assert config.expert_parameters * 8 == sum(each.numel() for each in weights)


def test_plan_keeps_groups_inside_nodes_and_levels_the_nodes(command):
    loads = np.random.default_rng(0).poisson([900] * 16 + [100] * 48, (1, 64))
    command(
        "plan loads.npy --ranks 8 --spare-slots 8 --ranks-per-node 4 --expert-groups 8 -o p.json",
        loads,
    )
    placement = read_placement("p.json").placement
    assert [len(set(node)) for node in placement.slots.reshape(2, -1) // 8] == [4, 4]
    assert placement.rank_loads(loads).max() < 1.03 * loads.sum() / 8


def test_plan_stays_close_to_its_start(command):
    rng = np.random.default_rng(0)
    loads = np.rint(1e5 * rng.lognormal(0, 0.7, (2, 64)))
    command("plan loads.npy --ranks 8 --spare-slots 8 -o first.json", loads)
    loads[:, 5] *= 1.5
    line = "plan loads.npy --ranks 8 --spare-slots 8 --json"
    afresh, near = (
        command(line + " -o afresh.json", loads),
        command(line + " -o near.json --start first.json"),
    )
    first, *later = (
        read_placement(f"{name}.json").placement for name in ("first", "afresh", "near")
    )
    assert 0 < later[1].copies_from(first).sum() < later[0].copies_from(first).sum() / 3
    assert (
        near["imbalance"]
        < 1.015 * afresh["imbalance"]
        < near["placements"]["now"]["imbalance"] * 1.015
    )


@pytest.mark.parametrize("told", ["--model-config config.json", "--moe-layers 2-4"])
def test_a_moe_layer_with_no_counts_gets_its_row(command, told, caplog):
    loads = [[0] * 4] * 3 + [[9, 8, 1, 2], [0] * 4]
    command(f"plan loads.npy --ranks 2 -o p.yaml {told}", loads)
    assert read_placement("p.yaml", 2).layer_ids == [2, 3, 4]
    assert "MoE layers 2, 4 have no counts" in caplog.text
    command(f"plan loads.npy --ranks 2 -o p.json --format vllm-ascend {told}")
    peaks = read_placement("p.json").placement.rank_loads([loads[3]] * 3).max(1)
    assert peaks.tolist() == [17, 10, 17]


def test_layers_that_do_not_line_up_are_refused_or_named(command, caplog):
    level = mp.Placement([[[0, 2], [1, 3]]] * 3)
    write_placement("map.json", level, "sglang", layer_ids=[2, 3, 4])
    line = "replay loads.npy --ranks 2 --start map.json --policy fixed --json"
    assert "--first-layer" in command(line, TOTAL, status=1)
    for told in ("--first-layer 2", "--model-config config.json"):
        assert command(f"{line} {told}")["policies"]["fixed"]["imbalance"] == 1
    caplog.clear()
    command(line + " --first-layer 0")
    assert "layers 3-4 are not used" in caplog.text
    assert "do not line up" in command(line + " --model-config config.json", TOTAL[:2], status=1)
