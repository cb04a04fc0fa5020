"""Loading a model on the meta device from safetensors, reading only the experts a rank needs."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import torch
from torch import Tensor, nn

from moe_placement.formats.files import PathLike
from moe_placement.formats.input_checks import parse_json, parsing, read_text, reading
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import (
    get_tensor,
    is_transformers_model,
    join,
    named_tensors,
    set_tensor,
)
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.weights.pretrained import Pretrained


@dataclass
class _Recipe:
    """The checkpoint keys behind one of the model's tensors, and transformers' way to join them."""

    converter: Any = None
    keys: dict[str, list[str]] = field(default_factory=dict)  # by the pattern that they matched


class _Part(NamedTuple):
    """One expert of a tensor that holds `experts`, each in `rows` of its first dimension."""

    expert: int
    experts: int
    rows: int


class Checkpoint:
    """A .safetensors file, or a folder of them as `save_pretrained` writes."""

    def __init__(self, path: PathLike, model: nn.Module) -> None:
        """This gives `model` the quantized modules and the dtypes that the checkpoint calls for."""
        self._path, self._model = Path(path), model
        self._files: dict[str, Path] = {}
        self._pretrained = None
        with reading(path):
            for file in _weight_files(self._path):
                with parsing(file.name), safetensors.safe_open(file, "pt") as tensors:
                    self._files |= dict.fromkeys(tensors.keys(), file)
            if is_transformers_model(model):
                folder = self._path if self._path.is_dir() else self._path.parent
                self._pretrained = Pretrained(model, folder)
            self._recipes = _recipes(model, list(self._files), self._pretrained)

    def finish(self) -> None:
        """Call this once the dense weights and the experts have been read."""
        if self._pretrained:
            self._pretrained.finish()

    def load_dense(self, layers: Sequence[MoeLayer], device: torch.device) -> None:
        """Load every tensor on the meta device that is not an expert's."""
        model = self._model
        experts = {join(layer.name, path) for layer in layers for path in layer.paths()}
        with reading(self._path):
            if missing := experts - self._recipes.keys():
                raise ValueError(f"it has no weights for {min(missing)}")
            _compute_buffers(model, device)
            tied: dict[Tensor, list[str]] = {}
            for name, tensor in named_tensors(model):
                if tensor.is_meta and name not in experts:
                    tied.setdefault(tensor, []).append(name)
            wanted = {name for names in tied.values() for name in names}
            loaded: dict[str, Tensor] = {}
            for target in filter(wanted.__contains__, self._recipes):
                for name, value in self._read(target).items():
                    if name in wanted:
                        like = get_tensor(model, name)
                        loaded[name] = _fitted(name, value, like).to(device, like.dtype, copy=True)
            for like, names in tied.items():
                _assign(model, names, loaded, like.requires_grad)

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
                        else self._read_row(name, expert, layer)
                    )
                    slot.copy_(_fitted(name, value, slot))
        return storage

    def _read_row(self, name: str, expert: int, layer: MoeLayer) -> Tensor:
        # Some conversions consult the model's shape, so it must look like a model of one expert.
        whole = get_tensor(self._model, name)
        one = layer.as_stack(whole.detach())[:1]
        set_tensor(self._model, name, layer.as_stored(one))
        try:
            part = _Part(expert, layer.num_experts, len(whole) // layer.num_experts)
            rows = self._read(name, part).get(name)
        finally:
            set_tensor(self._model, name, whole)
        if rows is None or len(rows) != part.rows:
            raise ValueError(f"{name} is stored in a form that cannot be read an expert at a time")
        return rows[0] if rows.ndim == one.ndim else rows

    def _read(self, target: str, part: _Part | None = None) -> dict[str, Tensor]:
        """The tensors that `target`'s recipe gives: whole, or with one expert's rows."""
        recipe = self._recipes[target]
        quantizer = self._pretrained and self._pretrained.quantizer
        converter = copy.deepcopy(recipe.converter, {id(quantizer): quantizer})
        for pattern, keys in recipe.keys.items():
            to_slice = part
            if part is not None and "*" in pattern:  # a key for each expert
                if len(keys) != part.experts:
                    raise ValueError(f"it has {len(keys)} experts for {target}, not {part.experts}")
                keys, to_slice = [keys[part.expert]], None
            for key in keys:
                tensor = self._read_key(key, to_slice)
                if converter is None:
                    return {target: tensor}
                converter.add_tensor(target, key, pattern, tensor)
        tensors = converter.convert(target, model=self._model, config=self._model.config)
        tensors = tensors[0] if isinstance(tensors, tuple) else tensors  # as in transformers 5.0
        return {
            name: value[0] if isinstance(value, list) else value for name, value in tensors.items()
        }

    def _read_key(self, key: str, part: _Part | None) -> Tensor:
        # Opened for each read, so that the file's pages do not stay mapped.
        with parsing(key), safetensors.safe_open(self._files[key], "pt") as file:
            if part is None:
                return file.get_tensor(key)
            stored = file.get_slice(key).get_shape()[0]
            if stored != part.experts * part.rows:
                raise ValueError(f"{stored // part.rows} experts, not {part.experts}")
            return file.get_slice(key)[part.expert * part.rows : (part.expert + 1) * part.rows]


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


def _recipes(
    model: nn.Module, keys: list[str], pretrained: Pretrained | None
) -> dict[str, _Recipe]:
    """A recipe for each of the model's tensor names that the checkpoint's `keys` can fill."""
    names = dict(named_tensors(model))
    if pretrained is None:
        return {key: _Recipe(None, {"": [key]}) for key in keys if key in names}

    # Checkpoints keep each family's original names, and often a tensor per expert.
    from transformers import core_model_loading as loading

    mapping = pretrained.conversions()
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


def _assign(
    model: nn.Module, names: list[str], loaded: dict[str, Tensor], requires_grad: bool
) -> None:
    """Set the tensors `names`, which were tied. They stay so, unless their stored values differ."""
    first = next((name for name in names if name in loaded), None)
    if first is None:
        raise ValueError(f"it has no weights for {min(names)}")
    set_tensor(model, first, loaded[first], requires_grad)
    for name in names:
        is_tied = name == first or name not in loaded or torch.equal(loaded[name], loaded[first])
        set_tensor(
            model, name, get_tensor(model, first) if is_tied else loaded[name], requires_grad
        )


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
    if (value.dtype, str(like.dtype)) == (torch.uint8, "torch.float8_e8m0fnu"):
        return value.view(like.dtype)  # how scales that are powers of two are often stored
    quantized = any(t.element_size() == 1 for t in (value, like)) and "e8m0" not in str(like.dtype)
    if value.dtype != like.dtype and quantized:
        raise ValueError(f"{name} is {value.dtype}, but the model's is {like.dtype}")
    return value
