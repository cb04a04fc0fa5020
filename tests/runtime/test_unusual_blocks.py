"""Encoder-decoders, JetMoE, and modules that only look like a known kind."""

import copy

import numpy as np
import pytest
import torch
import transformers
from torch import nn

import moe_placement as mp
from moe_placement.runtime.model.discovery import find_layers, layer_numbers
from support import families, models
from support.placements import random_placement

MASK = torch.tensor([[1] * 7, [1] * 5 + [0] * 2, [1] * 3 + [0] * 4])
STARTS = {
    "watch": mp.watch,
    "attach": lambda model, trace: mp.attach(model, devices=2, trace=trace, cost=models.COST),
}


@pytest.mark.parametrize("family", ["switch_transformers", "nllb-moe", "jetmoe"])
def test_served_and_counted(family, tmp_path):
    families.check_against_the_untouched_model(families.build(family), tmp_path)


def switch(**options):
    torch.manual_seed(0)
    config = transformers.SwitchTransformersConfig(
        **{"vocab_size": 96, "d_model": 32, "d_kv": 8, "d_ff": 32, "num_heads": 4},
        **{"num_layers": 2, "num_decoder_layers": 2, "num_experts": 4, "eos_token_id": None},
        **{"num_sparse_encoder_layers": 1, "num_sparse_decoder_layers": 1},
        decoder_start_token_id=0,
        **options,
    )
    return transformers.SwitchTransformersForConditionalGeneration(config).eval()


@pytest.mark.parametrize("start", STARTS)
def test_a_decoders_tokens_are_counted_by_its_own_mask(start, tmp_path):
    model, inputs = switch(), {"input_ids": models.prompts() * MASK, "attention_mask": MASK}
    handle = STARTS[start](model, tmp_path / "trace")
    model.generate(**inputs, max_new_tokens=5, do_sample=False)
    with torch.no_grad():  # as long as the encoder's tokens, so that either mask would fit
        model(**inputs, decoder_input_ids=models.prompts())
        model(**inputs, decoder_input_ids=models.prompts(), decoder_attention_mask=MASK[[1, 2, 2]])
    handle.detach()
    assert mp.read_trace(tmp_path / "trace").sum((0, 2)).tolist() == [3 * 15, 3 * 5 + 21 + 11]


@pytest.mark.parametrize("shared", [False, True])
def test_tokens_over_an_experts_capacity_stay_dropped(shared):
    model, reference = switch(expert_capacity=1), switch(expert_capacity=1)
    runtime = mp.attach(model, devices=["cpu", "cpu"] if shared else 2, spare_slots=2)
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    inputs = {"input_ids": models.prompts(), "decoder_input_ids": models.prompts(1)}
    with torch.no_grad(), families.routing_of(reference) as routed:
        torch.testing.assert_close(model(**inputs).logits, reference(**inputs).logits)
    assert runtime.summary()["tokens"] == np.sum(list(routed.values()))


class TakesAMask(models.StackedExperts):
    """Its second argument has a flag for each expert, and its third a weight for each."""

    def forward(self, hidden_states, expert_mask, weights):
        outputs = torch.einsum("tw,ewv->tev", hidden_states, self.weight)
        return (outputs * (expert_mask * weights)[..., None]).sum(1)


class TakesSortedRows(models.StackedExperts):
    """Its second argument says how many of the rows each expert gets."""

    def forward(self, hidden_states, tokens_per_expert, probs):
        parts = hidden_states.split(tokens_per_expert.tolist())
        return torch.cat([x @ w for x, w in zip(parts, self.weight, strict=True)]) * probs


class TakesChoicesFirst(models.StackedExperts):
    """Its ids and weights are [top_k, tokens]."""

    def forward(self, hidden_states, top_k_index, top_k_weights):
        return super().forward(hidden_states, top_k_index.mT, top_k_weights.mT)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("kind", [TakesAMask, TakesSortedRows, TakesChoicesFirst])
def test_a_resemblance_is_not_enough(kind, start, tmp_path):
    model = nn.Sequential(kind()).eval()
    reference = copy.deepcopy(model)
    with pytest.raises(ValueError, match=rf"0 \({kind.__name__}\) looks like a known kind"):
        STARTS[start](model, tmp_path / "trace")
    models.assert_same_weights(model, reference)


def test_prediction_layers_are_numbered_after_the_models_own():
    model = models.Routed(layers=2)
    model.mtp_layers = nn.ModuleList([models.StackedExperts()])
    model.layers.insert(0, nn.Identity())
    assert layer_numbers(model, find_layers(model, None)) == [1, 2, 3]
