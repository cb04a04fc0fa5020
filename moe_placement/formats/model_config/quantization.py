"""How many bits a routed expert's parameter takes, scales included, by the quantization files."""

from __future__ import annotations

import fnmatch
import re
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from moe_placement.formats.input_checks import parse_json, read_text

FILES = (
    "hf_quant_config.json",
    "quantize_config.json",
    "quant_config.json",
    "quant_model_description.json",  # Ascend's, with a format for each tensor
)
_DTYPES = {"float32": 32, "bfloat16": 16, "float16": 16, "bf16": 16, "fp16": 16}
# The first that a format's name matches. NVFP4 has a byte of scale for 16 values, and MX for 32.
_FORMATS = {
    "nvfp4": 4.5,
    "fp4": 4.25,
    "mxfp8": 8.25,
    "w4a|int4|nf4": 4.125,
    "fp8|float8|int8|w8a": 8,
}
_EXCLUSIONS = ("ignore", "exclude_modules", "modules_to_not_convert", "ignored_layers", "exclude")
_OVERRIDES = ("dynamic", "extra_config", "layer_quant_config", "modules_in_block_to_quantize")
_ALIASES = {
    "quantize": "moe_quant_algo",
    "moe_quantize": "moe_quant_algo",
    "quantization": "quant_algo",
}
_BLOCKS = ("mlp.", "block_sparse_moe.", "feed_forward.", "mixer.", "ffn.", "moe.")
_ROUTED = r"(?<!shared_)experts|switch_mlp"


def expert_bits(
    config: Mapping[str, Any], folder: Path | None, layers: list[int] | None
) -> float | None:
    """For most of the MoE `layers`, or None if that is unknown."""
    plain = _DTYPES.get(
        str(config.get("dtype") or config.get("torch_dtype")).removeprefix("torch.")
    )
    scheme = dict[str, Any]()
    for key, value in config.items():
        if value and re.search("quant|compression", key):
            scheme |= value if isinstance(value, Mapping) else {_ALIASES.get(key, key): value}
    for path in sorted(folder.glob("*quant*.json")) if folder else ():
        if not path.name.startswith(tuple(name.removesuffix(".json") for name in FILES)):
            return None
        content = parse_json(read_text(path))
        scheme |= {k: v for k, v in content.get("quantization", content).items() if v}
    if not scheme:
        return _of_format(stated) if (stated := config.get("expert_dtype")) else plain
    excluded = [pattern for key in _EXCLUSIONS for pattern in scheme.get(key) or ()]
    # Gemma's experts lie beside its dense `mlp`, and not in it.
    blocks = ("", "moe.") if config.get("enable_moe_block") else _BLOCKS
    for patterns, bits in (([x for x in excluded if "experts" in x], plain), (excluded, None)):
        # A pattern for a whole block would leave little to quantize, so it may mean another.
        if statistics.mode(_is_excluded(patterns, blocks, layer) for layer in layers or [10]):
            return bits
    return _of_experts(scheme, config.get("expert_dtype"), plain)


def _of_experts(scheme: dict[str, Any], stated: Any, plain: float | None) -> float | None:
    """What names the experts comes before what is said of the whole model."""
    by_module = scheme.get("quantized_layers") or {}
    by_module |= {
        k: x
        for k, x in scheme.items()
        if k.endswith(".weight") or (isinstance(x, dict) and "." in k)
    }
    if named := [x for name, x in by_module.items() if re.search(_ROUTED, name)]:
        return statistics.mode(_of_entry(each, plain) for each in named)
    if given := scheme.get("moe_quant_algo") or scheme.get("model_quant_type") or stated:
        return _of_format(given)
    if any(re.search(r"experts|mlp|moe", str(scheme.get(key))) for key in _OVERRIDES):
        return None
    groups = list((scheme.get("config_groups") or {}).values())
    for wanted in (_ROUTED, r"^Linear$"):
        for group in groups:
            if any(re.search(wanted, target) for target in group.get("targets") or ["Linear"]):
                return _of_weights(group.get("weights") or {})
    if groups or (by_module and "bits" not in scheme):
        return None
    if scheme.get("load_in_4bit") or scheme.get("load_in_8bit"):
        return 4.5 if scheme.get("load_in_4bit") else 8
    quark = (scheme.get("global_quant_config") or {}).get("weight") or {}
    names = scheme.get("quant_algo"), quark.get("dtype"), scheme.get("quant_method")
    if not any(names) and scheme.keys() <= {"kv_cache_quant_algo", *_EXCLUSIONS}:
        return plain
    return _of_weights(scheme) or _of_format(next(filter(None, names), None))


def _of_entry(entry: Any, plain: float | None) -> float | None:
    if isinstance(entry, Mapping):
        return _of_weights(entry) or _of_format(entry.get("quant_algo"))
    return plain if entry == "FLOAT" else _of_format(entry)


def _of_weights(weights: Mapping[str, Any]) -> float | None:
    bits = next((n for n in map(weights.get, ("num_bits", "bits", "w_bit")) if n), None)
    if not isinstance(bits, int | float) or not 0 < bits <= 32:
        return None
    group = weights.get("group_size") or weights.get("q_group_size")
    scale_bits = 8 if weights.get("type") == "float" else 16
    return bits + (scale_bits / group if type(group) is int and group > 0 else 0)


def _of_format(name: Any) -> float | None:
    found = (bits for words, bits in _FORMATS.items() if re.search(words, str(name).lower()))
    return next(found, _DTYPES.get(str(name).lower()))


def _is_excluded(patterns: Iterable[str], blocks: Iterable[str], layer: int) -> bool:
    """Whether any of `patterns` covers the routed experts of `layer`, under their usual names."""
    modules = [
        f"{stack}layers.{layer}.{block}experts{inner}"
        for stack in ("model.", "model.language_model.", "language_model.model.", "backbone.")
        for block in blocks
        for inner in ("", ".0.down_proj")
    ]
    for pattern in patterns:
        if pattern.startswith("re:"):
            is_match = any(re.match(pattern[3:], module) for module in modules)
        elif "*" in pattern:
            is_match = bool(fnmatch.filter(modules, pattern))
        else:
            is_match = any(f".{pattern}." in f".{module}." for module in modules)
        if is_match:
            return True
    return False
