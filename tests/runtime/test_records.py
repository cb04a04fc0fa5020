"""The run log, the metrics and the fitted costs."""

import json
import resource
import signal

import numpy as np
import prometheus_client
import pytest

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.timing.fit import CostFit
from support import models
from support.processes import start


def serve(steps=40, **options):
    model = models.Routed()
    runtime = mp.attach(model, **{"devices": 4, "spare_slots": 4, "interval": 4} | options)
    for step in range(steps):
        model(*models.batch(100, step, hot=[step // 16 % 8]))
    return runtime


def test_the_log_tells_the_whole_run(tmp_path):
    log, trace, cost = tmp_path / "run.jsonl", tmp_path / "loads", mp.CostModel(1e-6, 4e-6)
    runtime = serve(log=log, trace=trace, cost=cost, interval=1, split="even", policy="paper")
    runtime.detach()
    records = [json.loads(line) for line in log.read_text().splitlines()]
    slots = np.array(records[0]["run"]["slots"])
    for record, loads in zip(records, mp.read_trace(trace), strict=True):
        served = mp.Placement(slots)
        for layer, rank, slot, expert in record["moves"]:
            slots[layer, rank, slot] = expert
        counts, peak = served.replica_counts(), served.rank_loads(loads).max(1)
        assert record["imbalance"] == pytest.approx(peak / 50, rel=1e-5)
        assert record["modelled_seconds"] == pytest.approx(peak * 1e-6, abs=3e-6)  # whole tokens
        assert record["paper_latency"] == pytest.approx((loads / 2 / counts).max(1), rel=1e-5)
        distance = np.abs(mp.Placement(slots).replica_counts() - counts).sum(1)
        assert record["paper_reconfiguration"] == distance.tolist()
        assert record["copies"] == mp.Placement(slots).copies_from(served).tolist()
        assert record["bytes"] == sum(record["copies"]) * 4 * 145
        assert record["modelled_copy_seconds"] == pytest.approx(sum(record["copies"]) * 4e-6)
        assert (record["measured_copy_seconds"] > 0) == any(record["copies"])
        assert min(record["measured_seconds"]) > 0
    assert mp.Placement(slots) == runtime.placement
    summary = runtime.summary()
    assert summary["copies"] == sum(sum(record["copies"]) for record in records) > 0
    assert (summary["windows"], summary["tokens"]) == (40, 40 * 400)
    assert summary["imbalance"] < summary["unmoved_imbalance"]


def test_idle_windows_move_nothing_and_stay_finite():
    model = models.Routed()
    runtime = mp.attach(model, devices=3, interval=1)
    for _ in range(4):
        model(*models.batch(0))
    summary = json.loads(json.dumps(runtime.summary(), allow_nan=False))
    assert (summary["copies"], summary["imbalance"], summary["errors"]) == (0, 1, 0)


@pytest.mark.parametrize("answer", [lambda: 1 / 0, lambda: [[[0]]], lambda: mp.Placement([[[0]]])])
def test_a_bad_policy_is_reported_and_serving_goes_on(answer, tmp_path, caplog):
    policy = type("Bad", (), {"plan": lambda self, window: answer()})()
    summary = serve(policy=policy, log=tmp_path / "log").summary()
    assert (summary["passes"], summary["errors"]) == (40, 9)
    assert "the policy failed" in caplog.text
    assert "the policy failed" in list(read_run_log(tmp_path / "log"))[1]["errors"][0]


@pytest.mark.parametrize("output", ["log", "trace"])
def test_an_unwritable_file_is_reported_and_serving_goes_on(output, tmp_path, caplog):
    summary = serve(**{output: tmp_path / "absent" / "file"}).summary()
    assert summary["passes"] == 40
    assert "No such file" in summary["last_error"]
    assert "No such file" in caplog.text


def fill_the_disk(folder):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    runtime = serve(0, log=folder / "log", trace=folder / "trace", interval=1, cost=models.COST)
    for limit, steps in ((5000, range(40)), (resource.RLIM_INFINITY, range(40, 42))):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        for step in steps:
            runtime._model(*models.batch(100, step, hot=[step // 8]))
            runtime.summary()  # by now the window has been written
    assert runtime.summary()["errors"] > 40
    np.save(folder / "slots.npy", runtime.placement.slots)


def test_files_stay_whole_through_a_full_disk(tmp_path):
    process = start(fill_the_disk, tmp_path)
    process.join()
    assert process.exitcode == 0
    assert 2 < len(mp.read_trace(tmp_path / "trace")) < 42
    records = list(read_run_log(tmp_path / "log"))
    assert "too large" in records[-2]["errors"][0]
    slots = np.array(records[0]["run"]["slots"])
    for *where, expert in (move for record in records for move in record["moves"]):
        slots[tuple(where)] = expert
    assert (slots == np.load(tmp_path / "slots.npy")).all()


def test_two_models_share_a_prometheus_registry():
    registry = prometheus_client.CollectorRegistry()
    runtimes = [serve(steps, metrics=registry, cost=models.COST) for steps in (8, 20)]
    for runtime, label in zip(runtimes, ("Routed", "Routed-2"), strict=True):
        passes = registry.get_sample_value("moe_placement_passes_total", {"model": label})
        copies = sum(
            registry.get_sample_value(
                "moe_placement_copies_total", {"model": label, "layer": layer}
            )
            for layer in "01"
        )
        assert (passes, copies) == (runtime.summary()["passes"], runtime.summary()["copies"])


def test_the_fit_follows_changed_prices_through_outliers():
    rng = np.random.default_rng(0)

    def samples(prices, count):
        work = np.column_stack([rng.integers(8, 500, count), rng.integers(1, 9, count)])
        return np.column_stack([work, (work @ prices[:2] + prices[2]) * rng.normal(1, 0.02, count)])

    fit = CostFit(1, samples([1e-5, 1e-5, 1e-3], 6), mp.CostModel(1, 0.5))
    for _ in range(20):
        live = samples([2e-6, 1e-4, 2e-4], 200)
        live[0, 2] *= 1000
        fit.add_times(np.column_stack([live, np.zeros(200)]))
        fit.add_copies(10, 0.03)
    cost = fit.cost()
    fitted = (
        cost.seconds_per_token,
        cost.seconds_per_replica,
        cost.seconds_per_call,
        cost.seconds_per_copy,
    )
    assert fitted == pytest.approx((2e-6, 1e-4, 2e-4, 3e-3), rel=0.15)


def test_costs_are_refitted_only_if_none_were_given():
    assert serve(cost=models.COST).cost == models.COST
    runtime = serve(0)
    measured = runtime.cost
    for _ in range(6):
        runtime._model(*models.batch(100))
    assert runtime.cost != measured
