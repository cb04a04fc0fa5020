"""In 16 bits, outputs equal the untouched model's bit for bit, wherever the experts are."""

import copy
import logging

import numpy as np
import pytest
import torch
from torch import nn

import moe_placement as mp
from moe_placement.runtime.moe_layer import shared_batch
from support import models, remote_code
from support.placements import random_placement
from support.processes import on_ranks

DTYPES = [torch.bfloat16, torch.float16]
DECODE = mp.CostModel(1e-7, 1e-3, seconds_per_replica=1e-5, overlap=1)


def pair(family, dtype, kernel=None):
    """Top-4. DeepSeek-V3's router gives float32 weights, and Granite's 16-bit ones."""
    options = {"num_experts_per_tok": 4, "initializer_range": 0.2}
    if family == "dbrx":
        options["ffn_config"] = models.FAMILIES["dbrx"]["ffn_config"] | {"moe_top_k": 4}
    model = models.tiny(family, dtype, **options)
    if kernel:
        model.set_experts_implementation(kernel)
    return model, copy.deepcopy(model)


@torch.no_grad()
def assert_exact_across_moves(model, reference, seed=0, **options):
    runtime = mp.attach(model, **{"spare_slots": 4, "cost": DECODE, "policy": "fixed"} | options)
    for move, length in enumerate((1, 1, 5, 100)):  # the second pass of a size travels inline
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(move)))
        ids = models.prompts(seed + move, length=length)
        assert torch.equal(model(ids).logits, reference(ids).logits), (length, options)
    runtime.detach()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", models.FAMILIES)
def test_families_on_simulated_devices(family, dtype):
    assert_exact_across_moves(*pair(family, dtype), devices=3)


@pytest.mark.parametrize("kernel", ["eager", "batched_mm", "grouped_mm"])
@pytest.mark.parametrize("family", ["granitemoe", "deepseek_v3"])
def test_each_kernel_even_if_it_is_chosen_after_attach(family, kernel):
    model, reference = pair(family, torch.bfloat16, kernel)
    assert_exact_across_moves(model, reference, devices=8, split="level")
    mp.attach(model, devices=2, cost=DECODE)
    for each in (model, reference):
        each.set_experts_implementation("grouped_mm" if kernel == "eager" else "eager")
    assert torch.equal(model(models.prompts()).logits, reference(models.prompts()).logits)


def on_processes(rank, shared):
    shared_batch._MOST_REDUCED["cpu"] = 2048  # so that all but the shortest go to their owners
    for dtype, family, kernel, split in (
        (torch.bfloat16, "granitemoe", None, "auto"),
        (torch.bfloat16, "deepseek_v3", None, "level"),
        (torch.float16, "deepseek_v3", None, "auto"),
        (torch.float16, "granitemoe", "eager", "even"),
    ):
        seed = 0 if shared else 10 * rank
        options = {"shared_batch": shared, "split": split}
        assert_exact_across_moves(*pair(family, dtype, kernel), seed, **options)


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shared", [False, True])
def test_both_shapes_under_torchrun(shared, ranks):
    on_ranks(ranks, on_processes, shared)


@torch.no_grad()
def without_exact(rank, shared):
    model, reference = pair("granitemoe", torch.bfloat16)
    mp.attach(model, spare_slots=2, cost=DECODE, shared_batch=shared, exact=False)
    block, untouched = (each.model.layers[0].block_sparse_moe for each in (model, reference))
    for tokens in (2, 2, 300):
        rows = torch.randn(1, tokens, 32, generator=torch.manual_seed(tokens)).bfloat16()
        ours, theirs = block(rows), untouched(rows)
        torch.testing.assert_close(ours, theirs, atol=float(theirs.abs().max()) / 100, rtol=0)
    assert not torch.equal(ours, theirs)


@pytest.mark.parametrize("shared", [False, True])
def test_giving_it_up_changes_only_the_rounding(shared):
    on_ranks(2, without_exact, shared)


@torch.no_grad()
def routed_apart(rank):
    shared_batch._MOST_REDUCED["cpu"] = 0
    model, reference = models.routed_pair()
    mp.attach(model, cost=models.COST, shared_batch=True)
    with pytest.raises(RuntimeError, match="routed a shared batch differently"):
        model(*models.batch(50, hot=[7 * rank]))
    models.assert_same_rows(model, reference, models.batch(1))  # some rank owns no token


def test_ranks_that_would_send_other_sizes_raise_and_go_on():
    on_ranks(2, routed_apart)


@torch.no_grad()
@pytest.mark.slow
def test_a_compiled_pass_is_exact_too():
    model, reference = pair("deepseek_v3", torch.bfloat16, "batched_mm")
    runtime = mp.attach(model, devices=3, spare_slots=4, cost=DECODE)
    compiled, ids = torch.compile(model, backend="eager"), models.prompts()
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    assert torch.equal(compiled(ids).logits, reference(ids).logits)


@torch.no_grad()
def test_a_hand_written_block_gives_the_same_on_every_placement():
    model = remote_code.with_list_blocks().bfloat16()
    runtime, ids = mp.attach(model, devices=4, spare_slots=4, cost=DECODE), models.prompts()
    before = model(ids).logits
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    assert torch.equal(model(ids).logits, before)


class RoundsByBatch(models.StackedExperts):
    def forward(self, hidden_states, top_k_index, top_k_weights):
        scale = 1 + (len(hidden_states) > 16) / 128
        return scale * super().forward(hidden_states, top_k_index, top_k_weights)


@pytest.mark.parametrize("experts", [models.StackedExperts, RoundsByBatch])
def test_a_kernel_that_depends_on_the_batch_is_named_at_attach(experts, caplog):
    with caplog.at_level(logging.WARNING):
        mp.attach(nn.ModuleList([experts()]).bfloat16().eval(), devices=2, cost=DECODE)
    assert ("rounds a token differently" in caplog.text) == (experts is RoundsByBatch)
