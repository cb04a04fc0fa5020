"""What a trace keeps beside its counts, so that `replay` needs no options."""

import json

import numpy as np
import pytest
import torch
from prometheus_client import CollectorRegistry

import moe_placement as mp
from moe_placement.cli import main
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.native import TraceWriter
from moe_placement.records.so_far import TokenSample
from support import models

RECORDERS = {
    "watch": mp.watch,
    "attach": lambda model, **options: mp.attach(model, devices=2, cost=models.COST, **options),
}
recorders = pytest.mark.parametrize("record", RECORDERS.values(), ids=RECORDERS)


@pytest.fixture
def trace(tmp_path):
    return tmp_path / "trace.safetensors"


def replayed(capsys, *words):
    assert main(["replay", *map(str, words), "--policy", "fixed", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@recorders
def test_the_model_and_the_mix_of_batches_are_kept(record, trace, capsys):
    model, ids = models.tiny("deepseek_v3"), models.prompts(batch=3, length=40)
    recorder = record(model, trace=trace, interval=4)
    model.generate(ids, max_new_tokens=8, do_sample=False, attention_mask=torch.ones_like(ids))
    recorder.detach()
    recording = read_numbered_trace(trace).recording
    assert (recording["batch_sizes"], recording["top_k"]) == ([[3, 7], [120, 1]], 2)
    assert (recording["expert_parameters"], recording["expert_bytes"]) == (1536, 4 * 1536)
    result = replayed(capsys, trace, "--ranks", 2, "--gpu", "h200")
    sizes = result["batch_sizes"]
    assert sizes.count(3) == 7 * sizes.count(120) and result["answer"]["is_whole_step"]


@recorders
@torch.no_grad()
def test_the_sample_is_bounded_and_holds_real_tokens_in_order(record, trace):
    model = models.Routed(experts=64)
    recorder = record(model, trace=trace, interval=2, trace_tokens=50)
    batches = [models.batch(100, seed, experts=64) for seed in range(6)]
    for batch in batches:
        model(*batch)
    recorder.detach()
    sample = read_numbered_trace(trace).routing
    assert sample.shape == (50, 2, 2)
    later = iter(torch.cat([ids for _, ids in batches]).tolist())
    assert all(each in later for each in sample[:, 1].tolist())
    assert mp.read_trace(trace).sum() == 600 * 2 * 2


def test_every_token_is_as_likely_to_be_in_the_sample():
    sample = TokenSample(1000)
    for step in range(10):
        drawn = sample.draw(2000)
        sample.keep(drawn, np.full((len(drawn), 1, 1), step))
    assert np.bincount(sample.ids().ravel()) == pytest.approx([100] * 10, abs=30)


def test_a_torn_sample_costs_no_counts(trace):
    model = models.Routed()
    watcher = mp.watch(model, trace, interval=1, trace_tokens=8)
    model(*models.batch(20))
    watcher.detach()
    trace.write_bytes(trace.read_bytes()[:-4] + b"\x07\0\0\x01")
    torn = read_numbered_trace(trace)
    assert torn.routing is None and "Left out: its sample" in torn.in_words()
    assert torn.loads.sum() == 20 * 2 * 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"trace_tokens": 8}, "needs trace="), ({"trace": "x", "trace_tokens": 2**20}, "at most")],
)
@recorders
def test_a_sample_that_cannot_be_kept_is_refused(record, options, cause):
    with pytest.raises(ValueError, match=cause):
        record(models.Routed(), **options)


@recorders
def test_a_config_that_cannot_be_read_does_not_stop_the_recording(record, trace):
    class Config:
        def to_dict(self):
            raise NotImplementedError

    model = models.Routed()
    model.config = Config()
    recorder = record(model, trace=trace)
    model(*models.batch(20))
    recorder.detach()
    assert read_numbered_trace(trace).recording["expert_parameters"] == 12 * 12 + 1


def test_the_traces_of_a_jobs_ranks_are_summed(trace, monkeypatch, capsys):
    for rank in range(2):
        monkeypatch.setenv("RANK", str(rank))
        watcher = mp.watch(model := models.Routed(), trace, interval=1)
        for seed in range(4):
            model(*models.batch(64, seed, hot=[rank, 7]))
        watcher.detach()
    result = replayed(capsys, trace, trace.with_stem("trace.rank1"), "--ranks", 2)
    assert set(result["batch_sizes"]) == {128}
    assert "summed step by step" in "".join(result["notes"])


def test_metrics_have_the_saving_and_its_baseline():
    model, registry = models.Routed(layers=1), CollectorRegistry()
    runtime = mp.attach(model, devices=4, interval=1, cost=models.COST, metrics=registry)
    on_the_first_rank = 0
    for seed in range(8):
        rows, ids = models.batch(2000, seed, hot=[0, 1])
        model(rows, ids)
        on_the_first_rank += int((ids < 2).sum())
    runtime.detach()

    def value(name, **labels):
        return registry.get_sample_value(f"moe_placement_{name}", {"model": "Routed"} | labels)

    baseline, served = (value(f"{x}_seconds_total", layer="0") for x in ("unmoved", "placed"))
    assert baseline == pytest.approx(on_the_first_rank * models.COST.seconds_per_token)
    assert value("saved_seconds") == pytest.approx(baseline - served) and served < 0.8 * baseline


@torch.no_grad()
def test_a_model_whose_graph_breaks_records_its_batch_sizes(trace):
    model = models.Routed()
    watcher = mp.watch(model, trace=trace, interval=2, trace_tokens=8)
    compiled = torch.compile(model, backend="eager")
    for seed in range(4):
        compiled(*models.batch(24, seed))
    watcher.detach()
    assert read_numbered_trace(trace).recording["batch_sizes"] == [[24, 4]]


@pytest.mark.parametrize(
    "damage",
    [
        {"ranks": -1},
        {"ranks": "many"},
        {"top_k": 1e99},
        {"batch_sizes": [[1]]},
        {"batch_sizes": [[float("nan"), 1]]},
        {"exchange": "post"},
        {"cost": {"seconds_per_token": -1}},
        {"other_seconds": float("inf")},
        {"config": []},
    ],
)
def test_a_damaged_recording_is_refused_by_name(damage, trace):
    writer = TraceWriter(trace, [0, 1], 4, damage)
    writer.append(np.array([[1, 2, 3, 4], [4, 3, 2, 1]]))
    writer.close()
    with pytest.raises(ValueError, match="recording"):
        mp.read_trace(trace)
