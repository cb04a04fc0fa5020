"""What the tests of both real servers share: a model, its right answers, and a client."""

import collections
import contextlib
import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import transformers
from prometheus_client.parser import text_string_to_metric_families

import moe_placement as mp
from moe_placement.offline.report.history import read_history
from moe_placement.timing import hardware
from moe_placement.timing.model import TimeModel, work_of

LAYERS, EXPERTS, TOP_K = 3, 16, 2
NEW_TOKENS, INTERVAL, ROUNDS = 12, 12, 4
FILLER = [7]  # a prompt that is sent until every real request has reached the trace
DECODE_BATCH, DECODE_TOKENS, DECODE_ROUNDS = 4, 48, 6
# DeepSeek-V3's experts on an H200. Copies are cheaper, because these runs are so short.
DECODE_PRICES = {
    "MOE_PLACEMENT_SECONDS_PER_TOKEN": "8e-8",
    "MOE_PLACEMENT_SECONDS_PER_REPLICA": "1.07e-5",
    "MOE_PLACEMENT_SECONDS_PER_COPY": "2e-5",
}
CHOOSING = DECODE_PRICES | {"MOE_PLACEMENT_CHOOSE_REPLICAS": "1"}
_PORTS = iter(range(21000, 30000, 20))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Topic(NamedTuple):
    prompts: list
    answers: list
    counts: np.ndarray  # [layers, experts], of all that a server must compute for them


class Reference:
    """A small Qwen3-MoE in `folder`, and what transformers makes of three narrow topics."""

    def __init__(self, folder):
        torch.manual_seed(1)
        sizes = {"hidden_size": 64, "intermediate_size": 64, "moe_intermediate_size": 64}
        heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 32}
        config = transformers.Qwen3MoeConfig(
            vocab_size=256,
            num_hidden_layers=LAYERS,
            num_experts=EXPERTS,
            num_experts_per_tok=TOP_K,
            norm_topk_prob=True,
            initializer_range=0.2,  # so that a wrong expert changes the answer
            max_position_embeddings=256,
            **sizes | heads,
        )
        self._model, self.folder = transformers.Qwen3MoeForCausalLM(config).eval(), folder
        self._model.save_pretrained(folder)
        self.topics = [self._topic(torch.randint(low, low + 3, (8, 80))) for low in (20, 90, 160)]
        self.filler_counts = self._counts(torch.tensor([FILLER]))

    def _topic(self, prompts):
        whole = self._model.generate(prompts, max_new_tokens=NEW_TOKENS, do_sample=False)
        return Topic(prompts.tolist(), whole[:, -NEW_TOKENS:].tolist(), self._counts(whole[:, :-1]))

    @torch.no_grad()
    def _counts(self, ids):
        logits = self._model(ids, output_router_logits=True).router_logits
        chosen = [layer.topk(TOP_K).indices.flatten() for layer in logits]
        return np.stack([np.bincount(layer, minlength=EXPERTS) for layer in chosen])


def free_port():
    """Below those that the system hands out, so that no connection of a server's takes it."""
    for port in _PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def write_metadata(folder, name, version, plugin_group=None, function=None):
    """Make the module `name` look installed to a process that has `folder` on its path."""
    info = Path(folder, f"{name}-{version}.dist-info")
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    if plugin_group:
        (info / "entry_points.txt").write_text(f"[{plugin_group}]\n{name} = {name}:{function}\n")


class StartUpError(RuntimeError):
    """Its message is the server's output."""


