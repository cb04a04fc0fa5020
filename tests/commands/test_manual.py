"""The manual's snippets run, and its links, outputs and messages are the real ones."""

import ast
import json
import re
import runpy
import shlex
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import moe_placement as mp
from benchmarks.published import DEEPSEEK_V3
from moe_placement.cli import main
from support import models
from support.scripts import EXAMPLES, python, torchrun

ROOT = EXAMPLES.parent
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_page_of_python_is_run_below():
    run_below = {"README", "serving", "api", "algorithm", "custom-models", "servers", "torchrun"}
    assert {page for page in PAGES if blocks(page, "python")} == run_below | {"files"}


def test_serving(capsys):
    first, replaying, *rest = blocks("serving", "python")
    exec(first, names := {})
    assert capsys.readouterr().out == "64\n"
    assert main(["report", "run.jsonl", "-o", "report.html"]) == 0

    names["runtime"] = mp.attach(names["model"], devices=2, cost=models.COST)
    exec(replaying, names | {"graph": types.SimpleNamespace(replay=lambda: None)})
    names["runtime"].detach()
    for block in rest:
        exec(block, names)
    names["runtime"].detach()
    assert mp.read_trace("loads.safetensors").sum() == (3 + 63) * 2 * 2


def test_any_other_layout():
    (block,) = blocks("files", "python")
    exec(block, names := {})
    assert mp.read_trace("trace.safetensors").tolist() == [names["counts"]]


def test_planning_alone(capsys):
    names = {}
    for block in blocks("api", "python") + blocks("algorithm", "python"):
        exec(block, names)
    printed = np.array(capsys.readouterr().out.split(), float)
    assert printed == pytest.approx([130_000, 53_333, 12.9998, 13, 14], rel=1e-4)
    rotated = names["controller"].step(names["loads"])
    assert set(rotated.slots[0, 1]) == set(names["placement"].slots[0, 0])


class StackedBlock(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = (torch.nn.Parameter(torch.randn(4, 64, 64) / 8) for _ in range(2))

    def route(self, x):
        weights, ids = x[:, :4].topk(1)
        return ids, weights

    def forward(self, x):
        ids, weights = self.route(x)
        return ((x[:, None] @ self.up[ids[:, 0]]).relu() @ self.down[ids[:, 0]])[:, 0] * weights


@torch.no_grad()
def test_adapters():
    names, rows = runpy.run_path(str(EXAMPLES / "custom_model.py")), torch.randn(9, 64)
    listed, stacked = (
        torch.nn.Sequential(x()).eval() for x in (names["SparseBlock"], StackedBlock)
    )
    expected = listed(rows), stacked(rows)
    for block in blocks("custom-models", "python"):
        exec(block, names := names | {"model": listed, "StackedBlock": StackedBlock})
    mp.attach(stacked, devices=2, adapter=names["adapter"])
    torch.testing.assert_close((listed(rows), stacked(rows)), expected)


@pytest.mark.slow
def test_the_snippets_for_torchrun():
    models.tiny().save_pretrained("model")
    snippets = [x for page in ("README", "servers", "torchrun") for x in blocks(page, "python")]
    Path("script.py").write_text(
        "import torch\n"
        "from transformers import AutoConfig, AutoModelForCausalLM\n"
        "from transformers.distributed import DistributedConfig\n"
        "from support import models\n"
        "folder = 'model'\n"
        f"for snippet in {snippets!r}:\n"
        "    model, reference = models.with_reference()\n"
        "    exec(snippet)\n"
        "    models.assert_same_logits(model, reference, models.prompts())\n"
        "print('done')\n"
    )
    assert python(*torchrun(2), "script.py").count("done") == 2


@pytest.fixture
def recordings():
    """The files that the commands name: of a short run, and a total of DeepSeek-V3's size."""
    model = models.tiny()
    files = {"log": "run.jsonl", "trace": "loads.safetensors"}
    runtime = mp.attach(model, devices=4, interval=1, cost=models.COST, **files)
    for step in range(12):
        model(models.prompts(topic=step // 6))
    runtime.detach()
    counts = torch.zeros(61, 256)
    counts[3:] = torch.rand(58, 256, generator=torch.Generator().manual_seed(0)) * 1e4 // 1
    torch.save({"logical_count": counts}, "counts.pt")
    Path("config.json").write_text(json.dumps(DEEPSEEK_V3))


def test_commands_print_what_is_shown(recordings, capsys):
    def without_figures(line):
        return re.sub(r"[\d.,]+(e[-+]\d+)?|-{2,}|\bto\b|never|\s", "", line)

    sessions = "".join(blocks("README", "console") + blocks("commands", "console"))
    commands = re.findall(r"^\$ moe-placement (.*)\n((?:(?!\$ ).*\n)*)", sessions, re.M)
    in_engines = re.findall(r"^moe-placement (.*)()", "".join(blocks("engines", "sh")), re.M)
    assert (len(commands), len(in_engines)) == (5, 2)
    for line, shown in commands + in_engines:
        assert main(shlex.split(line)) == 0
        printed = capsys.readouterr().out.splitlines()
        lines = [each for each in shown.splitlines() if each != "..."]
        if "--example" in line:
            assert set(lines) <= set(printed)
        elif not line.startswith("report"):  # whose verdict depends on the machine
            assert set(map(without_figures, lines)) <= set(map(without_figures, printed))


def test_the_operators_messages_are_in_the_source():
    texts = "\n".join(
        node.value
        for path in ROOT.glob("moe_placement/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    errors = PAGES["operating"].read_text().split("## Errors")[1]
    messages = re.findall(r"`(.*?)`", "".join(re.findall(r"^\| (`.*?) \|", errors, re.M)))
    assert len(messages) > 10
    assert [message for message in messages if message not in texts] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
