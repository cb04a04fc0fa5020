"""A config's fields, by their names. One that may matter and is not known makes a fact unknown."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from moe_placement.formats.input_checks import MAX_EXPERTS, MAX_LAYERS
from moe_placement.formats.model_config.facts import ModelConfig

Config = Mapping[str, Any]

_PARTS = ("thinker_config", "llm_config", "language_config", "text_config", "ffn_config")
_LAYERS = ("num_hidden_layers", "n_layers", "num_layers")
_EXPERTS = ("n_routed_experts", "num_local_experts", "num_experts", "moe_num_experts", "n_experts")
_TOP_K = (
    *("num_experts_per_tok", "num_experts_per_token", "experts_per_token", "top_k_experts"),
    *("moe_top_k", "moe_topk", "moe_k", "n_activated_experts", "num_selected_experts"),
)
_PREDICTING = (
    "num_nextn_predict_layers",
    "mtp_num_hidden_layers",
    "num_mtp_modules",
    "num_mtp_layers",
)
_SHARED = ("n_shared_experts", "num_shared_experts", "moe_num_shared_experts", "num_shared_expert")
_WIDTHS = ("routed_expert_hidden_size", "moe_latent_size", "hidden_size", "d_model")
_INNER_SIZES = (
    *("moe_intermediate_size", "expert_ffn_hidden_size", "expert_intermediate_size"),
    *("ffn_hidden_size", "intermediate_size"),
)
_ACTIVATIONS = ("mlp_hidden_act", "hidden_act", "hidden_activation", "activation_function")
_MATRICES = {"relu2": 2, "silu": 3, "swish": 3, "gelu_pytorch_tanh": 3}  # is there a gate?

# For each field that says which layers are MoE layers: whether its value lets layer n be one.
_RULES: dict[str, Callable[[Any, int, Config], Any]] = {
    "moe_layers": lambda value, n, _: n in value,
    "moe_layers_enum": lambda value, n, _: str(n) in re.findall(r"\d+", str(value)),
    "mlp_layer_types": lambda value, n, _: value[n] != "dense",
    "hybrid_override_pattern": lambda value, n, _: value[n] == "E" or "E" not in value,
    "layers_block_type": lambda value, n, _: value[n] == "moe" or "moe" not in value,
    "mlp_only_layers": lambda value, n, _: n not in value,
    "moe_layer_freq": lambda value, n, _: (
        value[n] if isinstance(value, list) else n % (value or 1) == 0
    ),
    "expert_layer_period": lambda value, n, c: n % value == c.get("expert_layer_offset", 0),
    "moe_layer_end_index": lambda value, n, _: value < 0 or n <= value,
    **dict.fromkeys(
        ("first_k_dense_replace", "num_dense_layers", "n_dense_layers", "moe_layer_start_index"),
        lambda value, n, _: n >= value,
    ),
    **dict.fromkeys(
        ("decoder_sparse_step", "interleave_moe_layer_step", "moe_layer_interval"),
        lambda value, n, _: (n + 1) % (value or 1) == 0,
    ),
}
_LISTS_OF_LAYERS = ("moe_layers", "moe_layers_enum", "mlp_layer_types")  # which override the rest
_OF_OTHER_PARTS = r"shared?_|attn|attention|norm|mtp|index|vision|audio|group|parallel|capacity"


def flattened(content: Config) -> dict[str, Any]:
    """The fields of the language model, over those of the model around it."""
    config = dict(content)
    for part in _PARTS:
        config |= config[part] if isinstance(config.get(part), Mapping) else {}
    return config


def fields_of(config: Any) -> ModelConfig:
    """Of a config object, as transformers has them."""
    return read_fields(plain_fields(config))


def plain_fields(config: Any) -> dict[str, Any]:
    """Those of a config object that suit JSON and may tell sizes. Its paths are left out."""
    try:
        content = flattened(config.to_dict())
    except Exception:  # it is the user's own class, and no fact is worth a failure
        content = flattened(getattr(config, "__dict__", {}))

    def is_plain(value: Any) -> bool:
        each = value if isinstance(value, list | tuple) else [value]
        return len(each) <= MAX_LAYERS and all(type(x) in (int, bool, str) for x in each)

    plain = {name: x for name, x in content.items() if is_plain(x) and not name.startswith("_")}
    if isinstance(scheme := content.get("quantization_config"), Mapping):
        method = scheme.get("quant_method")  # which may be an enum
        plain["quantization_config"] = {"quant_method": str(getattr(method, "value", method))}
    return plain


def read_fields(config: Config) -> ModelConfig:
    listing = config.get("layers_block_type") or config.get("hybrid_override_pattern") or ()
    layers = _first(config, _LAYERS, MAX_LAYERS) or len(listing) or None
    if config.get("is_encoder_decoder"):  # its stacks are numbered apart
        layers = None
    declared = {n for n in map(config.get, _PREDICTING) if type(n) is int and 0 <= n < 64} or {0}
    predicting = None
    if layers and len(declared) == 1:
        predicting = list(range(layers, layers + declared.pop()))
    return ModelConfig(
        layers,
        _moe_layers(config, layers) if layers else None,
        predicting,
        _first(config, _EXPERTS, MAX_EXPERTS),
        _first(config, _TOP_K, MAX_EXPERTS),
        _parameters(config),
        width=_first(config, _WIDTHS, 2**20),
        groups=_groups(config),
        shared_experts=_first(config, _SHARED, 64) or int(_is_shared(config)),
        zero_experts=_first(config, ("zero_expert_num", "num_zero_experts"), MAX_EXPERTS) or 0,
    )


def require_few_layers(content: Config) -> None:
    """In every part, since a family may build them all."""
    for name, value in content.items():
        counts_layers = re.fullmatch(r"(n|num)_\w*(layers?|blocks)|\w*coder_layers|depth", name)
        if counts_layers and isinstance(value, int | float) and value > MAX_LAYERS:
            raise ValueError(f"{name} is {value:,}, over the limit of {MAX_LAYERS:,} layers")
        if isinstance(value, Mapping):
            require_few_layers(value)


def _is_shared(config: Config) -> bool:
    is_sized = any(x for name, x in config.items() if re.search("shared?_.*(size|dim)", name))
    return is_sized or "llama4" in str(config.get("model_type"))


def _groups(config: Config) -> tuple[int, int]:
    groups = _first(config, ("n_group", "num_expert_groups", "num_expert_group"), MAX_EXPERTS) or 1
    chosen = _first(config, ("topk_group", "num_limited_groups"), groups) or groups
    divides = (_first(config, _EXPERTS, MAX_EXPERTS) or 1) % groups == 0
    return (groups, chosen) if divides and chosen < groups else (1, 1)


def states_its_moe_layers(config: Config) -> bool:
    return any(config.get(name) for name in _RULES)


def _moe_layers(config: Config, layers: int) -> list[int] | None:
    given = [name for name in _RULES if config.get(name) is not None]
    if lists := [name for name in given if name in _LISTS_OF_LAYERS]:
        given = lists[:1]
    elif _has_unknown(
        config,
        r"moe|expert|sparse|dense|mlp|ffn",
        r"layer|block|freq|period|pattern|interval|step|every",
        (*_RULES, "expert_layer_offset"),
    ):
        return None
    try:
        found = [n for n in range(layers) if all(_RULES[k](config[k], n, config) for k in given)]
    except (TypeError, LookupError, ZeroDivisionError):  # a known name, with another meaning
        return None
    return found or None


def _parameters(config: Config) -> int | None:
    width, inner = _first(config, _WIDTHS, 2**20), _first(config, _INNER_SIZES, 2**20)
    activation = str(next(filter(None, map(config.get, _ACTIVATIONS)), "silu"))
    matrices = 3 if "glu" in activation else _MATRICES.get(activation)
    known = (*_WIDTHS, *_INNER_SIZES)
    if _has_unknown(config, r"moe|expert", r"size|dim|width|rank", known):
        return None
    return matrices * width * inner if matrices and width and inner else None


def _has_unknown(config: Config, subject: str, aspect: str, known: Sequence[str]) -> bool:
    return any(
        re.search(subject, name)
        and re.search(aspect, name)
        and not re.search(_OF_OTHER_PARTS, name)
        for name, value in config.items()
        if name not in known and (any(value) if isinstance(value, list) else value)
    )


def _first(config: Config, names: Sequence[str], limit: int) -> int | None:
    """The first of `names` that is given. A list has an entry for each layer or modality."""
    value = next(filter(None, map(config.get, names)), None)
    if isinstance(value, list) and all(each == value[0] for each in value):
        value = value[0]
    return value if type(value) is int and 0 < value <= limit else None
