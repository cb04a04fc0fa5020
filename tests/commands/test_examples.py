"""The examples, run as a user would."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import tokenizers
import transformers

from support import models

EXAMPLES = Path(__file__).parents[2] / "examples"


def python(*args):
    done = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_serve_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    output = python(
        *torchrun.split(), EXAMPLES / "serve.py", "--batches", 4, "--run-log", tmp_path / "log"
    )
    assert output.count("Identical outputs in 12 of 12") == 1
    assert len((tmp_path / "log").read_text().splitlines()) == 6


def test_serve_a_saved_model_on_simulated_devices(tmp_path):
    words = tokenizers.models.WordLevel({w: i for i, w in enumerate(["pad", "?", "a", "the"])}, "?")
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token="pad"
    ).save_pretrained(tmp_path)
    models.tiny().save_pretrained(tmp_path)
    output = python(EXAMPLES / "serve.py", "--model", tmp_path, "--batches", 2, "--devices", 3)
    assert "3 simulated devices" in output
    assert "Identical outputs in 6 of 6" in output


def test_custom_model():
    balanced, unmoved = re.findall(r"\d\.\d\d", python(EXAMPLES / "custom_model.py"))
    assert float(balanced) < float(unmoved)
