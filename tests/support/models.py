"""Tiny models with random weights, and comparing them with their untouched selves."""

import copy

import numpy as np
import tokenizers
import torch
import transformers
from torch import nn

import moe_placement as mp
from moe_placement.runtime.device.cpu_timing import CpuStopwatch
from moe_placement.runtime.device.timing import Stopwatch
from moe_placement.runtime.rebalance import rebalancer
from support.placements import random_placement

# So that no plan lands late because the machine is busy. Tests of slow policies lower it again.
rebalancer._PLAN_PATIENCE = rebalancer._PLACING_PATIENCE = rebalancer._SAVING_PATIENCE = 30
rebalancer._PLAN_PATIENCE_IF_MEASURED = 30

COST = mp.CostModel(seconds_per_token=1e-5, seconds_per_copy=1e-5)
VOCABULARY = 96

_COMMON = {
    "vocab_size": VOCABULARY,
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "num_experts_per_tok": 2,
    "initializer_range": 0.1,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": None,
}
_LATENT = {
    "kv_lora_rank": 8,
    "q_lora_rank": 8,
    "qk_rope_head_dim": 4,
    "qk_nope_head_dim": 4,
    "v_head_dim": 8,
}
_GROUPED = {
    "num_hidden_layers": 3,
    "first_k_dense_replace": 1,
    "n_routed_experts": 8,
    "moe_intermediate_size": 16,
    "n_group": 2,
    "topk_group": 1,
}
FAMILIES = {
    "mixtral": {"num_local_experts": 8},
    "qwen2_moe": {
        "num_experts": 8,
        "moe_intermediate_size": 16,
        "shared_expert_intermediate_size": 16,
    },
    "qwen3_moe": {"num_experts": 8, "moe_intermediate_size": 16},
    "olmoe": {"num_experts": 8},
    "deepseek_v2": _GROUPED | _LATENT,
    "deepseek_v3": _GROUPED | _LATENT,
    "glm4_moe": _GROUPED | {"head_dim": 8},
    "dbrx": {
        "d_model": 32,
        "n_heads": 4,
        "n_layers": 2,
        "attn_config": {"kv_n_heads": 4, "clip_qkv": 8.0, "rope_theta": 1e4},
        "ffn_config": {"ffn_hidden_size": 24, "moe_num_experts": 8, "moe_top_k": 2},
    },
    "granitemoe": {"num_local_experts": 8, "tie_word_embeddings": True},
    "gpt_oss": {"num_local_experts": 8, "head_dim": 8, "sliding_window": 4},
    "llama4_text": {"num_local_experts": 8, "head_dim": 8, "intermediate_size_mlp": 48},
}
IS_OLDEST = transformers.__version__.startswith("5.0.")  # under `make test-oldest`
if IS_OLDEST:
    del FAMILIES["dbrx"]  # its own forward fails there


def tiny(family="mixtral", dtype=torch.float32, seed=0, **options):
    torch.manual_seed(seed)
    config = transformers.AutoConfig.for_model(family, **(_COMMON | FAMILIES[family] | options))
    model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).eval()
    for name, parameter in model.named_parameters():
        if name.endswith("bias"):  # they start at zero, which would hide one left behind
            nn.init.normal_(parameter, std=0.1)
    return model


def with_reference(*args, **options):
    model = tiny(*args, **options)
    return model, copy.deepcopy(model)


def on_meta(folder, **options):
    with torch.device("meta"):
        config = transformers.AutoConfig.from_pretrained(folder)
        return transformers.AutoModelForCausalLM.from_config(config, **options).eval()


def save_with_tokenizer(model, folder):
    """Its words are w0, w1 and so on."""
    words = tokenizers.models.WordLevel({f"w{index}": index for index in range(VOCABULARY)}, "w2")
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    wrapped = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="w0")
    wrapped.save_pretrained(folder)
    model.save_pretrained(folder)


