"""Real transformers models give the untouched model's outputs, whatever the placement."""

import ast
import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers

import moe_placement as mp
from support import models, remote_code
from support.placements import random_placement


@pytest.mark.parametrize("family", models.FAMILIES)
def test_outputs_before_between_and_after_moves(family):
    model, reference = models.with_reference(family)
    runtime = mp.attach(model, devices=3, spare_slots=4, interval=2, cost=models.COST)
    rng = np.random.default_rng(0)
    for topic in range(3):
        models.assert_same_logits(model, reference, models.prompts(topic))
        models.assert_same_generation(model, reference, models.prompts(topic=topic), tokens=6)
        if topic == 0:
            assert runtime.summary()["copies"] > 0  # by the policy alone
        target = random_placement(runtime.placement, rng)
        runtime.apply(target)
        assert runtime.placement == target
    assert runtime.summary()["errors"] == 0
    runtime.detach()
    models.assert_same_weights(model, reference)
    models.assert_same_logits(model, reference, models.prompts(), atol=0)


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss", "llama4_text"])
def test_bfloat16_stays_within_its_rounding(family):
    model, reference = models.with_reference(family, torch.bfloat16, num_hidden_layers=1)
    runtime = mp.attach(model, devices=4, spare_slots=4)
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    largest = reference(models.prompts()).logits.abs().max().item()
    models.assert_same_logits(model, reference, models.prompts(), atol=largest * 2**-6)


@pytest.mark.parametrize(
    "implementation", ["eager", "batched_mm", *["grouped_mm"] * (not models.IS_OLDEST)]
)
def test_each_experts_implementation(implementation):
    model, reference = models.with_reference("gpt_oss")
    model.set_experts_implementation(implementation)
    mp.attach(model, devices=["cpu", "cpu"], spare_slots=2)
    with torch.inference_mode():
        models.assert_same_logits(model, reference, models.prompts())


def common_experts_classes():
    for file in sorted(Path(transformers.__file__).parent.glob("models/*/modeling_*.py")):
        source = file.read_text()
        for node in ast.parse(source).body if "@use_experts_implementation" in source else ():
            if "use_experts_implementation" in "".join(
                map(ast.unparse, getattr(node, "decorator_list", ()))
            ):
                yield f"transformers.models.{file.parent.name}.{file.stem}", node.name


class AnyConfig:
    """Answers whatever an experts module asks of its family's config."""

    _experts_implementation = "eager"

    def __getattr__(self, name):
        if "act" in name and "limit" not in name:
            return "silu"
        if "limits" in name:
            return [7.0]
        return (
            6
            if name.endswith("experts")
            else 1e-5
            if "eps" in name
            else 8
            if "size" in name
            else 7.0
        )


@pytest.mark.slow
def test_every_common_experts_module_in_transformers():
    classes = list(common_experts_classes())
    assert len(classes) > (20 if models.IS_OLDEST else 70)
    for module, name in classes:
        kind = getattr(importlib.import_module(module), name)
        code = kind.__init__.__wrapped__.__code__
        extra = {"layer_idx": 0} if "layer_idx" in code.co_varnames[: code.co_argcount] else {}
        experts = kind(AnyConfig(), **extra).eval()
        for parameter in experts.parameters():
            torch.nn.init.normal_(parameter, std=0.3)
        inputs = torch.randn(20, 8), torch.rand(20, 6).topk(2).indices, torch.rand(20, 2)
        expected = experts(*inputs)
        runtime = mp.attach(experts, devices=4, cost=models.COST)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
        torch.testing.assert_close(experts(*inputs), expected, atol=1e-5, rtol=0, msg=name)


def test_a_model_with_no_experts_is_refused():
    with pytest.raises(ValueError, match=r"no MoE layer.*Linear"):
        mp.attach(torch.nn.Linear(2, 2), devices=2)


@pytest.mark.parametrize("block", [remote_code.ListBlock, remote_code.FlatListBlock])
def test_the_blocks_of_deepseeks_and_kimis_remote_code(block):
    model, reference = (remote_code.with_list_blocks(block) for _ in range(2))
    watcher = mp.watch(reference)
    summary = models.serve_across_moves(model, reference, devices=3)
    assert (summary["tokens"], watcher.counts.sum()) == (3 * 2 * 3 * 21, 4 * 2 * 3 * 21)
