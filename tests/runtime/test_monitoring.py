"""The alert rules and the dashboard, against a real Prometheus that scrapes a live runtime."""

import contextlib
import json
import re
import shutil
import socket
import subprocess
import threading
import urllib.parse
import urllib.request
from pathlib import Path

import prometheus_client
import pytest
import torch
import yaml

import moe_placement as mp
from moe_placement.records.metrics import FAMILIES
from support import models
from support.scripts import until

ROOT = Path(__file__).parents[2]
RULES = (ROOT / "monitoring/alerts.yml").read_text()
ALERTS = [rule["alert"] for rule in yaml.safe_load(RULES)["groups"][0]["rules"]]
PANELS = json.loads((ROOT / "monitoring/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def test_they_name_only_real_metrics_and_the_manual_has_each_alert():
    real = {name + "_total" * family.is_counter for name, family in FAMILIES.items()}
    assert set(re.findall(r"moe_placement_(\w+)", RULES + "".join(QUERIES))) <= real
    assert re.findall(r"`(MoePlacement\w+)`", (ROOT / "docs/operating.md").read_text()) == ALERTS


@contextlib.contextmanager
def prometheus(folder, target):
    """Its rules are the shipped ones, with their minutes as seconds."""
    (folder / "rules.yml").write_text(re.sub(r"(?<=\d)m\b", "s", RULES.replace(": 30m", ": 2m")))
    scraping = [{"job_name": "server", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}]
    often = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config = {"global": often, "rule_files": ["rules.yml"], "scrape_configs": scraping}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = (
        f"--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={address}"
    )
    process = subprocess.Popen(["prometheus", *options.split()], cwd=folder)

    def query(text):
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': text})}"
        with contextlib.suppress(OSError), DIRECT.open(url, timeout=5) as answer:
            return json.load(answer)["data"]["result"]
        return []

    try:
        yield f"http://{address}", query
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus and its promtool")
def test_each_alert_fires_for_its_fault_alone_and_each_panel_has_data(tmp_path):
    def firing():
        return {each["metric"]["alertname"] for each in query('ALERTS{alertstate="firing"}')}

    def comes(alert):
        until(lambda: f"MoePlacement{alert}" in firing(), 90)
        seen.add(f"MoePlacement{alert}")

    @torch.no_grad()
    def serve():
        while not stopped.wait(0.005):
            with contextlib.suppress(RuntimeError):
                model(*models.batch(400, hot=[0]))

    subprocess.run(["promtool", "check", "rules", ROOT / "monitoring/alerts.yml"], check=True)
    model, registry, seen = models.Routed(), prometheus_client.CollectorRegistry(), set()
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=8, metrics=registry)
    server, _ = prometheus_client.start_http_server(0, "127.0.0.1", registry)
    stopped = threading.Event()
    (serving := threading.Thread(target=serve, daemon=True)).start()
    with prometheus(tmp_path, server.server_port) as (url, query):
        until(lambda: query("count_over_time(up[1m]) > 8"), 60)
        assert firing() == set()
        for text in QUERIES:
            filled = text.replace("$model", ".*").replace("$__rate_interval", "4s")
            answer = subprocess.check_output(
                ["promtool", "query", "instant", url, filled], text=True
            )
            assert "=>" in answer and "NaN" not in answer, text

        runtime.simulate_speeds([1, 1, 0.4, 1])
        comes("SlowRank")
        comes("Degraded")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(mp.Controller, "close_window", None)
            comes("Errors")

        def is_copying_too_much():
            for _ in range(20):
                runtime.apply(mp.Placement(runtime.placement.slots[:, [1, 2, 3, 0]]))
            return "MoePlacementCopyingTooMuch" in firing()

        until(is_copying_too_much, 60)
        comes("CopyingTooMuch")
        assert not {"MoePlacementFinished", "MoePlacementGone"} & firing()
        stopped.set()
        serving.join()
        runtime.detach()
        comes("Finished")
        server.shutdown()
        server.server_close()
        comes("Gone")
    assert seen == set(ALERTS)
