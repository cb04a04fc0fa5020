"""A trained model in bfloat16 gives the untouched model's answers, however it is served."""

import os
import subprocess
import sys

import numpy as np
import openai
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.distributed import DistributedConfig

import moe_placement as mp
from support import models
from support.placements import random_placement
from support.processes import on_ranks
from support.scripts import free_port, get, running, torchrun, until

pytestmark = pytest.mark.trained

GRANITE = "ibm-granite/granite-3.1-1b-a400m-instruct"
PROMPTS = "The capital of France is", "def fibonacci(n):"
LONG = "A Mixture-of-Experts layer is as slow as its busiest device, " * 3  # it goes by owners
NEW_TOKENS = 6


@pytest.fixture(scope="module")
def folder():
    script = f"import huggingface_hub as hub; print(hub.snapshot_download({GRANITE!r}))"
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    return subprocess.check_output([sys.executable, "-c", script], env=online, text=True).strip()


@pytest.fixture(scope="module")
def expected(folder):
    model = AutoModelForCausalLM.from_pretrained(folder)
    assert model.dtype == torch.bfloat16
    return {prompt: completion(model, folder, prompt) for prompt in (*PROMPTS, LONG)}


def completion(model, folder, prompt):
    """The greedy tokens, and the logits of every step."""
    inputs = AutoTokenizer.from_pretrained(folder)(prompt, return_tensors="pt")
    options = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
    output = model.generate(**inputs, max_new_tokens=NEW_TOKENS, **options)
    return output.sequences[0, -NEW_TOKENS:].tolist(), torch.stack(output.logits).numpy()


def assert_unchanged(model, folder, expected, first=0, **options):
    """Each prompt meets another placement, while the policy also moves experts after each pass."""
    runtime = mp.attach(model, interval=1, **options)
    for move, prompt in enumerate(np.roll(list(expected), first).tolist()):
        tokens, logits = completion(model, folder, prompt)
        assert tokens == expected[prompt][0]
        assert torch.equal(torch.from_numpy(logits), torch.from_numpy(expected[prompt][1]))
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(move)))
    summary = runtime.summary()
    assert summary["copies"] > 500 and summary["errors"] == 0


def test_simulated_devices(folder, expected):
    model = AutoModelForCausalLM.from_pretrained(folder)
    assert_unchanged(model, folder, expected, devices=8, spare_slots=8)


def on_a_rank(rank, folder, expected, how):
    options = {"spare_slots": 2, "shared_batch": how == "shared batch"}
    if how == "checkpoint":
        model, options["checkpoint"] = models.on_meta(folder), folder
    elif how == "sharded by transformers":
        config = DistributedConfig(tp_size=2, ep_size=2, tp_plan={})
        model = AutoModelForCausalLM.from_pretrained(folder, distributed_config=config)
        options["shared_batch"] = True
    else:
        model = AutoModelForCausalLM.from_pretrained(folder)
    assert_unchanged(model, folder, expected, 0 if options["shared_batch"] else rank, **options)


@pytest.mark.parametrize(
    "how", ["own batches", "shared batch", "checkpoint", "sharded by transformers"]
)
def test_two_processes(how, folder, expected):
    on_ranks(2, on_a_rank, folder, expected, how, seconds=600)


def test_serve_under_torchrun_with_the_openai_client(folder, expected, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    port, tokenizer = free_port(2), AutoTokenizer.from_pretrained(folder)
    command = ["-m", "moe_placement", "serve", folder, "--host", "127.0.0.1", "--port", port]
    with running(*torchrun(2), *command, "--own-experts", "--spare-slots", 2, "--interval", 1):
        until(lambda: all('"serving"' in get(port + rank, "/health")[1] for rank in range(2)), 600)
        for rank, prompt in enumerate(PROMPTS * 2):
            client = openai.OpenAI(base_url=f"http://127.0.0.1:{port + rank % 2}/v1", api_key="-")
            options = {"max_tokens": NEW_TOKENS, "temperature": 0}
            answer = client.completions.create(model=folder, prompt=prompt, **options)
            assert answer.choices[0].text == tokenizer.decode(expected[prompt][0])
        until(lambda: "moe_placement_copies_total" in get(port, "/metrics")[1], 10)