def prompts(seed=0, batch=3, length=7, topic=None):
    """Token ids. A `topic` draws on a few words only, which skews the routing."""
    low, high = (2, VOCABULARY) if topic is None else (2 + 3 * topic, 4 + 3 * topic)
    return torch.randint(low, high, (batch, length), generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def assert_same_logits(model, reference, ids, atol=1e-5):
    torch.testing.assert_close(model(ids).logits, reference(ids).logits, atol=atol, rtol=0)


def assert_same_generation(model, reference, ids, tokens=4):
    options = {"max_new_tokens": tokens, "do_sample": False, "attention_mask": torch.ones_like(ids)}
    assert torch.equal(model.generate(ids, **options), reference.generate(ids, **options))


def assert_same_weights(model, reference):
    torch.testing.assert_close(model.state_dict(), reference.state_dict(), atol=0, rtol=0)


def serve_across_moves(model, reference, same_weights=True, **options):
    """Attach, compare with `reference` on several placements, and detach. Returns the summary."""
    runtime = mp.attach(model, spare_slots=2, interval=2, cost=COST, **options)
    for seed in range(3):
        assert_same_logits(model, reference, prompts(seed))
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
    runtime.detach()
    assert_same_logits(model, reference, prompts())
    if same_weights:
        assert_same_weights(model, reference)
    assert (runtime.summary()["passes"], runtime.summary()["errors"]) == (3, 0)
    return runtime.summary()


class StackedExperts(nn.Module):
    """The common calling convention, written by hand."""

    def __init__(self, experts=8, width=12):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(experts, width, width) / width**0.5)
        self.register_buffer("scale", torch.rand(experts) + 0.5)

    def forward(self, hidden_states, top_k_index, top_k_weights):
        output = torch.zeros_like(hidden_states)
        for expert in range(len(self.weight)):
            token, choice = torch.where(top_k_index == expert)
            rows = torch.tanh(
                hidden_states[token] @ self.weight[expert].to(output.dtype) * self.scale[expert]
            )
            output.index_add_(0, token, rows * top_k_weights[token, choice, None])
        return output


class Routed(nn.Module):
    """Layers that are told their routing, so a test can choose the loads. See `batch`."""

    def __init__(self, layers=2, experts=8, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.layers = nn.ModuleList(StackedExperts(experts) for _ in range(layers))
        self.eval()

    def forward(self, rows, ids, attention_mask=None):
        weights = torch.linspace(1, 0.5, ids.shape[1], device=rows.device).expand(ids.shape)
        for layer in self.layers:
            rows = rows + layer(rows, ids, weights)
        return rows


def routed_pair(*args, **options):
    return Routed(*args, **options), Routed(*args, **options)


def batch(tokens, seed=0, hot=(), experts=8):
    """Rows and top-2 ids for Routed, with most choices on the `hot` experts."""
    generator = torch.Generator().manual_seed(seed)
    popularity = torch.ones(experts)
    popularity[list(hot)] = 10 * experts
    ids = torch.multinomial(popularity.expand(max(tokens, 1), -1), 2, generator=generator)
    return torch.randn(tokens, 12, generator=generator), ids[:tokens]


@torch.no_grad()
def assert_same_rows(model, reference, inputs):
    torch.testing.assert_close(model(*inputs), reference(*inputs), atol=1e-5, rtol=0)


class Clockwork(nn.Module):
    """Layers like Routed's, whose experts move `clock` on by a fixed time for their work."""

    class Experts(StackedExperts):
        def forward(self, hidden_states, top_k_index, top_k_weights):
            ids = top_k_index[(top_k_index < len(self.weight)) & (top_k_weights != 0)]
            Clockwork.clock += Clockwork.seconds(len(ids), len(ids.unique()))
            return super().forward(hidden_states, top_k_index, top_k_weights)

    clock = 0.0
    forward = Routed.forward

    def __init__(self, layers=2, experts=8, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.layers = nn.ModuleList(self.Experts(experts) for _ in range(layers))
        self.eval()

    @staticmethod
    def seconds(tokens, active):
        return max(1e-4 * tokens, 1e-3 * active) + 1e-5

    @classmethod
    def time_stopwatches(cls, monkeypatch):
        """Copies then take a microsecond."""

        def mark(stopwatch):
            cls.clock += 1e-6
            return cls.clock

        for stopwatch in (Stopwatch, CpuStopwatch):
            monkeypatch.setattr(stopwatch, "_mark", mark)
