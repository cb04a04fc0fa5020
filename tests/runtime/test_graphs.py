"""Passes that are compiled, or captured and replayed."""

import json

import numpy as np
import pytest
import torch
import transformers

import moe_placement as mp
from support import device, models
from support.placements import random_placement
from support.processes import on_ranks


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def graphable_pair(family="qwen3_moe", **options):
    pair = models.with_reference(family, **options)
    for model in pair:
        model.set_experts_implementation("batched_mm")
    return pair


def attach(model, rank, folder, **options):
    """With a shared batch: on processes, or on simulated devices if `rank` is None."""
    options |= {"log": folder / "log", "trace": folder / "trace", "shared_batch": True}
    devices = 2 if rank is None else None
    return mp.attach(model, devices=devices, spare_slots=2, interval=2, cost=models.COST, **options)


def assert_counted_alike(folder, timing):
    assert mp.read_trace(folder / "trace").tolist() == mp.read_trace(folder / "expected").tolist()
    records = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
    for record in (record for record in records if record["passes"]):
        assert record["timing"] == timing
        assert min(record["measured_seconds"] + record["modelled_seconds"]) > 0


def compiled_passes(rank, folder, backend, layers, compile_first):
    model, reference = graphable_pair(num_hidden_layers=layers)
    graphs = device.Graphs(backend)
    compiled = torch.compile(model.__call__, backend=graphs)
    if compile_first:
        models.assert_same_logits(compiled, reference, models.prompts())
    runtime = attach(model, rank, folder)
    watcher = mp.watch(reference, None if rank else folder / "expected", interval=2)
    models.assert_same_logits(compiled, reference, models.prompts())
    built, graphs.runs = graphs.built, 0
    for topic in range(7):
        models.assert_same_logits(compiled, reference, models.prompts(topic=topic))
        if topic % 3 == 2:
            runtime.apply(random_placement(runtime.placement, np.random.default_rng(topic)))
    assert (graphs.built, graphs.runs) == (built, 7)
    assert runtime.summary()["windows"] == 4
    runtime.detach()
    watcher.detach()
    models.assert_same_logits(compiled, reference, models.prompts())
    if not rank:
        assert_counted_alike(folder, "passes")


@pytest.mark.parametrize(
    ("layers", "compile_first"), [(1, True), pytest.param(3, False, marks=pytest.mark.slow)]
)
def test_a_pass_is_one_graph_that_follows_moves(layers, compile_first, tmp_path):
    on_ranks(2, compiled_passes, tmp_path, "aot_eager", layers, compile_first)


@pytest.mark.slow
def test_so_it_is_on_simulated_devices(tmp_path):
    compiled_passes(None, tmp_path, "eager", 2, False)


@pytest.mark.slow
@pytest.mark.parametrize("compile_first", [False, True])
def test_under_inductor(compile_first, tmp_path):
    on_ranks(2, compiled_passes, tmp_path, "inductor", 2, compile_first, seconds=600)


def generating(rank, folder, family):
    model, reference = graphable_pair(family)
    runtime, graphs = attach(model, rank, folder), device.Graphs("eager")
    watcher = mp.watch(reference, None if rank else folder / "expected", interval=2)
    config = transformers.CompileConfig(backend=graphs, mode=None)
    config._compile_all_devices = True  # generate() otherwise compiles only on accelerators
    ids = models.prompts()
    options = {"max_new_tokens": 6, "do_sample": False, "cache_implementation": "static"}
    options["attention_mask"] = (torch.arange(7) >= torch.arange(3)[:, None]).long()
    built = []
    for seed in range(2):
        ours = model.generate(ids, compile_config=config, **options)
        assert torch.equal(ours, reference.generate(ids, **options))
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
        built.append(graphs.built)
    assert (built[1], graphs.runs) == (built[0], 10)
    runtime.detach()
    watcher.detach()
    if not rank:
        assert_counted_alike(folder, "passes")


