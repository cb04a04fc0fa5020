"""The examples, run as a user would."""

import re

import pytest
import torch

from support import models
from support.scripts import EXAMPLES, python, torchrun


@pytest.mark.slow
def test_serve_under_torchrun(tmp_path):
    script = EXAMPLES / "serve.py"
    output = python(*torchrun(2), script, "--batches", 4, "--run-log", tmp_path / "log")
    assert output.count("Identical outputs in 16 of 16") == 1
    assert len((tmp_path / "log").read_text().splitlines()) == (12 * 2 + 4 * 16) / 4


@pytest.mark.slow
def test_serve_a_saved_model_on_simulated_devices(tmp_path):
    models.save_with_tokenizer(models.tiny(), tmp_path)
    output = python(EXAMPLES / "serve.py", "--model", tmp_path, "--batches", 2, "--devices", 3)
    assert "3 simulated devices" in output
    assert "Identical outputs in 12 of 12" in output


@pytest.mark.slow
def test_the_trained_demo_takes_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(EXAMPLES.parent)
    models.save_with_tokenizer(models.tiny(dtype=torch.bfloat16, num_experts_per_tok=4), tmp_path)
    options = "--minutes", 0, "--devices", 3, "--picture", tmp_path / "times.png"
    output = python("-m", "examples.serve_trained", tmp_path, *options)
    assert "bit for bit, in 24 of 24 passes" in output
    assert "untouched model's: 4 of 4" in output
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_custom_model():
    balanced, unmoved = re.findall(r"\d\.\d\d", python(EXAMPLES / "custom_model.py"))
    assert float(balanced) < float(unmoved)


@pytest.mark.slow
def test_the_one_line_is_enough_for_answers_of_unequal_length(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, moe_placement as mp\n"
        "from support import models\n"
        "model, reference = models.with_reference()\n"
        "mp.attach(model)\n"
        "tokens = [2, 40][int(os.environ['RANK'])]\n"
        "models.assert_same_generation(model, reference, models.prompts(), tokens)\n"
        "print('done')\n"
    )
    assert python(*torchrun(2), tmp_path / "script.py").count("done") == 2
