"""What a model's folder or config.json says about its experts. Each fact is right, or None.

The weights' own headers are preferred, then the family as transformers builds it, and only then
the names of the config's fields.
"""

from __future__ import annotations

from pathlib import Path

from moe_placement.formats.input_checks import parse_json, parsing, read_text, reading
from moe_placement.formats.model_config import family, fields, quantization, tensors
from moe_placement.formats.model_config.facts import ModelConfig

__all__ = ["ModelConfig", "read_model_config"]


def read_model_config(path: Path) -> ModelConfig:
    """`path` is the file, or its folder."""
    path = path / "config.json" if path.is_dir() else path
    # A config under another name may lie among other models' files.
    folder = path.parent if path.name.lower() == "config.json" else None
    with reading(path):
        content = parse_json(read_text(path))
        if not isinstance(content, dict):
            raise ValueError("not a model's config")
        with parsing("model config"):
            config = fields.flattened(content)
            model = fields.read_fields(config)
        if not model.experts:
            raise ValueError(
                "not the config of a MoE model: no field gives one number of experts, as "
                "num_experts or n_routed_experts would"
            )
        model = family.corrected(model, content)
        with parsing("quantization config"):
            bits = quantization.expert_bits(config, folder, model.moe_layers)
        if bits and model.expert_parameters:
            model = model._replace(expert_bytes=model.expert_parameters * bits / 8)
        return tensors.corrected_by_weights(model, folder) if folder else model