@pytest.mark.parametrize("family", ["qwen3_moe", pytest.param("gpt_oss", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_generate_compiles_its_decode_steps(family, tmp_path):
    on_ranks(2, generating, tmp_path, family)


def compiled_own_batches(rank):
    model, reference = graphable_pair()
    runtime = mp.attach(model, spare_slots=2, interval=1, cost=models.COST)
    compiled = torch.compile(model, backend="eager")
    for topic in range(3 + rank):
        models.assert_same_logits(compiled, reference, models.prompts(rank, topic=topic))
    runtime.drain()
    assert runtime.summary()["passes"] == 4
    with pytest.raises(RuntimeError, match="capture with shared_batch=True"):
        device.capture(lambda ids: model(ids).logits, models.prompts())


@pytest.mark.slow
def test_own_batches_compile_around_their_experts_and_refuse_capture():
    on_ranks(2, compiled_own_batches)


def test_a_compiled_pass_with_gradients_on_refuses_only_backward():
    model, reference = graphable_pair(num_hidden_layers=1)
    mp.attach(model, devices=2, cost=models.COST)
    logits = torch.compile(model, backend="aot_eager")(models.prompts()).logits
    torch.testing.assert_close(logits, reference(models.prompts()).logits)
    with pytest.raises(RuntimeError, match=r"detach\(\) first"):
        logits.sum().backward()


def logits_of(model):
    mask = torch.ones(3, 1, 7, 7, dtype=torch.bool).tril()
    positions = torch.arange(7)[None]
    return lambda ids: model(ids, mask, positions, use_cache=False).logits


@torch.no_grad()
def replaying(rank, folder, meets):
    model, reference = graphable_pair()
    runtime = attach(model, rank, folder)
    watcher = mp.watch(reference, None if rank else folder / "expected", interval=2)
    with runtime.paused():
        replay = device.capture(logits_of(model), models.prompts())
        runtime.after_replay()  # this recording, unlike CUDA's, has run the pass
    for topic in range(8):
        ids = models.prompts(topic=topic // 4)
        if meets:
            runtime.before_replay()
        torch.testing.assert_close(replay(ids), logits_of(reference)(ids), atol=1e-5, rtol=0)
        runtime.after_replay()
    assert runtime.summary()["copies"] > 0
    runtime.detach()
    watcher.detach()
    if not rank:
        assert_counted_alike(folder, "passes" if meets else "replays")


@pytest.mark.parametrize("meets", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_replays_are_counted_and_follow_moves(meets, tmp_path):
    (tmp_path / "simulated").mkdir()
    replaying(None, tmp_path / "simulated", meets)
    on_ranks(2, replaying, tmp_path, meets)


@pytest.mark.parametrize("tells", [True, False])
@torch.no_grad()
def test_a_watcher_cuts_replays_into_the_same_windows(tells, tmp_path):
    model, reference = graphable_pair()
    ours, theirs = (
        mp.watch(m, tmp_path / f"{i}", interval=2) for i, m in enumerate((model, reference))
    )
    with ours.paused():
        replay = device.capture(logits_of(model), models.prompts())
    for topic in range(5):
        replay(models.prompts(topic=topic))
        logits_of(reference)(models.prompts(topic=topic))
        if tells:
            ours.after_replay()
    if tells:
        assert len(mp.read_trace(tmp_path / "0")) == 2
    ours.detach()
    theirs.detach()
    assert mp.read_trace(tmp_path / "0").tolist() == mp.read_trace(tmp_path / "1").tolist()


def test_a_watched_model_compiles_as_one_graph(tmp_path):
    model, reference = graphable_pair(num_hidden_layers=1)
    watchers = [
        mp.watch(m, tmp_path / f"{i}", interval=2) for i, m in enumerate((model, reference))
    ]
    graphs = device.Graphs()
    compiled = torch.compile(model, fullgraph=True, backend=graphs)
    for seed in range(5):
        models.assert_same_logits(compiled, reference, models.prompts(seed))
    assert graphs.built == 1
    assert mp.read_trace(tmp_path / "0").tolist() == mp.read_trace(tmp_path / "1").tolist()
    assert (watchers[0].counts == watchers[1].counts).all()


@pytest.mark.parametrize("entry", ["watch", "attach"])
def test_a_graph_writes_only_to_inputs_of_static_address(entry):
    """Inductor would otherwise give up CUDA graphs."""
    model, reference = graphable_pair(num_hidden_layers=1)
    options = {"devices": 2, "spare_slots": 2, "cost": models.COST} if entry == "attach" else {}
    getattr(mp, entry)(model, **options)
    written, static = [], []

    def inspect(graph, inputs):
        metadata = torch._guards.TracingContext.get().fw_metadata
        written.extend(i for i, info in enumerate(metadata.input_info) if info.mutates_data)
        static.extend(metadata.static_input_indices)
        return graph

    backend = torch._dynamo.backends.common.aot_autograd(fw_compiler=inspect)
    models.assert_same_logits(torch.compile(model, backend=backend), reference, models.prompts())
    assert set() < set(written) <= set(static)
