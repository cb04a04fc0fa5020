"""Any MoE family of the installed transformers, shrunk, and checked against its untouched self."""

import collections
import contextlib
import copy
import inspect
import re
from pathlib import Path

import numpy as np
import torch
import transformers
from torch import nn
from transformers.models.auto import configuration_auto

import moe_placement as mp
from support import models
from support.placements import random_placement

EXPERTS, WIDTH, LAYERS = 8, 64, 4
_MOE_CLASS = r"\w*(Experts|Mo[eE](Block|Layer)?|SparseMLP)"
TOP_K = r"num_experts_per_tok(en)?|(moe_)?top_?k(_experts)?|moe_k"
# The first pattern that a field's name matches gives its value.
_SIZES = {
    r"(num_)?(n_)?shared_experts?|moe_num_shared_experts": 1,
    r"zero_expert_num": 2,
    r"(moe_)?(num|n)_(local_|routed_)?experts": EXPERTS,
    TOP_K: 2,
    r"n_groups?|topk_group|num_expert_group|(en|de)coder_sparse_step": 1,
    r"first_k_dense_replace|num_dense_layers": 1,
    r"hidden_size|d_model": WIDTH,
    r".*(intermediate_size|ffn_dim|ffn_hidden_size|lora_rank).*|d_ff|moe_latent_size": 32,
    r"num_(hidden_|decoder_)?layers|n_layers|(en|de)coder_layers|depth": LAYERS,
    r"num_(attention_|key_value_)?heads|(en|de)coder_attention_heads|n_heads": 4,
    r"linear_num_(key_|value_)?heads|mamba_n_heads": 4,
    r"linear_(key_|value_)?head_dim|mamba_d_state": 16,
    r".*vocab_size.*": 128,
    r"(pad|bos|eos|decoder_start)_token_id": 0,
}


