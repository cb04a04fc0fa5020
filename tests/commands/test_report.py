"""The page about a run."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.cli import main
from moe_placement.offline.report.history import read_history
from support import models


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    log, model = tmp_path_factory.mktemp("run") / "run.jsonl", models.Routed()
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=2, cost=models.COST, log=log)
    for step in range(40):
        model(*models.batch(100, step, hot=[step // 20]))
    runtime.detach()
    return runtime, [json.loads(line) for line in log.read_text().splitlines()]


def write(path, records, tail=""):
    path.write_text("".join(json.dumps(record) + "\n" for record in records) + tail)
    return str(path)


@pytest.mark.parametrize(
    ("seconds", "measured_over_modelled", "verdict"),
    [
        (0, 1, "The copies paid off"),
        (9, 1, "The copies did not pay off"),
        (0, 2, "fits this run poorly, the copies paid off"),
        (0, 2, "The model was 50% below the measured times"),
        (0, 0.4, "It is unclear whether"),
    ],
)
def test_the_page_is_self_contained_and_qualifies_its_verdict(
    run, seconds, measured_over_modelled, verdict, tmp_path, capsys
):
    runtime, records = run
    records = [
        record
        | {"measured_copy_seconds": seconds}
        | {"measured_seconds": [measured_over_modelled * x for x in record["modelled_seconds"]]}
        for record in records
    ]
    assert (
        main(["report", write(tmp_path / "run.jsonl", records, '{"version":1,"win'), "--json"]) == 0
    )
    result, page = json.loads(capsys.readouterr().out), (tmp_path / "run.html").read_text()
    assert result["copies"] == runtime.summary()["copies"]
    assert verdict in page
    assert "Routed: 2 MoE layers" in page
    assert records[0]["run"]["started"][:10] in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 6


def test_text_from_the_log_stays_text(run, tmp_path):
    hostile = "<script>alert(1)</script>$\\bad$"
    info = run[1][0]["run"] | {
        "policy": hostile,
        "model": hostile,
        "started": hostile,
        "layer_names": [hostile] * 2,
        "layer_ids": [hostile] * 2,
    }
    log = write(tmp_path / "<b>.jsonl", [run[1][0] | {"run": info, "errors": [hostile]}])
    assert main(["report", log, "-o", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page
    assert "<b>" not in page
    assert page.count("&lt;script&gt;") == 5


def test_a_log_of_version_1_makes_a_page(tmp_path):
    log = Path(__file__).parents[1] / "formats" / "version_1" / "run.jsonl"
    assert main(["report", str(log), "-o", str(tmp_path / "page.html")]) == 0
    assert (tmp_path / "page.html").read_text().count("data:image") == 5


def test_a_long_log_is_binned_without_loss(run, tmp_path):
    runtime, records = run
    history = read_history(write(tmp_path / "log", records + [records[-1] | {"moves": []}] * 3000))
    assert len(history.windows) <= 512
    assert history.windows.sum() == 3020
    assert history.series("copies").sum() == history.totals.as_dict()["copies"]
    np.testing.assert_array_equal(history.replicas()[-1], runtime.placement.replica_counts())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"copies": "many"}, "damaged record"),
        ({"run": {}}, "damaged"),
    ],
)
def test_a_bad_log_gets_one_line(run, change, cause, tmp_path, capsys):
    assert main(["report", write(tmp_path / "log", [run[1][0] | change])]) == 1
    assert cause in capsys.readouterr().err
