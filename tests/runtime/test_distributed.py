"""Serving on real gloo processes."""

import json

import numpy as np
import pytest
import torch
import torch.distributed as dist
import transformers

import moe_placement as mp
from moe_placement.runtime.dispatch import packed_tokens
from support import models
from support.placements import random_placement
from support.processes import everyone, on_ranks


def real_model(rank, family, dtype, shared):
    single = dtype == torch.float32
    model, reference = models.with_reference(
        family, dtype, **({} if single else {"num_hidden_layers": 1})
    )
    runtime = mp.attach(model, spare_slots=3, interval=2, cost=models.COST, shared_batch=shared)
    rng, own = np.random.default_rng(0), 0 if shared else rank
    for topic in range(3):
        ids = models.prompts(own, batch=1 + own, length=5 + own, topic=topic)
        models.assert_same_logits(model, reference, ids, 1e-5 if single else 0.04)
        if single:
            models.assert_same_generation(model, reference, ids, tokens=4 + 2 * own)
        runtime.drain()
        assert len(set(everyone(runtime.placement))) == 1
        runtime.apply(random_placement(runtime.placement, rng))
    assert runtime.summary()["errors"] == 0
    runtime.detach()
    models.assert_same_weights(model, reference)


@pytest.mark.parametrize(
    ("ranks", "family", "dtype", "shared"),
    [
        (2, "mixtral", torch.float32, False),
        (3, "gpt_oss", torch.float32, False),
        (3, "deepseek_v3", torch.float32, True),
        (2, "llama4_text", torch.float32, False),
        (3, "qwen3_moe", torch.bfloat16, False),
        (2, "qwen3_moe", torch.bfloat16, True),
    ],
)
def test_outputs_match_across_moves(ranks, family, dtype, shared):
    on_ranks(ranks, real_model, family, dtype, shared)


