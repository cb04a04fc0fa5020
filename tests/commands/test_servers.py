"""Servers on real processes, spoken to over HTTP."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import transformers

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from support import models
from support.scripts import EXAMPLES, free_port, get, kill_tree, post, running, torchrun, until

PROMPTS = [" ".join(f"w{word + topic}" for word in (3, 4, 3, 5)) for topic in range(6)]


@pytest.fixture
def folder(tmp_path):
    models.save_with_tokenizer(models.tiny("qwen3_moe"), tmp_path / "model")
    return tmp_path / "model"


def untouched_answer(folder, prompt, tokens, with_prompt=False):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    inputs = tokenizer(prompt, return_tensors="pt")
    output = model.generate(**inputs, max_new_tokens=tokens, do_sample=False)[0]
    if with_prompt:
        return tokenizer.decode(output)
    return tokenizer.decode(output[-tokens:], skip_special_tokens=True)


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        (1, ["--devices", 4, "--continuous-batching"]),
        (2, ["--own-experts"]),
        (2, ["--continuous-batching"]),
        (1, ["--devices", 2]),
    ],
)
@pytest.mark.slow
def test_transformers_serve(ranks, flags, folder, tmp_path):
    port, trace = free_port(ranks), tmp_path / "trace"
    command = ["-m", "moe_placement", "serve", folder, "--host", "127.0.0.1", "--port", port]
    command += ["--interval", 1, "--trace", trace, "--timeout", 8, "--spare-slots", 2, *flags]
    command += ["--autosave", tmp_path / "state"]
    command += ["--cb-num-blocks", 64, "--cb-max-batch-tokens", 64]

    def complete(index, **changes):
        body = {"model": str(folder), "prompt": PROMPTS[index], "max_tokens": 4, "temperature": 0}
        return post(port + index % ranks, body | changes, "/v1/completions")

    with running(*(torchrun(ranks) if ranks > 1 else []), *command) as job:
        expected = [untouched_answer(folder, prompt, 4) for prompt in PROMPTS]
        answers = [until(lambda index=index: complete(index)) for index in range(2)]
        assert complete(0, prompt=None)[0] >= 400
        assert complete(1, prompt="w3 " * 40_000)[0] >= 400
        time.sleep(9 * (ranks > 1))  # longer than the timeout
        with ThreadPoolExecutor(4) as pool:
            answers += pool.map(complete, range(2, 6))
        assert [json.loads(text)["choices"][0]["text"] for _, text in answers] == expected
        assert until(lambda: mp.read_trace(trace).sum() == 6 * (4 + 3) * 2 * 2, 10)
        for rank in range(ranks):
            status, text = get(port + rank, "/health")
            assert (status, json.loads(text)["status"]) == (200, "ok")
            assert 'state="finished"} 0.0' in get(port + rank, "/metrics")[1]
        until(lambda: "} 168.0" in get(port, "/metrics")[1], 10)
        job.terminate()
        job.wait(60)
        assert (read_state(tmp_path / "state").recent_loads == mp.read_trace(trace)).all()


@pytest.mark.parametrize(
    ("flags", "has_gpu", "share"),
    [
        ("--continuous-batching", False, "0.05"),
        ("--continuous-batching --device=cpu", True, "0.05"),
        ("--continuous-batching", True, None),
        ("--continuous-batching --cb-num-blocks=9", False, None),
        ("--continuous-batching --cb-max-memory-percent 0.5", False, None),
        ("", False, None),
    ],
)
def test_on_the_cpu_the_ranks_caches_share_a_tenth_of_the_memory(
    flags, has_gpu, share, monkeypatch
):
    from moe_placement.cli.served_model import cache_limit

    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setattr("torch.cuda.is_available", lambda: has_gpu)
    assert cache_limit(flags.split()) == (["--cb-max-memory-percent", share] if share else [])


@pytest.mark.slow
@pytest.mark.parametrize("server", ["moe-placement serve", "the example"])
def test_a_frozen_rank_shows_in_health_and_then_ends_the_job(server, folder, tmp_path):
    port, state = free_port(2), tmp_path / "state"
    command = [EXAMPLES / "http_server.py", folder, "--state", state]
    if server == "moe-placement serve":
        command = ["-m", "moe_placement", "serve", folder, "--host", "127.0.0.1"]
        command += ["--autosave", state]
    with running(*torchrun(2), *command, "--port", port, "--timeout", 8) as job:
        until(lambda: all('"serving"' in get(port + rank, "/health")[1] for rank in range(2)))
        assert 'state="serving"} 1.0' in get(port + 1, "/metrics")[1]
        second = [x for x in job.children(recursive=True) if x.environ().get("RANK") == "1"]
        second[-1].suspend()  # the youngest has the model
        until(lambda: "has not answered" in get(port, "/health")[1], 8)
        until(state.exists, 30)
        second[-1].resume()
        assert job.wait(60) != 0


def workers(agent):
    return [child for child in agent.children() if "http_server" in " ".join(child.cmdline())]


@pytest.mark.slow
def test_a_killed_rank_leads_to_serving_again_also_on_fewer_ranks(folder, tmp_path):
    state, ports, meeting = tmp_path / "state", (free_port(2), free_port()), free_port()
    expected = (200, untouched_answer(folder, PROMPTS[0], 16, with_prompt=True))

    def node(index, ranks):
        launch = f"--nnodes 1:2 --nproc-per-node {ranks} --max-restarts 4 --local-addr 127.0.0.1"
        launch += f" --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:{meeting} --rdzv-conf "
        launch += f"is_host={1 - index},last_call_timeout=10,keep_alive_interval=1"
        script = [EXAMPLES / "http_server.py", folder, "--port", ports[index], "--state", state]
        return running("-m", "torch.distributed.run", *launch.split(), *script)

    def state_once_serving(port):
        """The first that a new job writes. One request is enough, and stays within its memory."""
        before = state.stat().st_mtime_ns if state.exists() else None
        until(lambda: post(port, PROMPTS[0]) == expected)
        until(lambda: state.exists() and state.stat().st_mtime_ns != before)
        return read_state(state)

    def state_once_ended(job):
        until(lambda: not any(worker.is_running() for worker in job))
        return read_state(state)

    with node(0, 2) as first, node(1, 1) as second:
        assert state_once_serving(ports[1]).placement.num_ranks == 3
        assert post(ports[0] + 1, "")[0] == 500
        for _ in range(4):
            assert post(ports[0], PROMPTS[0]) == expected

        killed = workers(first)
        killed[1].kill()
        learned = state_once_ended(killed)
        resumed = state_once_serving(ports[0])
        assert resumed.placement.num_ranks == 3
        assert (resumed.recent_loads[0] == learned.recent_loads[0]).all()
        assert len(resumed.recent_loads) >= len(learned.recent_loads) >= 5

        killed = workers(first)
        kill_tree(second)
        assert len(state_once_ended(killed).recent_loads) > len(learned.recent_loads)
        smaller = state_once_serving(ports[0])
        assert smaller.placement.num_ranks == 2
        assert len(smaller.recent_loads) > len(learned.recent_loads)
