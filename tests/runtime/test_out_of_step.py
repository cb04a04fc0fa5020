"""Real ranks that are late, at different layers, in different models or in different modes."""

import copy
import threading
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist
import transformers

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from support import models
from support.placements import random_placement
from support.processes import everyone, on_ranks


def late_under_tensor_parallelism(rank, folder):
    reference = transformers.AutoModelForCausalLM.from_pretrained(folder)
    config = transformers.DistributedConfig(tp_size=2)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, distributed_config=config)
    mp.attach(model, cost=models.COST, timeout=4)
    for late in (0, 1, 0):
        time.sleep(0.6 + 0.2 * (rank == late))  # long enough for the heartbeat to begin
        models.assert_same_logits(model, reference, models.prompts())
    with pytest.raises(RuntimeError, match="different shapes"):  # before attention's all-reduce
        model(models.prompts(length=5 + rank))
    with pytest.raises(RuntimeError, match=r"model\.eval\(\)" if rank else "rank 1 failed"):
        model.train(rank == 1)(models.prompts())
    models.assert_same_logits(model.eval(), reference, models.prompts())


def test_a_request_may_reach_a_tensor_parallel_rank_late(tmp_path):
    models.tiny("qwen3_moe").save_pretrained(tmp_path)
    on_ranks(2, late_under_tensor_parallelism, tmp_path)


def target_and_draft(rank):
    target, reference = models.with_reference("qwen3_moe")
    draft = models.tiny("qwen3_moe", seed=1, num_experts=4)
    runtimes = [
        mp.attach(model, cost=models.COST, interval=2, lend=False, timeout=20)
        for model in (target, draft)
    ]
    options = {"max_new_tokens": 4 + 8 * rank, "do_sample": False}
    ids = models.prompts(rank, batch=1)
    ours = target.generate(ids, assistant_model=draft, **options)
    assert torch.equal(ours, reference.generate(ids, **options))
    runtimes[0].detach()  # the first model's roll calls go on without it
    assert draft(ids).logits.isfinite().all()
    runtimes[1].detach()
    assert len(dist.distributed_c10d._world.pg_names) == 1


def test_a_rank_that_waits_in_one_model_serves_the_other():
    on_ranks(2, target_and_draft)


class Branching(models.Routed):
    def forward(self, rows, ids, layers):
        for index in layers:
            rows = rows + self.layers[index](rows, ids, torch.ones(ids.shape, dtype=rows.dtype))
        return rows


def different_layers(rank, options, folder):
    model, reference = Branching(layers=3), Branching(layers=3)
    runtime = mp.attach(model, spare_slots=4, cost=models.COST, trace=folder / "trace", **options)
    expected = torch.zeros(3, 8, dtype=torch.int64)
    for step, tokens in enumerate([(3, 3, 3), (3, 2, 400), (300, 1, 2), (2, 2, 2)]):
        layers = [(0, 1, 2), (2,), (1, 0)][(rank + step) % 3]
        rows, ids = models.batch(tokens[rank], rank, hot=[step])
        runtime.drain()
        models.assert_same_rows(model, reference, (rows, ids, layers))
        expected[list(layers)] += ids.ravel().bincount(minlength=8)
    runtime.detach()
    total = sum(everyone(expected))
    assert rank or mp.read_trace(folder / "trace").sum(0).tolist() == total.tolist()


@pytest.mark.parametrize("options", [{}, {"split": "level"}, {"load_first": True}])
def test_ranks_at_different_layers_are_served_in_turn(options, tmp_path):
    on_ranks(3, different_layers, options, tmp_path)


def different_modes(rank):
    """The experts have float32 weights and get what a projection makes, as in a latent MoE."""
    block = models.tiny("qwen3_moe", experts_implementation="eager").model.layers[0].mlp
    model = torch.nn.Sequential(torch.nn.Linear(32, 32), block).eval()
    reference, rows = copy.deepcopy(model), torch.randn(2, 16, 32)
    runtime = mp.attach(model, cost=models.COST, timeout=20)
    modes = [torch.enable_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
    for asking in modes:
        for other in modes:
            with (asking, other)[rank]():
                tolerance = 0.03 if torch.is_autocast_enabled("cpu") else 1e-5
                for callers in ([0], [0, 1]):
                    if rank in callers:
                        assert torch.allclose(model(rows), reference(rows), atol=tolerance)
                    rng = np.random.default_rng(len(callers))
                    runtime.apply(random_placement(runtime.placement, rng))


def test_a_rank_lends_in_the_mode_of_the_one_that_asks():
    on_ranks(2, different_modes)


def nested_models(rank):
    (outer, outer_reference), (inner, inner_reference) = (
        models.routed_pair(seed=s) for s in (0, 1)
    )
    runtimes = [mp.attach(m, cost=models.COST, lend=False, timeout=20) for m in (outer, inner)]
    if rank == 0:
        call = lambda *_: models.assert_same_rows(inner, inner_reference, models.batch(7))  # noqa: E731
        outer.layers[1].register_forward_pre_hook(call)
    for callers in ([0], [0, 1]):
        if rank in callers:
            models.assert_same_rows(outer, outer_reference, models.batch(5, rank))
        runtimes[0].drain()
    assert [runtime.summary()["passes"] for runtime in runtimes] == [2, 2]


def test_one_model_may_call_another_on_one_rank_only():
    on_ranks(2, nested_models)


class Stuck:
    def plan(self, window):
        threading.Event().wait()


def saving_a_stuck_policy(rank, path):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, cost=models.COST, policy=Stuck(), interval=1, timeout=4, lend=False)
    for _ in range(2):
        models.assert_same_rows(model, reference, models.batch(9))
        runtime.save(path)
    if rank == 0:  # what the policy never got through is still there to be planned for
        assert read_state(path).unplanned_loads.sum() == 2 * 2 * 2 * 2 * 9


def test_saving_does_not_need_the_policy_to_answer(tmp_path):
    on_ranks(2, saving_a_stuck_policy, tmp_path / "state")
