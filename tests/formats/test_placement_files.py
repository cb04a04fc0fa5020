"""Placement files, and the public samples where they are at hand."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import yaml

import moe_placement as mp
from moe_placement.formats import read_placement, write_placement
from support.placements import random_placement

PLACEMENT = random_placement(mp.Placement.contiguous(2, 6, 4), np.random.default_rng(0))
SAMPLES = Path(
    os.environ.get("MOE_PLACEMENT_SAMPLES", Path(__file__).parents[3] / "shared/formats")
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "placement"


@pytest.mark.parametrize("kind", ["json", "sglang", "trtllm", "vllm-ascend"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_round_trip_with_dense_layers_first(path, kind, encoding):
    write_placement(path, PLACEMENT, kind, layer_ids=[3, 4])
    path.write_text(path.read_text(), encoding)
    assert read_placement(path, 4).for_layers([3, 4]) == PLACEMENT


def test_each_engine_gets_its_own_layer_numbers(path):
    flat = PLACEMENT.slots.reshape(2, -1).tolist()
    write_placement(path, PLACEMENT, "sglang", layer_ids=[1, 3], model_layers=5)
    dense = [0, 1, 2, 3, 4, 5, 0, 1]
    rows = [dense, flat[0], dense, flat[1], dense]
    assert json.loads(path.read_text()) == {"physical_to_logical_map": rows}
    write_placement(path, PLACEMENT, "trtllm", layer_ids=[1, 3])
    assert yaml.safe_load(path.read_text())["initial_global_assignments"] == {
        1: flat[0],
        3: flat[1],
    }
    write_placement(path, PLACEMENT, "vllm-ascend", layer_ids=[1, 3])
    assert [layer["layer_id"] for layer in json.loads(path.read_text())["layer_list"]] == [0, 1]


def test_an_expert_twice_on_a_rank_is_repaired_aloud(path, caplog):
    path.write_text('{"physical_to_logical_map": [[0, 0, 1, 2]]}')
    assert read_placement(path, 2).placement.slots.tolist() == [[[0, 1], [1, 2]]]
    assert "twice" in caplog.text


@pytest.mark.parametrize(
    ("text", "ranks", "cause"),
    [
        ('{"physical_to_logical_map": [[0, 1]]}', None, "number of ranks"),
        ('{"physical_to_logical_map": [[0, 1, 2]]}', 2, "shared equally"),
        ('{"physical_to_logical_map": [[0, 2, 2, 0]]}', 2, "expert 1 has no slot"),
        ('{"physical_to_logical_map": [[0, 1.5]]}', 2, "whole numbers"),
        ('{"format": "moe-placement", "version": 2}', None, "version 2"),
        ('{"layer_list": [{"layer_id": 0}]}', None, "damaged"),
        ("num_slots: 4\ninitial_global_assignments: {0: [0, 1]}", 2, "num_slots is 4"),
        ("a: !!python/object/apply:os.getcwd []", 2, "YAML"),
    ],
)
def test_bad_placements_are_named(path, text, ranks, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_placement(path, ranks)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_placement(path, PLACEMENT)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="set MOE_PLACEMENT_SAMPLES to the public samples")
def test_public_samples():
    for name, layers, total in (
        ("sglang_counts.pt", 61, 496_980_192),
        ("omni_counts.csv", 58, 9_403_888),
    ):
        loads = mp.read_trace(SAMPLES / name)
        assert (loads.shape, loads.sum()) == ((1, layers, 256), total)
    for name, cause in (
        ("sglang_counts_all_zero.pt", "zero"),
        ("sglang_jax_pickled.npy", "pickled"),
    ):
        with pytest.raises(ValueError, match=cause):
            mp.read_trace(SAMPLES / name)
    assert read_placement(SAMPLES / "trtllm_ep32.yaml", 32).placement.slots.shape == (62, 32, 12)
    assert read_placement(SAMPLES / "vllm_ascend_map.json").placement.slots.shape == (1, 2, 5)
