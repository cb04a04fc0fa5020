"""What a model's folder or config.json says about its experts. Each fact is right, or None.

The weights' own headers are preferred, then the family as transformers builds it, and only then
the names of the config's fields.
"""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

from moe_placement.formats.input_checks import parse_json, parsing, read_text, reading
from moe_placement.formats.model_config import family, fields, quantization, tensors
from moe_placement.formats.model_config.facts import ModelConfig
from moe_placement.formats.model_config.trunk import read_trunk
from moe_placement.formats.recording import Recording

__all__ = ["ModelConfig", "read_model_config", "recorded_model"]

_HUB_ID = r"\w[\w.-]*/\w[\w.-]*"


def read_model_config(path: Path) -> ModelConfig:
    """`path` is the file, its folder, or else the model's id on the Hugging Face hub."""
    if not path.exists() and re.fullmatch(_HUB_ID, path.as_posix()) and path.suffix != ".json":
        path = _downloaded(path.as_posix())
    path = path / "config.json" if path.is_dir() else path
    # A config under another name may lie among other models' files.
    folder = path.parent if path.name.lower() == "config.json" else None
    with reading(path):
        content = parse_json(read_text(path))
        if not isinstance(content, dict):
            raise ValueError("not a model's config")
        fields.require_few_layers(content)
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
        model = tensors.corrected_by_weights(model, folder) if folder else model
        return model._replace(trunk=read_trunk(config, model))


def recorded_model(recording: Recording, layer_ids: list[int], experts: int) -> ModelConfig | None:
    """The model that a trace or a run log of these layers says that it is of."""
    if not recording.keys() & {"config", "expert_parameters"}:
        return None
    with parsing("description of the recorded model"):
        model = fields.read_fields(config := recording.get("config", {}))
    if model.moe_layers is None or not set(model.moe_layers) <= set(layer_ids):
        # Only a part of the model was recorded, such as a pipeline stage or a draft.
        model = model._replace(layers=None, moe_layers=None, prediction_layers=None)
    model = model._replace(
        experts=experts,
        top_k=recording.get("top_k", model.top_k),
        expert_parameters=recording.get("expert_parameters", model.expert_parameters),
        expert_bytes=recording.get("expert_bytes"),
        groups=model.groups if model.experts == experts else (1, 1),
        source="the recording",
    )
    return model._replace(trunk=read_trunk(config, model))


def _downloaded(hub_id: str) -> Path:
    """The folder that has its configs. No weights are fetched, and no code."""
    no_file = f"{hub_id} is no file or folder here"
    try:
        import huggingface_hub as hub
    except ImportError:
        raise ImportError(f"{no_file}. For a hub id: pip install huggingface_hub") from None
    try:
        folder = Path(hub.hf_hub_download(hub_id, "config.json")).parent
        if "quantization_config" not in read_text(folder / "config.json"):
            for name in quantization.FILES:
                with contextlib.suppress(hub.errors.EntryNotFoundError):
                    hub.hf_hub_download(hub_id, name)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ValueError(f"{no_file}, and the hub gave no config for it ({cause})") from None
    return folder
