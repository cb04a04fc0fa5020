"""Placement files: our JSON, and those of SGLang, TensorRT-LLM and vllm-ascend."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from moe_placement._support.checks import whole_number
from moe_placement.formats.files import PathLike, write_atomically
from moe_placement.formats.input_checks import (
    MAX_EXPERTS,
    MAX_LAYERS,
    check_version,
    lower_keys,
    parse_json,
    parsing,
    read_text,
    reading,
)
from moe_placement.formats.trace import check_layer_ids
from moe_placement.formats.trace_files.names import listed
from moe_placement.formats.trace_files.numpy_files import load_array
from moe_placement.placement import Placement
from moe_placement.policies.packing import repaired

logger = logging.getLogger(__name__)

PLACEMENT_FORMATS = ("json", "sglang", "trtllm", "vllm-ascend")
_FORMAT, _VERSION = "moe-placement", 1
_MAX_SLOTS = 2 * MAX_EXPERTS  # in a layer
_MOST_PREDICTING = 4  # layers, in any model
_KEYS = {  # the first has the rows
    "json": ("slots", "layer_ids", "format", "version"),
    "sglang": ("physical_to_logical_map",),
    "trtllm": ("initial_global_assignments", "num_slots", "layer_updates_per_iter"),
    "vllm-ascend": ("layer_list", "moe_layer_count"),
}


class NumberedPlacement(NamedTuple):
    """A placement, and the number that the file gives each of its layers."""

    placement: Placement
    layer_ids: list[int]

    def numbered_for(self, moe_layers: Sequence[int]) -> NumberedPlacement:
        """With the model's numbers, if its format has others."""
        return self

    def for_layers(self, layer_ids: Sequence[int], dense: Sequence[int] = ()) -> Placement:
        """The rows for the MoE layers with these numbers. Only `dense` ones go without a word."""
        if (renumbered := self.numbered_for(layer_ids)) is not self:
            return renumbered.for_layers(layer_ids, dense)
        theirs, wanted = in_words(self.layer_ids), in_words(layer_ids)
        if set(layer_ids) <= set(self.layer_ids):
            if unused := sorted(set(self.layer_ids) - {*layer_ids, *dense}):
                logger.warning(
                    "the placement's layers %s are not used, as the MoE layers are %s. If they are "
                    "not dense, the two may be numbered differently",
                    in_words(unused),
                    wanted,
                )
            return Placement(self.placement.slots[[self.layer_ids.index(i) for i in layer_ids]])
        if self.layer_ids == list(range(len(layer_ids))):  # the file numbers MoE layers only
            logger.warning("the placement's layers %s are taken for the layers %s", theirs, wanted)
            return self.placement
        raise ValueError(f"the placement is for layers {theirs}, not the MoE layers {wanted}")


class _ByMoeLayer(NumberedPlacement):
    """It numbers only the MoE layers, from 0. Any prediction layers follow."""

    def numbered_for(self, moe_layers: Sequence[int]) -> NumberedPlacement:
        more = len(self.layer_ids) - len(moe_layers)
        if self.layer_ids != list(range(len(self.layer_ids))) or not 0 <= more <= _MOST_PREDICTING:
            return self
        predicting = [max(moe_layers) + 1 + n for n in range(more)]
        return NumberedPlacement(self.placement, [*moe_layers, *predicting])


def in_words(layers: Sequence[int]) -> str:
    """Such as "0-2, 61"."""
    runs = np.split(np.array(layers), np.flatnonzero(np.diff(layers) != 1) + 1)
    return ", ".join(
        f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if run.size
    )


def read_placement(path: PathLike, ranks: int | None = None) -> NumberedPlacement:
    """Read any of the four formats. SGLang's and TensorRT-LLM's do not state `ranks`.

    An expert that is twice on a rank gives its second slot to another, with a warning.
    """
    return read_described_placement(path, ranks)[0]


