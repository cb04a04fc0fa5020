"""What transformers' `from_pretrained` does to a model besides reading its weights."""

from __future__ import annotations

import contextlib
import copy
import re
from pathlib import Path
from typing import Any

import torch

from moe_placement.formats.input_checks import parse_json, parsing, read_text
from moe_placement.runtime.model.modules import named_tensors, set_tensor
from moe_placement.runtime.model.surroundings import finish_decompressing

_QUANTIZATIONS = ("fp8", "compressed-tensors", "mxfp4")


class Pretrained:
    """Prepares `model`, which is on the meta device, for the checkpoint in `folder`.

    Attributes:
        quantizer: transformers' quantizer for the checkpoint, or None.
    """

    def __init__(self, model: Any, folder: Path) -> None:
        self._model, self._folder = model, folder
        self._generation_config = self._read_generation_config()
        self.quantizer = self._find_quantizer()
        dtype = model.dtype
        if self.quantizer is not None and not _is_quantized(model):
            with torch.device("meta"), _on_each_rank_alone(self.quantizer):
                self.quantizer.preprocess_model(model=model, dtype=dtype, device_map=None)
        if hasattr(model, "_get_dtype_plan"):
            self._keep_in_float32(model._get_dtype_plan(dtype))
        else:  # transformers 5.0, which also leaves a model on the meta device untied
            self._keep_in_float32(getattr(model, "dtype_plan", {}))
            model.tie_weights()
        model.eval()

    def conversions(self) -> list[Any]:
        """How checkpoint keys become the model's tensors."""
        from transformers.conversion_mapping import get_model_conversion_mapping

        return get_model_conversion_mapping(self._model, hf_quantizer=self.quantizer)

    def finish(self) -> None:
        """Call this once the weights are in."""
        model = self._model
        model.config.name_or_path = model.name_or_path = str(self._folder)
        if self._generation_config is not None:
            model.generation_config = self._generation_config
        if self.quantizer is not None:
            model.hf_quantizer = self.quantizer
            self.quantizer.postprocess_model(model)
        finish_decompressing(model)

    def _find_quantizer(self) -> Any:
        model = self._model
        if getattr(model, "hf_quantizer", None) is not None:  # loaded with device_map="meta"
            return model.hf_quantizer
        stated = getattr(model.config, "quantization_config", None)
        stated = stated or self._read_json("config.json").get("quantization_config")
        if not stated:
            return None
        from transformers.quantizers.auto import AutoHfQuantizer

        quantizer = AutoHfQuantizer.from_config(copy.deepcopy(stated), pre_quantized=True)
        settings = quantizer.quantization_config
        method = getattr(settings.quant_method, "value", settings.quant_method)
        if method in _QUANTIZATIONS and not _is_quantized(model):
            quantizer.validate_environment(device_map="auto", weights_only=True)
        if method not in _QUANTIZATIONS or (method == "mxfp4" and not settings.dequantize):
            raise ValueError(
                f"its {method} weights cannot be read an expert at a time: load the model with "
                "from_pretrained, and attach without checkpoint="
            )
        model.config.quantization_config = settings
        return quantizer

    def _keep_in_float32(self, dtypes: dict[str, torch.dtype]) -> None:
        for name, tensor in list(named_tensors(self._model)):
            for pattern, dtype in dtypes.items():
                is_plain = (
                    tensor.is_meta and tensor.is_floating_point() and tensor.element_size() > 1
                )
                if is_plain and re.search(pattern.replace("*", ".*"), name):
                    set_tensor(self._model, name, tensor.detach().to(dtype), tensor.requires_grad)

    def _read_generation_config(self) -> Any:
        """The folder's settings, under any that the script has already changed."""
        current = getattr(self._model, "generation_config", None)
        if current is None:
            return None
        kind, saved = type(current), self._read_json("generation_config.json")
        with parsing("generation_config.json"):
            if saved:
                settings = kind.from_dict(saved)
            elif older := self._read_json("config.json"):  # where they were once kept
                settings = kind.from_model_config(older)
            else:
                return None
        untouched = vars(kind.from_model_config(self._model.config))
        for name, value in vars(current).items():
            if not name.startswith("_") and value != untouched.get(name):
                setattr(settings, name, value)
        return settings

    def _read_json(self, name: str) -> dict[str, Any]:
        path = self._folder / name
        with parsing(name):
            return dict(parse_json(read_text(path))) if path.is_file() else {}


def _is_quantized(model: Any) -> bool:
    """Whether its modules have been made ready for quantized weights already."""
    has_bytes = any(tensor.element_size() == 1 for tensor in model.parameters())
    return has_bytes or getattr(model, "hf_quantizer", None) is not None


def _on_each_rank_alone(quantizer: Any) -> contextlib.AbstractContextManager[Any]:
    """compressed-tensors would share out its work over the ranks, which fails on meta tensors."""
    if not hasattr(quantizer, "compressor"):
        return contextlib.nullcontext()
    from compressed_tensors import offload

    return getattr(offload, "as_single_threaded", contextlib.nullcontext)()
