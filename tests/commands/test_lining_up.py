"""A trace, the map in use and the model's config are made to agree, and nothing is lost."""

import argparse
import json

import numpy as np
import pytest
import safetensors.numpy

import moe_placement as mp
from moe_placement.cli import inputs, main, plan
from moe_placement.formats import read_placement, write_placement
from support.counting import by_slot, choices, counted, level_map

IDS = choices(2400)
STEPS = counted(IDS, steps=12)
LEVEL = level_map(STEPS.sum(0), 8)
MODEL = {"num_hidden_layers": 4, "n_routed_experts": 32, "num_experts_per_tok": 4}


@pytest.fixture
def saved(tmp_path):
    def save(name, content, *args, **options):
        if name.endswith(".npy"):
            np.save(tmp_path / name, content)
        elif name == "config.json":
            (tmp_path / name).write_text(json.dumps(MODEL | content))
        else:
            write_placement(tmp_path / name, mp.Placement(content), *args, **options)
        return tmp_path / name

    return save


def loaded(*words):
    plan.add_arguments(parser := argparse.ArgumentParser())
    return inputs.load(parser.parse_args([*map(str, words), "--ranks", "8", "-o", "unused"]))


@pytest.mark.parametrize("spare", [False, True])
@pytest.mark.parametrize("kind", ["array", "TensorRT-LLM"])
def test_counts_by_slot_are_summed_by_the_start(saved, tmp_path, kind, spare):
    loads = by_slot(STEPS, held := level_map(STEPS.sum(0), 8, spare))
    if kind == "array":
        trace, start = saved("load.npy", loads), saved("phy2log.npy", held.reshape(4, -1))
    else:
        (trace := tmp_path / "statistic").mkdir()
        (trace / "meta_info.json").write_text(json.dumps({"num_experts": loads.shape[2]}))
        rows = {f"{t}_{n}": loads[t, n] for t, n in np.ndindex(12, 4)}
        safetensors.numpy.save_file(rows, trace / "rank0.safetensors")
        start = saved("now.yaml", held, "trtllm")
    given = loaded(trace, "--start", start)
    np.testing.assert_array_equal(given.loads, STEPS)
    assert "Doubtful" not in given.notes[0] and "Doubtful" in loaded(trace).notes[0]


@pytest.mark.parametrize("held", [LEVEL, LEVEL[::-1], level_map(STEPS.sum(0), 8, spare=True)])
def test_counts_by_expert_stay_so(saved, held):
    given = loaded(saved("load.npy", STEPS), "--start", saved("now.json", held))
    np.testing.assert_array_equal(given.loads, STEPS)


def test_ids_of_slots_need_their_map(saved):
    held = level_map(STEPS.sum(0), 8, spare=True).reshape(4, -1)
    first, last = (
        np.array([[np.flatnonzero(x == e)[i] for e in range(32)] for x in held]) for i in (0, -1)
    )
    slots = np.concatenate(
        [x[np.arange(4)[:, None], y] for x, y in [(first, IDS[:999]), (last, IDS[999:])]]
    )
    words = saved("ids.npy", slots), "--model-config", saved("config.json", {"n_shared_experts": 1})
    with pytest.raises(ValueError, match=r"counted by slot.*write_trace$"):
        loaded(*words)
    np.testing.assert_array_equal(loaded(*words, "--start", saved("map.npy", held)).routing, IDS)


def test_zero_cost_experts_are_left_out_by_the_config(saved):
    ids = choices(1024, experts=48)
    given = loaded(
        saved("ids.npy", ids), "--model-config", saved("config.json", {"zero_expert_num": 16})
    )
    np.testing.assert_array_equal(given.loads, counted(ids, steps=4))
    assert "zero-cost" in given.notes[0]


def test_shared_experts_columns_are_left_out_by_the_config(saved):
    counts = np.dstack([STEPS, np.full((12, 4, 2), 200)])
    config = saved("config.json", {"n_shared_experts": 2})
    np.testing.assert_array_equal(
        loaded(saved("load.npy", counts), "--model-config", config).loads, STEPS
    )


def test_one_ranks_columns_are_not_the_models_experts(saved):
    with pytest.raises(ValueError, match="only 8 of the model's 32"):
        loaded(saved("load.npy", STEPS[..., :8]), "--model-config", saved("config.json", {}))


def test_dumps_on_the_command_line_are_judged_together(saved):
    paths = sorted(saved(f"load_{n}.npy", totals) for n, totals in enumerate(STEPS.cumsum(0)))
    np.testing.assert_array_equal(loaded(*paths).loads, STEPS)


@pytest.mark.parametrize("told", ["by the config", "by --first-layer"])
@pytest.mark.parametrize("dense", [0, 1, 3])
def test_prediction_rows_are_kept_and_shift_nothing(saved, tmp_path, dense, told):
    held = np.concatenate([LEVEL, LEVEL[:1, ::-1]])
    start, output = saved("now.json", held, "vllm-ascend"), tmp_path / "plan.json"
    config = {"num_hidden_layers": dense + 4, "first_k_dense_replace": dense}
    words = ["--model-config", saved("config.json", config | {"num_nextn_predict_layers": 1})]
    words = [
        saved("load.npy", STEPS),
        "--start",
        start,
        *(words if "config" in told else ["--first-layer", dense]),
    ]
    np.testing.assert_array_equal(loaded(*words).start.slots, LEVEL)
    assert read_placement(start).for_layers(range(dense, dense + 4)) == mp.Placement(LEVEL)
    words += ["--ranks", 8, "-o", output, "--format", "vllm-ascend"]
    assert main(["plan", *map(str, words)]) == 0
    np.testing.assert_array_equal(read_placement(output).placement.slots[4:], held[4:])


@pytest.mark.parametrize("kind", ["ids", "counts", "by slot"])
def test_a_shared_expert_keeps_its_slot_on_every_rank(saved, tmp_path, kind):
    in_order = np.tile(np.arange(32).reshape(8, 4), (4, 1, 1))
    held, output = np.insert(in_order, 1, 32, axis=2), tmp_path / "plan.json"
    with_shared = np.dstack([STEPS, np.full((12, 4), 200)])
    content = {"ids": IDS, "counts": STEPS, "by slot": by_slot(with_shared, held)}[kind]
    words = [
        saved("t.npy", content),
        "--start",
        saved("now.json", held),
        "--ranks",
        8,
        "-o",
        output,
    ]
    assert main(["plan", *map(str, words)]) == 0
    planned = read_placement(output).placement.slots
    assert (planned[..., 1] == 32).all()
    totals = with_shared.sum(0)
    before, after = (
        totals[np.arange(4)[:, None, None], x].sum(2).max(1).sum() for x in (held, planned)
    )
    assert after < 0.95 * before
