"""The facts about a model's experts that its config.json holds."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from moe_placement import hardware
from moe_placement.formats.input_checks import MAX_LAYERS, parse_json, parsing, read_text, reading

_EXPERTS = ("n_routed_experts", "num_local_experts", "num_experts", "moe_num_experts")
_BITS = {"float32": 32, "bfloat16": 16, "float16": 16, "fp8": 8, "mxfp4": 4, "nvfp4": 4}


class ModelConfig(NamedTuple):
    layers: int  # dense ones included
    moe_layers: list[int]
    experts: int
    top_k: int | None
    expert_parameters: int
    bits: int | None  # for each parameter, if the file says


def read_model_config(path: Path) -> ModelConfig:
    """`path` is the file, or its folder."""
    path = path / "config.json" if path.is_dir() else path
    with reading(path):
        content = parse_json(read_text(path))
        with parsing("model config"):
            config = content | content.get("text_config", {})
            config |= _as_others_name_it(config)
            layers, parameters = (
                config.get("num_hidden_layers"),
                hardware.count_parameters(config.get),
            )
        experts, top_k = _first_whole(config, _EXPERTS), hardware.read_top_k(config.get)
        if not (experts and parameters > 0 and type(layers) is int and 0 < layers <= MAX_LAYERS):
            raise ValueError(
                "not the config of a MoE model: it must give num_hidden_layers, hidden_size, the "
                "experts' intermediate size and their number"
            )
        with parsing("model config"):
            moe_layers = [layer for layer in range(layers) if _is_moe(config, layer)]
            return ModelConfig(layers, moe_layers, experts, top_k, parameters, _bits(config))


def _as_others_name_it(config: dict[str, Any]) -> dict[str, Any]:
    """DBRX has names of its own."""
    if "ffn_config" not in config:
        return {}
    sizes = {"num_hidden_layers": config["n_layers"], "hidden_size": config["d_model"]}
    return (
        config["ffn_config"]
        | sizes
        | {"intermediate_size": config["ffn_config"]["ffn_hidden_size"]}
    )


def _first_whole(config: dict[str, Any], names: tuple[str, ...]) -> int | None:
    return next((n for n in map(config.get, names) if type(n) is int and n > 0), None)


def _is_moe(config: dict[str, Any], layer: int) -> bool:
    if config.get("moe_layers") is not None:
        return layer in config["moe_layers"]
    if config.get("mlp_layer_types") is not None:
        return config["mlp_layer_types"][layer] != "dense"
    first = config.get("first_k_dense_replace") or config.get("num_dense_layers") or 0
    step = config.get("decoder_sparse_step") or config.get("interleave_moe_layer_step") or 1
    frequency = config.get("moe_layer_freq") or 1
    is_due = frequency[layer] if isinstance(frequency, list) else layer % frequency == 0
    is_listed_dense = layer in (config.get("mlp_only_layers") or ())
    return layer >= first and (layer + 1) % step == 0 and bool(is_due) and not is_listed_dense


def _bits(config: dict[str, Any]) -> int | None:
    if not (quantization := config.get("quantization_config")):
        return _BITS.get(config.get("dtype") or config.get("torch_dtype") or "")
    groups = (quantization.get("config_groups") or {}).values()
    stated = [quantization.get("bits"), *((g.get("weights") or {}).get("num_bits") for g in groups)]
    named = [
        _BITS.get(str(quantization.get(key)).lower()) for key in ("quant_algo", "quant_method")
    ]
    return next((bits for bits in stated + named if type(bits) is int and bits > 0), None)