def read_described_placement(path: PathLike, ranks: int | None) -> tuple[NumberedPlacement, str]:
    """`read_placement`, and how the file was read, in words."""
    with reading(path):
        content = _content_of(Path(path))
        rows, layer_ids = _rows_of(content, kind := _kind_of(content))
        others = [key for key in content if key not in _KEYS[kind]]
        is_bare = Path(path).suffix == ".npy"
        how = "an array" if is_bare else f"a {kind} placement"
        how += f". Left out: {listed(others)}" * bool(others)
        numbered = _ByMoeLayer if kind == "vllm-ascend" or is_bare else NumberedPlacement
        slots = _split_into_ranks(rows, ranks)
        layer_ids = list(range(len(slots))) if layer_ids is None else layer_ids
        check_layer_ids(layer_ids, len(slots))
        experts = int(slots.max()) + 1
        complete = all(len(np.unique(layer)) == experts for layer in slots) and slots.min() == 0
        if complete and (np.diff(np.sort(slots), axis=2) == 0).any():
            logger.warning("%s holds an expert twice on a rank; those slots are reassigned", path)
            return numbered(repaired(slots, experts), layer_ids), how
        return numbered(Placement(slots), layer_ids), how


def write_placement(
    path: PathLike,
    placement: Placement,
    format: str = "json",
    *,
    layer_ids: Sequence[int] | None = None,
    model_layers: int | None = None,
) -> None:
    """Write atomically, in one of "json", "sglang", "trtllm" or "vllm-ascend".

    `layer_ids` are the layers' numbers in the model, dense layers counted. SGLang wants a row for
    each of the `model_layers`, by default up to the last MoE layer.
    """
    ids = list(range(placement.num_layers)) if layer_ids is None else [int(i) for i in layer_ids]
    check_layer_ids(ids, placement.num_layers)
    flat = placement.slots.reshape(len(ids), -1)
    content: dict[str, Any]
    if format == "json":
        content = {"format": _FORMAT, "version": _VERSION, "layer_ids": ids}
        content["slots"] = placement.slots.tolist()
    elif format == "sglang":
        layers = whole_number("model_layers", model_layers or max(ids) + 1, max(ids) + 1)
        if layers > MAX_LAYERS:
            raise ValueError(f"{layers:,} layers is over the limit of {MAX_LAYERS:,}")
        rows = np.tile(np.arange(flat.shape[1]) % placement.num_experts, (layers, 1))
        rows[ids] = flat
        content = {"physical_to_logical_map": rows.tolist()}
    elif format == "trtllm":
        content = {"num_slots": flat.shape[1], "layer_updates_per_iter": 0}
        content["initial_global_assignments"] = dict(zip(ids, flat.tolist(), strict=True))
    elif format == "vllm-ascend":
        layer_list = [_ascend_layer(*numbered) for numbered in enumerate(placement.slots.tolist())]
        content = {"moe_layer_count": len(ids), "layer_list": layer_list}
    else:
        raise ValueError(f"unknown format {format!r}; choose from {', '.join(PLACEMENT_FORMATS)}")
    if format == "trtllm":
        text = _yaml().safe_dump(content, default_flow_style=None, width=2**20)
    else:
        text = json.dumps(content) + "\n"
    write_atomically(path, text.encode())


def _ascend_layer(index: int, ranks: list[list[int]]) -> dict[str, Any]:
    devices = [{"device_id": rank, "device_expert": row} for rank, row in enumerate(ranks)]
    return {"layer_id": index, "device_count": len(ranks), "device_list": devices}


def _kind_of(content: dict[str, Any]) -> str:
    if content.get("format") == _FORMAT:
        return "json"
    kinds = [kind for kind, keys in _KEYS.items() if kind != "json" and keys[0] in content]
    if len(kinds) > 1:
        raise ValueError(f"it holds two placements, {listed(_KEYS[k][0] for k in kinds)}: keep one")
    if not kinds:
        raise ValueError(
            f"not a placement in any of the formats {', '.join(PLACEMENT_FORMATS)}: it has "
            f"{listed(content) or 'no keys'}. A list of experts for each layer goes under "
            "'physical_to_logical_map'"
        )
    return kinds[0]


