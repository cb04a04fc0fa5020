"""The sizes of a model's attention, dense layers and shared experts, from its config's fields."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from moe_placement.formats.model_config.facts import ModelConfig
from moe_placement.timing.step import Attention, Trunk

_LARGEST = 2**24
_CACHE_BYTES, _STATE_BYTES = 2, 8  # of a value. A recurrent state is float32, read and written
_DENSE_SIZES = "dense_intermediate_size", "intermediate_size_mlp", "intermediate_size"
_SHARED_SIZES = (
    *("shared_expert_intermediate_size", "moe_shared_expert_intermediate_size"),
    *("shared_intermediate_size", "share_expert_dim"),
)
# In a hybrid such as Nemotron, a layer is only one of these.
_LETTERS = {"M": "mamba", "*": "attention", "E": "moe", "-": "mlp"}


class _Sizes:
    """A config's whole numbers. One that is missing or absurd is 0."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self._config = config

    def __call__(self, *names: str) -> int:
        given = (self._config.get(name) for name in names)
        return next((x for x in given if type(x) is int and 0 < x <= _LARGEST), 0)


def read_trunk(config: Mapping[str, Any], model: ModelConfig) -> Trunk | None:
    """None unless `config` tells at least the layers, the width and the attention's heads."""
    size = _Sizes(config)
    width, heads = size("hidden_size", "d_model"), size("num_attention_heads", "n_heads")
    if not (width and heads and model.layers and model.moe_layers and model.top_k):
        return None
    kinds = Counter(_kinds(config, model.layers))
    is_hybrid = "moe" in kinds
    dense_layers = kinds.pop("mlp", 0) if is_hybrid else model.layers - len(model.moe_layers)
    kinds.pop("moe", None)
    matrices = 2 if config.get("mlp_hidden_act") == "relu2" else 3
    inner = size("moe_intermediate_size", "intermediate_size")
    shared = size(*_SHARED_SIZES) or model.shared_experts * inner
    scheme = config.get("quantization_config")
    return Trunk(
        width,
        model.top_k,
        # Other schemes commonly leave all but the experts in 16 bits.
        8 if isinstance(scheme, Mapping) and scheme.get("quant_method") == "fp8" else 16,
        tuple(
            _attention(kind, size, width, heads, config)._replace(layers=n)
            for kind, n in kinds.items()
        ),
        len(model.moe_layers),
        width * (matrices * shared + (model.experts or 0)),
        dense_layers * matrices * width * size(*_DENSE_SIZES),
        width * size("vocab_size"),
    )


def _kinds(config: Mapping[str, Any], layers: int) -> list[str]:
    """What each layer mixes tokens with, in the config's words."""
    if isinstance(pattern := config.get("hybrid_override_pattern"), str):
        return [_LETTERS.get(letter, "attention") for letter in pattern]
    if isinstance(flags := config.get("hybrid_layer_pattern"), list):
        return ["sliding" if flag else "attention" for flag in flags[:layers]]
    if isinstance(listed := config.get("layer_types") or config.get("layers_block_type"), list):
        return [str(kind) for kind in listed[:layers]]
    slides = config.get("sliding_window") and config.get("use_sliding_window", True)
    return ["sliding" if slides else "attention"] * layers


def _attention(
    kind: str, size: _Sizes, width: int, heads: int, config: Mapping[str, Any]
) -> Attention:
    if "linear" in kind or "mamba" in kind:
        return _recurrent(size, width)
    layer = _latent(size, width, heads) if size("kv_lora_rank") else _grouped(size, width, heads)
    if config.get("attn_output_gate"):
        layer = layer._replace(parameters=layer.parameters + width * layer.prefill_products // 2)
    window = size("sliding_window") * ("sliding" in kind)
    window += size("attention_chunk_size") * ("chunked" in kind)
    return layer._replace(most_context=window + size("index_topk") or layer.most_context)


def _grouped(size: _Sizes, width: int, heads: int) -> Attention:
    """Heads that share keys and values in groups."""
    groups, key = size("num_key_value_heads") or heads, size("head_dim") or width // heads
    value = size("v_head_dim") or key
    queries = _factored(width, size("q_lora_rank"), heads * key)
    output = _factored(width, size("o_lora_rank"), heads * value)
    cached, products = groups * (key + value), heads * (key + value)
    parameters = queries + width * cached + output
    return Attention(1, parameters, _CACHE_BYTES * cached, groups, products, products)


def _latent(size: _Sizes, width: int, heads: int) -> Attention:
    """DeepSeek's: all heads share one short row, on which decode works directly."""
    latent, rotary = size("kv_lora_rank"), size("qk_rope_head_dim")
    key, value = size("qk_nope_head_dim"), size("v_head_dim")
    parameters = _factored(width, size("q_lora_rank"), heads * (key + rotary))
    parameters += width * (latent + rotary) + latent * heads * (key + value) + heads * value * width
    products = heads * (key + rotary + value), heads * (2 * latent + rotary)
    return Attention(1, parameters, _CACHE_BYTES * (latent + rotary), 1, *products)


def _recurrent(size: _Sizes, width: int) -> Attention:
    """Linear attention or Mamba."""
    heads = size("linear_num_value_heads", "mamba_num_heads", "mamba_n_heads") or 1
    inner = heads * size("linear_value_head_dim", "mamba_head_dim", "mamba_d_head") or 2 * width
    key = size("linear_key_head_dim", "ssm_state_size", "mamba_d_state")
    parameters = width * (3 * inner + 2 * key * size("linear_num_key_heads", "n_groups"))
    state = inner * key
    return Attention(1, parameters, _STATE_BYTES * state, heads, 2 * state, 2 * state, 1)


def _factored(rows: int, rank: int, columns: int) -> int:
    """A matrix's parameters, if it is the product of two of this `rank`, or whole at 0."""
    return rank * (rows + columns) if rank else rows * columns
