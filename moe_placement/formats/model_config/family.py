"""Facts from a family that transformers knows, built on the meta device. No remote code is run."""

from __future__ import annotations

import copy
import importlib.util
import logging
import statistics
import warnings
from typing import Any

from moe_placement.formats.model_config import fields
from moe_placement.formats.model_config.facts import ModelConfig
from moe_placement.formats.model_config.tensors import Stored, experts_by_layer

logger = logging.getLogger(__name__)

# Building a family takes seconds. These need not be built: a test holds their fields to it.
PLAIN_FAMILIES = ("deepseek_v3",)
_MOST_BUILT = 2**17  # experts, over all layers


def corrected(model: ModelConfig, content: dict[str, Any]) -> ModelConfig:
    """`model`, which was read from the fields of `content`, with what the built family shows."""
    config, experts = fields.flattened(content), model.experts or 1
    is_told = model.moe_layers and model.expert_parameters
    if "model_type" not in config or (is_told and config["model_type"] in PLAIN_FAMILIES):
        return model
    if (model.layers or 1) * experts > _MOST_BUILT:
        return model
    if not (found := experts_by_layer(_built(content), experts)):
        return model
    # A family fills in its own defaults for fields that it knows by other names.
    stated = {n * times for n in config.values() if type(n) is int for times in (1, 2, experts)}
    sizes = {size for each in found.values() for shape in each.matrices for size in shape}
    numbers = sorted(n for _, n in found)
    if not sizes <= stated or (model.layers and numbers[-1] >= model.layers):
        return model
    if len({stack for stack, _ in found}) > 1:
        numbers = []
    elif model.moe_layers not in (None, numbers) and fields.states_its_moe_layers(config):
        numbers = []  # the checkpoint's own code may read a field that the family does not
    return model._replace(
        moe_layers=numbers or None,
        expert_parameters=statistics.mode(each.parameters for each in found.values()) // experts,
        source="its family in transformers",
    )


def _built(content: dict[str, Any]) -> dict[str, Stored]:
    """The language model's parameters; none if transformers cannot build it."""
    if importlib.util.find_spec("transformers") is None:
        return {}
    import torch
    import transformers

    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity(logging.CRITICAL)
    try:
        for part in (content.get("text_config"), content):
            try:
                with warnings.catch_warnings(action="ignore"), torch.device("meta"):
                    built = _build(transformers, _harmless(part))
            except Exception as error:  # an unknown family, or fields that it refuses
                logger.debug("transformers does not build this config: %s", error)
            else:
                return {name: Stored(tuple(x.shape), 0) for name, x in built.named_parameters()}
        return {}
    finally:
        transformers.logging.set_verbosity(verbosity)


def _build(transformers: Any, part: dict[str, Any]) -> Any:
    config = transformers.AutoConfig.for_model(**part)
    return transformers.AutoModel.from_config(config, trust_remote_code=False)


def _harmless(part: Any) -> Any:
    """Without the fields that could have code or kernels fetched."""
    if not isinstance(part, dict):
        return copy.deepcopy(part)
    unwanted = ("auto_map", "implementation", "quantization_config", "backbone", "name_or_path")
    return {key: _harmless(x) for key, x in part.items() if not any(w in key for w in unwanted)}