def _rows_of(content: dict[str, Any], kind: str) -> tuple[Any, list[int] | None]:
    """Expert ids [layers, ranks, slots] or [layers, all slots], and any layer numbers."""
    if kind == "json":
        check_version("placement", content.get("version"), _VERSION)
        return content.get("slots"), content.get("layer_ids")
    if kind == "sglang":
        return content["physical_to_logical_map"], None
    if kind == "trtllm":
        with parsing("TensorRT-LLM placement"):
            layers = {int(i): row for i, row in content["initial_global_assignments"].items()}
            widths = {len(row) for row in layers.values()}
            slots = int(content["num_slots"])
        if widths != {slots}:
            raise ValueError(f"num_slots is {slots}, but layers list {sorted(widths)} experts")
        return [layers[i] for i in sorted(layers)], sorted(layers)
    with parsing("vllm-ascend placement"):
        layer_list = sorted(content["layer_list"], key=lambda layer: int(layer["layer_id"]))
        devices = [sorted(x["device_list"], key=lambda d: int(d["device_id"])) for x in layer_list]
        stated = [int(content["moe_layer_count"]), *(int(x["device_count"]) for x in layer_list)]
        rows = [[device["device_expert"] for device in layer] for layer in devices]
    if stated != [len(rows), *map(len, rows)]:
        raise ValueError("moe_layer_count or a device_count disagrees with what is listed")
    return rows, [int(layer["layer_id"]) for layer in layer_list]


def _split_into_ranks(rows: Any, ranks: int | None) -> np.ndarray:
    # Measured before converting: YAML aliases can make a small file stand for a huge array.
    shape: list[int] = []
    inner = rows
    while isinstance(inner, list) and inner and len(shape) < 4:
        shape.append(len(inner))
        inner = inner[0]
    if len(shape) not in (2, 3):
        raise ValueError("expected a list of expert ids for each layer")
    if shape[0] > MAX_LAYERS or np.prod(shape[1:]) > _MAX_SLOTS:
        raise ValueError(f"over the limit of {MAX_LAYERS:,} layers or {_MAX_SLOTS:,} slots in each")
    try:
        slots = np.array(rows, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        raise ValueError("every layer and rank must list the same number of expert ids") from None
    if not ((slots == np.rint(slots)) & (np.abs(slots) < _MAX_SLOTS)).all():
        raise ValueError(f"expert ids must be whole numbers below {_MAX_SLOTS:,}")
    if slots.ndim == 3:
        if ranks not in (None, slots.shape[1]):
            raise ValueError(f"the placement is for {slots.shape[1]} ranks, not {ranks}")
        return slots.astype(np.int64)
    if ranks is None:
        raise ValueError("this format does not state the number of ranks, so it must be given")
    if slots.shape[1] % whole_number("ranks", ranks, 1):
        raise ValueError(f"{slots.shape[1]} slots cannot be shared equally by {ranks} ranks")
    return slots.astype(np.int64).reshape(len(slots), ranks, -1)


def _content_of(path: Path) -> dict[str, Any]:
    if path.suffix == ".npy":  # as EPLB returns its map
        with open(path, "rb") as file:
            return {"physical_to_logical_map": load_array(file, path.stat().st_size).tolist()}
    if (text := read_text(path)).lstrip()[0] in "{[":
        content = parse_json(text)
    else:
        yaml = _yaml()
        with parsing("YAML"):
            content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if not isinstance(content, dict):
        raise ValueError("not a placement file")
    return lower_keys(content)


def _yaml() -> Any:
    try:
        import yaml
    except ImportError:
        raise ImportError("TensorRT-LLM's placements are YAML: pip install PyYAML") from None
    return yaml
