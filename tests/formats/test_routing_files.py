"""Files of the experts that single tokens chose, and arrays whose meaning must be worked out."""

import base64
import io
import json

import numpy as np
import pytest
import safetensors.numpy
import torch

import moe_placement as mp
from moe_placement.formats.trace_files import csv_files
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.options import ReadOptions

IDS = np.random.default_rng(0).random((200, 3, 16)).argsort(2)[..., :4].astype(np.int32)
COUNTS = np.array(
    [(part[..., None] == np.arange(16)).sum((0, 2)) for part in np.split(IDS, [80, 160])]
)
TOKENS = [(t, layer, IDS[t, layer].tolist()) for t, layer in np.ndindex(200, 3)]
CHOICES = [(t, layer, expert) for t, layer, ids in TOKENS for expert in ids]


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def saved(save, *args, **kwargs):
    save(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).encode()


FILES = {
    "npy": npy(IDS),
    "small integers": npy(IDS.astype(np.uint8)),
    "sorted ids": npy(np.sort(IDS)),
    "layers first": npy(IDS.swapaxes(0, 1)),
    "by request": npy(IDS.reshape(4, 50, 3, 4)),
    "npz": saved(np.savez, routed_experts=IDS, tokens=np.arange(200)),
    "pt": saved(lambda file: torch.save({"topk_ids": torch.tensor(IDS)}, file)),
    "safetensors": safetensors.numpy.save({"routed_experts": IDS}),
    "vLLM's answer": lines([{"choices": [{"routed_experts": IDS.tolist()}]}]),
    "answers in base64": lines(
        {"choices": [{"routed_experts": base64.b64encode(npy(part)).decode()}]}
        for part in np.split(IDS, 2)
    ),
    "a record per token and layer": lines(
        [{"top_k": 4}, *({"token_idx": t % 7, "Layer": n, "topk_ids": ids} for t, n, ids in TOKENS)]
    ),
    "comments and decimal points": b"# run 7\n"
    + lines({"layer": float(n), "topk_ids": ids} for _, n, ids in TOKENS),
    "a record per batch and layer": lines(
        {"layer": f"model.layers.{n}.mlp", "top_k": 4, "experts": part[:, n].tolist()}
        for part in np.split(IDS, 4)
        for n in range(3)
    ),
    "a row per choice": table("token,layer,expert,weight", ((*row, 0.125) for row in CHOICES)),
    "sorted by expert": table("token_id,layer,expert", sorted(CHOICES, key=lambda row: row[::-1])),
    "words for tokens": table(
        "token,layer,expert", ((f"w{t // 9 % 2 * t}x", n, e) for t, n, e in CHOICES)
    ),
    "a row per token": table(
        "token,layer,expert_0,expert_1,expert_2,expert_3,weight_0",
        ((t, n, *ids, 0.5) for t, n, ids in TOKENS),
    ),
    "top-k columns": table("layer,top1,top2,top3,top4", ((n, *ids) for _, n, ids in TOKENS)),
    "lists in cells": table("layer,topk_ids", ((n, f'"{ids}"') for _, n, ids in TOKENS)),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize("kind", FILES)
def test_choices_are_counted_in_steps(path, kind):
    path.write_bytes(FILES[kind])
    np.testing.assert_array_equal(mp.read_trace(path, step_tokens=80), COUNTS)
    np.testing.assert_array_equal(mp.read_trace(path)[0], COUNTS.sum(0))


def test_a_folder_of_requests_and_sglangs_bare_bytes(tmp_path, path):
    for number, part in zip((9, 10), np.split(IDS, 2), strict=True):
        np.save(tmp_path / f"request_{number}.npy", part)
    np.testing.assert_array_equal(mp.read_trace(tmp_path, step_tokens=80), COUNTS)
    path.write_text(json.dumps({"meta_info": {"routed_experts": base64.b64encode(IDS).decode()}}))
    with pytest.raises(ValueError, match="--model-config"):
        mp.read_trace(path)
    options = ReadOptions(step_tokens=80, token_shape=(3, 4))
    np.testing.assert_array_equal(read_numbered_trace(path, options).loads, COUNTS)


def test_dense_layers_and_missing_choices_count_nothing(path):
    ids = np.pad(IDS, [(0, 5), (1, 0), (0, 0)])
    ids[:, 3, 2:] = -1
    path.write_bytes(npy(ids[:200]))
    assert mp.read_trace(path).sum((0, 2)).tolist() == [0, 800, 800, 400]


def test_a_files_own_steps_are_kept(path):
    path.write_bytes(table("step,token,layer,expert", ((t // 80, t, n, e) for t, n, e in CHOICES)))
    np.testing.assert_array_equal(mp.read_trace(path), COUNTS)


@pytest.mark.parametrize(
    "content",
    [
        npy(np.concatenate([COUNTS, 0 * COUNTS])),
        json.dumps({"logical_count": np.concatenate([COUNTS, 0 * COUNTS]).tolist()}).encode(),
        table(
            "step,expert,layer_0,layer_1,layer_2",
            ((t, e, *COUNTS[t, :, e]) for t, e in np.ndindex(3, 16)),
        ),
        table(
            "step,token,layer,expert,count",
            ((t, 0, n, e, c) for (t, n, e), c in np.ndenumerate(COUNTS)),
        ),
    ],
    ids=["unfilled rows", "SGLang's ring", "a row per expert", "a token column beside counts"],
)
def test_counts_in_other_shapes(path, content):
    path.write_bytes(content)
    np.testing.assert_array_equal(mp.read_trace(path), COUNTS)


def test_counts_by_expert_and_layer_are_turned_round_with_a_warning(path, caplog):
    counts = np.random.default_rng(0).multinomial(9000, np.ones(64) / 64, 12)
    for content in (
        npy(counts.T),
        table("," + ",".join(map(str, range(12))), ((e, *row) for e, row in enumerate(counts.T))),
    ):
        path.write_bytes(content)
        caplog.clear()
        np.testing.assert_array_equal(mp.read_trace(path)[0], counts)
        assert "experts,layers" in caplog.text


@pytest.mark.parametrize("seed", range(20))
def test_real_counts_of_few_experts_are_never_taken_for_ids(path, seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(rng.integers(4, 3000), rng.dirichlet(np.ones(4)), (50, 1 + seed % 3))
    path.write_bytes(npy(counts))
    np.testing.assert_array_equal(mp.read_trace(path), counts)


@pytest.mark.parametrize(
    ("content", "option", "settled", "total"),
    [
        (npy(IDS[:5]), "--holds ids", {"holds": "ids"}, (1, 3)),
        (npy(IDS[:60].swapaxes(0, 1)), "--axes", {"axes": "layers,tokens,top_k"}, (1, 3)),
        (
            npy(COUNTS[1:].swapaxes(0, 1)),
            "layers,steps,experts",
            {"axes": "layers,steps,experts"},
            (2, 3),
        ),
        (b"layer,expert,token\n0,0,50\n0,1,70\n", "count", {"holds": "counts"}, (1, 1)),
        (
            b"layer,expert,size\n0,0,50\n0,1,70\n",
            "--columns count=size",
            {"holds": "ids"},
            (1, 1),
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(path, content, option, settled, total):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=option):
        mp.read_trace(path)
    assert mp.read_trace(path, **settled).shape[:2] == total


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table("step,layer,expert", np.ndindex(2, 3, 16)), {}, "equally many"),
        (b"layer,gpu0,gpu1\n0,5,6\n", {}, "by gpu"),
        (b'{"layer": 0, "topk_ids": [1]}\n{"layer": 0, "top', {}, "JSON Lines: line 2"),
        (b'{"layer": -1, "topk_ids": [1]}\n' * 2, {}, "record 1: the layer"),
        (b'{"layer": 0, "topk_ids": [1.5]}\n' * 2, {}, "whole numbers"),
        (b'{"layer": 0, "topk_ids": [99999999]}\n' * 2, {}, "must be from 0"),
        (b'{"window": 0, "measured_seconds": []}\n' * 2, {}, "run log"),
        (b'{"physical_to_logical_map": [[0, 1]]}', {}, "a placement"),
        (npy(COUNTS), {"holds": "ids"}, "same expert twice"),
        (npy(COUNTS), {"step_tokens": 5}, "cannot cut"),
        (npy(COUNTS), {"axes": "experts,layers"}, "names 2 axes"),
        (npy(COUNTS), {"axes": "up,down"}, "--axes must"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_real_cause_is_named(path, content, options, cause):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        mp.read_trace(path, **options)


def test_a_long_csv_is_the_same_in_blocks_and_errors_keep_their_line(path, monkeypatch):
    monkeypatch.setattr(csv_files, "_BLOCK_CHARACTERS", 100)
    rows = [[t, f"layer_{n}", e, count] for (t, n, e), count in np.ndenumerate(COUNTS)]
    rows[70][3] = f"{rows[70][3]}.0"
    path.write_bytes(table("step,layer,expert,count", rows))
    np.testing.assert_array_equal(mp.read_trace(path), COUNTS)
    path.write_bytes(table("step,layer,expert,count", [*rows, rows[100]]))
    with pytest.raises(ValueError, match="layer 0 has several counts for expert 4"):
        mp.read_trace(path)
    rows[120][3] = -1
    path.write_bytes(table("step,layer,expert,count", rows))
    with pytest.raises(ValueError, match=r"line 122.*negative"):
        mp.read_trace(path)
