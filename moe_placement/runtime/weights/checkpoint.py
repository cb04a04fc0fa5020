"""Loading a model on the meta device from safetensors, reading only the experts a rank needs."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import parse_json, parsing, read_text, reading
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import get_tensor, join, named_tensors, set_tensor
from moe_placement.runtime.model.storage import ExpertStorage


@dataclass
class _Recipe:
    """The checkpoint keys behind one of the model's tensors, and transformers' way to join them."""

    converter: Any = None
    keys: dict[str, list[str]] = field(default_factory=dict)  # by the pattern that they matched


class Checkpoint:
    """A .safetensors file, or a folder of them as `save_pretrained` writes."""

    def __init__(self, path: PathLike, model: nn.Module, layers: Sequence[MoeLayer]) -> None:
        self._path, self._model = Path(path), model
        self._files: dict[str, Path] = {}
        with reading(path):
            for file in _weight_files(self._path):
                with parsing(file.name), safetensors.safe_open(file, "pt") as tensors:
                    self._files |= dict.fromkeys(tensors.keys(), file)
            self._recipes = _recipes(model, list(self._files))
            self._expert_names = {join(x.name, path) for x in layers for path in x.paths()}
            if missing := self._expert_names - self._recipes.keys():
                raise ValueError(f"it has no weights for {min(missing)}")

    def load_dense(self, device: torch.device) -> None:
        """Load every tensor on the meta device that is not an expert's."""
        model = self._model
        _compute_buffers(model, device)
        tied: dict[int, list[str]] = {}
        for name, tensor in named_tensors(model):
            if tensor.is_meta and name not in self._expert_names:
                tied.setdefault(id(tensor), []).append(name)
        waiting = {name: names for names in tied.values() for name in names}
        with reading(self._path):
            for target in self._recipes:
                for name, value in self._read(target).items() if target in waiting else ():
                    if name in waiting:
                        like = get_tensor(model, name)
                        loaded = _fitted(name, value, like).to(device, like.dtype, copy=True)
                        set_tensor(model, name, loaded, like.requires_grad)
                        for alias in waiting[name]:
                            set_tensor(model, alias, get_tensor(model, name))
                            del waiting[alias]
            if waiting:
                raise ValueError(f"it has no weights for {min(waiting)}")

    def read_experts(
        self, layer: MoeLayer, experts: list[int], device: torch.device
    ) -> ExpertStorage:
        storage = ExpertStorage.empty(layer.expert_tensors(), len(experts), device)
        with reading(self._path):
            for key, stack in storage.tensors.items():
                for slot, expert in zip(stack, experts, strict=True):
                    name = join(
                        layer.name, layer.listed[key][expert] if key in layer.listed else key
                    )
                    value = (
                        self._read(name)[name]
                        if key in layer.listed
                        else self._read_row(name, expert)
                    )
                    slot.copy_(_fitted(name, value, slot))
        return storage

    def _read_row(self, name: str, expert: int) -> Tensor:
        # Some conversions consult the model's shape, so it must look like a model of one expert.
        whole = get_tensor(self._model, name)
        set_tensor(self._model, name, whole.detach()[:1])
        try:
            rows = self._read(name, expert, len(whole)).get(name)
        finally:
            set_tensor(self._model, name, whole)
        if rows is None or len(rows) != 1:
            raise ValueError(f"{name} is stored in a form that cannot be read an expert at a time")
        return rows[0]

    def _read(self, target: str, expert: int | None = None, experts: int = 0) -> dict[str, Tensor]:
        """The tensors that `target`'s recipe gives: whole, or with one of `experts` rows."""
        recipe = self._recipes[target]
        converter = copy.deepcopy(recipe.converter)
        for pattern, keys in recipe.keys.items():
            one_key_each = expert is not None and "*" in pattern
            if one_key_each and len(keys) != experts:
                raise ValueError(f"it has {len(keys)} experts for {target}, not {experts}")
            for key in [keys[expert or 0]] if one_key_each else keys:
                # Opened for each read, so that the file's pages do not stay mapped.
                with parsing(key), safetensors.safe_open(self._files[key], "pt") as file:
                    if expert is None or one_key_each:
                        tensor = file.get_tensor(key)
                    elif (stored := file.get_slice(key).get_shape()[0]) == experts:
                        tensor = file.get_slice(key)[expert : expert + 1]
                    else:
                        raise ValueError(f"{stored} experts, not {experts}")
                if converter is None:
                    return {target: tensor}
                converter.add_tensor(target, key, pattern, tensor)
        return converter.convert(target, model=self._model, config=self._model.config)


def _weight_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    index = path / "model.safetensors.index.json"
    if index.exists():
        with parsing(index.name):
            return sorted({path / n for n in parse_json(read_text(index))["weight_map"].values()})
    if files := sorted(path.glob("*.safetensors")):
        return files
    raise ValueError("the folder has no .safetensors file; pickled checkpoints are not read")


def _recipes(model: nn.Module, keys: list[str]) -> dict[str, _Recipe]:
    """A recipe for each of the model's tensor names that the checkpoint's `keys` can fill."""
    names = dict(named_tensors(model))
    if not hasattr(model, "base_model_prefix"):
        return {key: _Recipe(None, {"": [key]}) for key in keys if key in names}

    # Checkpoints keep each family's original names, and often a tensor per expert.
    from transformers import core_model_loading as loading
    from transformers.conversion_mapping import get_model_conversion_mapping

    mapping = get_model_conversion_mapping(model)
    renamings = [entry for entry in mapping if isinstance(entry, loading.WeightRenaming)]
    converters = [entry for entry in mapping if isinstance(entry, loading.WeightConverter)]
    by_pattern = {pattern: each for each in converters for pattern in each.source_patterns}
    recipes: dict[str, _Recipe] = {}
    for key in sorted(keys, key=lambda key: re.sub(r"\d+", lambda n: n[0].zfill(9), key)):
        name, pattern = loading.rename_source_key(
            key, renamings, converters, model.base_model_prefix, names
        )
        if name not in names:
            name, pattern = key, None
        if name in names:
            recipe = recipes.setdefault(name, _Recipe(by_pattern.get(pattern)))
            recipe.keys.setdefault(pattern or "", []).append(key)
    return recipes


def _compute_buffers(model: nn.Module, device: torch.device) -> None:
    """Recompute the buffers that no checkpoint holds, such as rotary frequencies."""
    initializer: Any = None
    for prefix, module in model.named_modules():
        initializer = getattr(module, "_init_weights", initializer)
        buffers = {name: module._buffers.get(name) for name in module._non_persistent_buffers_set}
        missing = {n: b for n, b in buffers.items() if b is not None and b.is_meta}
        for name, buffer in missing.items():
            unset = torch.nan if buffer.is_floating_point() else 0
            module._buffers[name] = torch.full_like(buffer, unset, device=device)
        if missing and initializer:
            initializer(module)
        for name in missing:
            if initializer is None or get_tensor(module, name).isnan().any():
                raise ValueError(
                    f"the buffer {join(prefix, name)} is on the meta device and in no checkpoint: "
                    "create it on a real device"
                )


def _fitted(name: str, value: Tensor, like: Tensor) -> Tensor:
    if value.shape != like.shape:
        raise ValueError(
            f"{name} has shape {list(value.shape)}, but the model's is {list(like.shape)}"
        )
    quantized = any(t.element_size() == 1 for t in (value, like))
    if value.dtype != like.dtype and quantized:
        raise ValueError(f"{name} is {value.dtype}, but the model's is {like.dtype}")
    return value