# What a family's defaults leave open, or tie to their full size.
_SPECIAL = {
    "dbrx": {"attn_config": {"kv_n_heads": 4, "clip_qkv": 8.0, "rope_theta": 1e4}},
    "deepseek_ocr2": {"mlp_layer_types": ["sparse"] * LAYERS, "n_group": 1, "topk_group": 1},
    "doge": {"is_moe": True, "num_experts": 16},
    "dots1": {"n_shared_experts": 1},
    "ernie4_5_vl_moe": {"moe_intermediate_size": [32, 32], "head_dim": 128},
    "gemma4": {"enable_moe_block": True},
    "glm4v_moe": {"head_dim": 128},
    "granitemoehybrid": {"mamba_d_head": 32},
    "hunyuan_v1_moe": {"head_dim": 16},
    "kolibri1_1": {"index_layers": None, "kv_source_layers": None, "index_num_heads": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "qwen4_exp": {"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 256}
    | {"indexer_budget": 8, "indexer_compress_ratio": 2},
    "vitpose_backbone": {"out_features": None, "out_indices": None, "part_features": 16},
    "zaya": {"num_experts_per_tok": 1},
}


def moe_families():
    """The folders of transformers whose code defines experts."""
    files = sorted(Path(transformers.__file__).parent.glob("models/*/modeling_*.py"))
    defines = re.compile(rf"^class {_MOE_CLASS}\(", re.M)
    return [file.parent.name for file in files if defines.search(file.read_text())]


def build(family):
    """A model of `family` that takes token ids, or else one of its blocks, which take rows."""
    failures, blocks = [], []
    for kind, config in _configs(family):
        try:
            with torch.device("meta"):
                size = sum(each.numel() for each in kind(copy.deepcopy(config)).parameters())
            assert size < 2e8, f"{size:,} parameters"
            torch.manual_seed(0)
            model = kind(config).eval()
            found = [part for part in model.modules() if _is_block(part)]
            assert found, "no experts"
            for name, parameter in model.named_parameters():
                if parameter.ndim > 1 or name.endswith("bias"):  # many start at zero
                    nn.init.normal_(parameter, std=0.1)
            blocks += [_Alone(block) for block in found[:1]]
            run(model, 0)
            return model
        except Exception as error:
            failures.append(f"{kind.__name__}: {error!r:.200}")
    assert blocks, failures
    return blocks[0]


@torch.no_grad()
def run(model, seed):
    ids = models.prompts(seed)
    if isinstance(model, _Alone):
        rows = torch.randn(3, 7, WIDTH, generator=torch.Generator().manual_seed(seed))
        return model(rows.to(next(model.parameters()).dtype))
    decoder = {"decoder_input_ids": ids.flip(0)} if model.config.is_encoder_decoder else {}
    return model(input_ids=ids, use_cache=False, **decoder)[0]


def check_against_the_untouched_model(model, folder):
    reference = copy.deepcopy(model)
    with routing_of(reference) as routed:
        expected = [run(reference, seed) for seed in range(3)]
    counts = np.stack(list(routed.values()))
    assert counts.any(1).all()

    def of_layers_in_use(rows):  # text reaches no expert for images
        return rows[rows.any(1)]

    watcher = mp.watch(model)
    for seed, output in enumerate(expected):
        torch.testing.assert_close(run(model, seed), output, atol=0, rtol=0)
    watcher.detach()
    np.testing.assert_array_equal(of_layers_in_use(watcher.counts), counts)

    runtime = mp.attach(model, devices=3, spare_slots=4, cost=models.COST, trace=folder / "trace")
    for seed, output in enumerate(expected):
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
        torch.testing.assert_close(run(model, seed), output, atol=1e-4, rtol=0)
    runtime.detach()
    np.testing.assert_array_equal(of_layers_in_use(mp.read_trace(folder / "trace").sum(0)), counts)
    models.assert_same_weights(model, reference)


@contextlib.contextmanager
def routing_of(model):
    """Each block's counts [experts], as hooks on transformers' own modules see them."""
    counts = collections.defaultdict(int)

    def on_experts(experts, args, kwargs):
        _, ids, weights = inspect.signature(experts.forward).bind(*args, **kwargs).args
        if ids.ndim > weights.ndim:  # one-hot
            counts[experts] += ids.sum((0, 1)).numpy()
        else:
            size = getattr(experts, "total_experts", getattr(experts, "num_experts", EXPERTS))
            counts[experts] += np.bincount(ids[weights != 0].numpy(), minlength=size)

    def on_jetmoes_router(router, _, output):
        counts[router] += np.array(output[3])

    def on_llamas_router(router, _, output):
        counts[router] += (output[0] > 0).sum(0).numpy()

    with contextlib.ExitStack() as hooks:
        for block in filter(_is_block, model.modules()):
            if type(block).__name__ == "JetMoeMoE":
                hook = block.router.register_forward_hook(on_jetmoes_router)
            elif type(block).__name__ == "Llama4TextMoe":
                hook = block.router.register_forward_hook(on_llamas_router)
            elif hasattr(block, "experts"):
                hook = block.experts.register_forward_pre_hook(on_experts, with_kwargs=True)
            else:
                continue
            hooks.enter_context(hook)
        yield counts


class _Alone(nn.Module):
    def __init__(self, block):
        super().__init__()
        self.block = block
        self.eval()

    def forward(self, rows):
        output = self.block(rows)
        return output[0] if isinstance(output, tuple) else output


def _is_block(module):
    name = type(module).__name__
    if "experts" in module._modules:
        return name != "JetMoeAttention"
    is_named = re.fullmatch(_MOE_CLASS, name) and not name.endswith("Experts")
    return bool(is_named) and not any("experts" in part._modules for part in module.modules())


def _configs(family):
    """Each model class of `family` that has no head, with a shrunk config. Text comes first."""
    folder = configuration_auto.model_type_to_module_name(family)
    module = __import__(f"transformers.models.{folder}.modeling_{folder}", fromlist=["*"])
    kinds = [
        kind
        for name, kind in vars(module).items()
        if re.search("(Model|Backbone)$", name) and "PreTrained" not in name
        if inspect.isclass(kind) and kind.__module__ == module.__name__
        if issubclass(kind, transformers.PreTrainedModel)
    ]
    for kind in sorted(kinds, key=lambda kind: "Text" not in kind.__name__):
        stated = kind.__init__.__annotations__.get("config")
        for config in dict.fromkeys([stated, kind.config_class]):
            if inspect.isclass(config) and issubclass(config, transformers.PreTrainedConfig):
                with contextlib.suppress(Exception):
                    yield kind, config(**_shrunk(config().to_dict()) | _SPECIAL.get(folder, {}))


def _shrunk(fields):
    layers = fields.get("num_hidden_layers")
    result = {}
    for name, value in fields.items():
        size = next((size for words, size in _SIZES.items() if re.fullmatch(words, name)), None)
        if name == "per_layer_config":
            continue
        if isinstance(value, dict) and name.endswith("config"):
            value = _shrunk(value)
        elif isinstance(value, list) and len(value) == layers:
            value = value[:LAYERS] if size is None else [size] * LAYERS
        elif size is not None and (type(value) is int or (value is None and size > 1)):
            value = size
        result[name] = value
    return result