class Server:
    """A running server. A subclass gives its `command` and knows how to `complete`."""

    def __init__(self, reference, folder, environment):
        self.reference, self.output = reference, Path(folder, "server.txt")
        self.log, self.trace = Path(folder, "run.jsonl"), Path(folder, "trace.safetensors")
        self.port, self._work = free_port(), Path(folder, "work")
        self._environment = {
            "WORK_LOG": str(self._work),
            "MOE_PLACEMENT": "1",
            "MOE_PLACEMENT_LOG": str(self.log),
            "MOE_PLACEMENT_TRACE": str(self.trace),
            # By their size alone, experts as small as these would never be worth a copy.
            "MOE_PLACEMENT_SECONDS_PER_TOKEN": "1e-5",
        } | environment

    @contextlib.contextmanager
    def running(self, *arguments):
        with open(self.output, "w") as output:
            process = subprocess.Popen(
                [str(part) for part in self.command(*arguments)],
                env=os.environ | self._environment,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            deadline = time.monotonic() + 600
            while "Application startup complete" not in self.output.read_text():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise StartUpError(self.output.read_text())
                time.sleep(0.5)
            yield self
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def post(self, path, body):
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}{path}",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        with _DIRECT.open(request, timeout=180) as response:
            return json.load(response)

    def metrics(self):
        """Ours, as the engine's own endpoint has them, each summed over its layers."""
        with _DIRECT.open(f"http://127.0.0.1:{self.port}/metrics", timeout=60) as response:
            families = list(text_string_to_metric_families(response.read().decode()))
        sums = collections.defaultdict(float)
        for name, labels, value, *_ in (each for family in families for each in family.samples):
            if name.startswith("moe_placement_"):
                sums[labels.get("state") or name.removeprefix("moe_placement_")] += value
        return dict(sums)

    def check_serving_and_metrics(self):
        before = self.metrics()
        assert (before["copies_total"], before["errors_total"], before["serving"]) == (0, 0, 1)
        assert self.share_of_right_answers() == 1
        after = self.metrics()
        assert 0 < after["copies_total"] <= self.totals()["copies"] and after["saved_seconds"] > 0

    def share_of_right_answers(self):
        self.complete([FILLER], 1)  # SGLang's recorder has no room for the very first pass
        right = []
        for topic in self.reference.topics:
            for _ in range(ROUNDS):
                answers = self.complete(topic.prompts, NEW_TOKENS)
                right += [a == b for a, b in zip(answers, topic.answers, strict=True)]
        for _ in range(3 * INTERVAL):
            self.complete([FILLER], 1)
        return np.mean(right)

    def check_counts(self):
        """The trace holds each request's real routing once, and some fillers'."""
        reference = self.reference
        rest = mp.read_trace(self.trace).sum(0) - ROUNDS * sum(t.counts for t in reference.topics)
        fillers = rest[0].sum() // TOP_K
        assert 0 <= fillers <= 3 * INTERVAL + 1
        np.testing.assert_array_equal(rest, fillers * reference.filler_counts)

    def decode_seconds(self, slots_per_rank):
        """A layer's mean modelled time on an H200, by the slots that each rank really computed."""
        prompts = [prompt[:8] for prompt in self.reference.topics[0].prompts[:DECODE_BATCH]]
        for index in range(DECODE_ROUNDS):
            if index == DECODE_ROUNDS // 2:  # the first half is for learning
                start = len(np.loadtxt(f"{self._work}.0"))
            self.complete(prompts, DECODE_TOKENS)
        calls = np.stack([np.loadtxt(f"{self._work}.{rank}")[start:] for rank in range(2)])
        batch, tokens, active = calls[:, calls[0, :, 0] == DECODE_BATCH].T
        assert len(batch) > LAYERS * DECODE_TOKENS * DECODE_ROUNDS // 4
        assert (tokens.sum(1) == DECODE_BATCH * TOP_K).all()
        cost = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, slots_per_rank)
        return TimeModel(cost, tokens.shape[1]).seconds(work_of(tokens, active)).sum(1).mean()

    def totals(self):
        return read_history(self.log).totals.as_dict()


def check_decode(engine, ours, its_own, without_redundant_experts):
    ratios = ours / its_own, ours / without_redundant_experts
    print(
        "{}: decode over its own EPLB {:.3f}, over no redundant experts {:.3f}".format(
            engine, *ratios
        )
    )
    assert ratios[0] < 1 and ratios[1] <= 1