def uneven(rank, split, folder):
    model, reference = models.routed_pair()
    paths = {"log": folder / f"run{rank}.jsonl", "trace": folder / f"trace{rank}.safetensors"}
    runtime = mp.attach(model, spare_slots=4, interval=4, split=split, verify=True, **paths)
    expected, seen = np.zeros(8, int), []
    with torch.inference_mode():
        for step in range((0, 30, 17)[rank]):  # the leader has no requests at all
            inputs = models.batch((step * 37 + rank) % 5 * 60, step, hot=[step // 10])
            models.assert_same_rows(model, reference, inputs)
            expected += np.bincount(inputs[1].ravel(), minlength=8)
            seen.append(runtime.placement)
    runtime.detach()
    _, longer, shorter = everyone(seen)
    assert longer[:17] == shorter  # both switched on the same steps
    assert len(set(everyone((runtime.cost, runtime.summary()["copies"])))) == 1
    total = sum(everyone(expected))
    assert sorted(file.name for file in folder.iterdir()) == ["run0.jsonl", "trace0.safetensors"]
    assert (mp.read_trace(folder / "trace0.safetensors").sum(0) == total).all()
    records = [json.loads(line) for line in (folder / "run0.jsonl").read_text().splitlines()]
    assert [record["passes"] for record in records] == [4] * 7 + [2]


@pytest.mark.parametrize("split", ["auto", "even", "level"])
def test_uneven_empty_and_absent_batches(split, tmp_path):
    on_ranks(3, uneven, split, tmp_path)


def subgroups(rank):
    dist.new_group([0, 2])  # so that the members of each half are in unequally many groups
    halves = [dist.new_group([0, 1]), dist.new_group([2, 3])]
    model, reference = models.routed_pair(seed=rank // 2)
    with pytest.raises(ValueError, match="not a member"):
        mp.attach(model, group=halves[1 - rank // 2])
    for _ in range(1 + rank // 2):
        runtime = mp.attach(model, group=halves[rank // 2], spare_slots=2, interval=1, timeout=30)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
        for step in range(4):
            models.assert_same_rows(model, reference, models.batch(40, rank, hot=[step]))
        runtime.detach()
    models.assert_same_weights(model, reference)
    dist.barrier()


def test_subgroups_serve_independently():
    on_ranks(4, subgroups)


def takeover(rank, folder, spare):
    reference = transformers.AutoModelForCausalLM.from_pretrained(folder)
    config = transformers.DistributedConfig(tp_size=2, ep_size=2, tp_plan={})
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, distributed_config=config)
    runtime = mp.attach(model, spare_slots=spare, interval=2, cost=models.COST)
    assert runtime.placement.slots.shape == (2, 2, 4 + spare // 2)
    models.assert_same_generation(model, reference, models.prompts(topic=1), tokens=8)
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    models.assert_same_logits(model, reference, models.prompts())
    assert runtime.summary()["tokens"] == 2 * 2 * 3 * (7 + 7 + 7)  # the shared batch counts once
    runtime.detach()
    ours, theirs = (m.model.layers[0].mlp.experts.down_proj for m in (model, reference))
    assert torch.equal(ours.to_local(), theirs.chunk(2)[rank])
    models.assert_same_logits(model, reference, models.prompts())


@pytest.mark.parametrize(("family", "spare"), [("qwen3_moe", 0), ("gpt_oss", 2)])
def test_taking_over_transformers_expert_parallelism(family, spare, tmp_path):
    models.tiny(family).save_pretrained(tmp_path)
    on_ranks(2, takeover, tmp_path, spare)


def from_checkpoint(rank, folder):
    from moe_placement.runtime.weights.checkpoint import Checkpoint

    with torch.device("meta"):
        model = models.tiny()
    read, original = set(), Checkpoint._read_row
    Checkpoint._read_row = lambda self, name, e, layer: (
        read.add(e),
        original(self, name, e, layer),
    )[1]
    runtime = mp.attach(model, checkpoint=folder)
    assert read == set(runtime.placement.slots[0, rank].tolist())
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    models.assert_same_logits(model, models.tiny(), models.prompts(rank))


def test_a_rank_loads_only_its_own_experts(tmp_path):
    models.tiny().save_pretrained(tmp_path)
    on_ranks(3, from_checkpoint, tmp_path)


def restored(rank, path):
    def serve(model, runtime, steps):
        return [
            (model(*models.batch(50, t + rank, hot=[t // 6])), runtime.placement)[1] for t in steps
        ]

    first, second = models.routed_pair()
    runtime = mp.attach(first, spare_slots=2, interval=4, seed=5, cost=models.COST)
    serve(first, runtime, range(10))
    runtime.save(path)
    resumed = mp.attach(second, state=path if rank == 0 else "only rank 0 reads it")
    expected = serve(first, runtime, range(10, 30))
    assert serve(second, resumed, range(10, 30)) == expected
    assert len(set(expected)) > 1


def test_restored_ranks_decide_as_the_first_would(tmp_path):
    on_ranks(2, restored, tmp_path / "state.safetensors")


def narrow_dtypes(rank):
    for dtype in (torch.float8_e4m3fn, torch.int8):
        pair = models.routed_pair()
        for layer in (*pair[0].layers, *pair[1].layers):
            quantized = (layer.weight.detach() * 20).to(dtype).mT
            layer.weight, layer.scale = torch.nn.Parameter(quantized, False), layer.scale / 20
        runtime = mp.attach(pair[0], verify=True)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
        models.assert_same_rows(*pair, models.batch(40, rank))
        runtime.detach()
        assert pair[0].layers[0].weight.stride() == pair[1].layers[0].weight.stride()


def test_transposed_float8_and_int8_experts_move_with_their_scales():
    on_ranks(2, narrow_dtypes)


def uneven_without_a_reserve(rank, folder):
    packed_tokens._RESERVE_BYTES = 4096
    uneven(rank, "level", folder)


def test_batches_that_outgrow_the_reserve(tmp_path):
    on_ranks(3, uneven_without_a_reserve, tmp_path)
