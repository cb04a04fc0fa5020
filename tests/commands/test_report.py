"""The page about a run."""

import json
import re

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.cli import main
from moe_placement.report.history import read_history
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


@pytest.mark.parametrize(("seconds", "verdict"), [(0, "paid off"), (9, "did not pay off")])
def test_the_page_is_self_contained_and_gives_a_verdict(run, seconds, verdict, tmp_path, capsys):
    runtime, records = run
    records = [record | {"measured_copy_seconds": seconds} for record in records]
    assert (
        main(["report", write(tmp_path / "run.jsonl", records, '{"version":1,"win'), "--json"]) == 0
    )
    result, page = json.loads(capsys.readouterr().out), (tmp_path / "run.html").read_text()
    assert result["copies"] == runtime.summary()["copies"]
    assert f"The copies {verdict}" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3


def test_text_from_the_log_stays_text(run, tmp_path):
    hostile = "<script>alert(1)</script>$\\bad$"
    info = run[1][0]["run"] | {
        "policy": hostile,
        "layer_names": [hostile] * 2,
        "layer_ids": [hostile] * 2,
    }
    log = write(tmp_path / "<b>.jsonl", [run[1][0] | {"run": info, "errors": [hostile]}])
    assert main(["report", log, "-o", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page
    assert "<b>" not in page
    assert page.count("&lt;script&gt;") == 4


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
