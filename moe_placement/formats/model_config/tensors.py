"""Facts from the names and shapes of a model's tensors, as safetensors headers give them."""

from __future__ import annotations

import json
import logging
import math
import re
import statistics
import struct
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from moe_placement.formats.input_checks import parsing, read_text
from moe_placement.formats.model_config.facts import ModelConfig

logger = logging.getLogger(__name__)

_MAX_HEADER_BYTES = 2**27


class Stored(NamedTuple):
    shape: tuple[int, ...]
    bytes: int


@dataclass
class LayerExperts:
    """All of one layer's routed experts."""

    bytes: int = 0
    matrices: list[tuple[int, ...]] = field(default_factory=list)  # shapes
    listed: set[int] = field(default_factory=set)  # those that have tensors of their own

    @property
    def parameters(self) -> int:
        return sum(map(math.prod, self.matrices))


def experts_by_layer(
    tensors: Mapping[str, Stored], experts: int
) -> dict[tuple[str, int], LayerExperts]:
    """By the name of the list of layers, and the number in it."""
    found = defaultdict[tuple[str, int], LayerExperts](LayerExperts)
    for name, (shape, size) in tensors.items():
        match = re.fullmatch(r"(.*?)\.(\d+)\.(.*)", name)
        if not match or re.search(r"shared?_|attn\.(?!.*ffn)|attention|router|conv", match[3]):
            continue
        own = re.search(r"experts\.(?:expert_)?(\d+)\.", match[3])
        is_inside = "experts." in match[3]
        is_near = is_inside or re.search(r"moe|mlp|ffn|feed_forward", match[3])
        is_stacked = shape[:1] == (experts,) and (is_inside or (is_near and len(shape) > 2))
        is_folded = is_inside and len(shape) == 2 and not is_stacked and shape[0] % experts == 0
        if own or is_stacked or is_folded:
            layer = found[match[1], int(match[2])]
            layer.bytes += size
            layer.listed |= {int(own[1])} if own else set()
            layer.matrices += [shape] * (len(shape) > (1 if own or is_folded else 2))
    return dict(found)


def corrected_by_weights(model: ModelConfig, folder: Path) -> ModelConfig:
    try:
        found = experts_by_layer(_read_headers(folder), model.experts or 1)
    except (ValueError, OSError) as error:
        logger.warning("the weights in %s are passed over: %s", folder, error)
        return model
    predicting = {key: x for key, x in found.items() if re.search("mtp|nextn", key[0])}
    main = {key: x for key, x in found.items() if key not in predicting}
    if not main:
        return model
    experts = statistics.mode(len(each.listed) or model.experts or 1 for each in main.values())
    size = statistics.mode(each.bytes for each in main.values()) / experts
    model = model._replace(experts=experts, expert_bytes=size, source="its weights' headers")
    if model.layers is None or len({stack for stack, _ in main}) > 1:
        return model
    numbers = sorted([n for _, n in main] + [model.layers + i for i in range(len(predicting))])
    return model._replace(
        moe_layers=[n for n in numbers if n < model.layers],
        prediction_layers=[n for n in numbers if n >= model.layers],
    )


def _read_headers(folder: Path) -> dict[str, Stored]:
    """Of all the model's files, or of none: a part would show only some layers."""
    index = folder / "model.safetensors.index.json"
    files = {*folder.glob("model*.safetensors"), *folder.glob("mtp*.safetensors")}
    if not files:
        return {}
    if index.exists():
        with parsing(index.name):
            files = {folder / name for name in json.loads(read_text(index))["weight_map"].values()}
        files |= {*folder.glob("mtp*.safetensors")}
    shards = [int(m[1]) for file in files if (m := re.search(r"-of-(\d+)", file.name))]
    if not all(map(Path.exists, files)) or (
        not index.exists() and len(shards) < max(shards, default=0)
    ):
        raise ValueError("some of their files are missing")
    tensors = {}
    for path in sorted(files):
        with parsing(path.name), open(path, "rb") as file:
            (length,) = struct.unpack("<Q", file.read(8))
            for name, entry in json.loads(file.read(min(length, _MAX_HEADER_BYTES))).items():
                if name != "__metadata__":
                    start, end = entry["data_offsets"]
                    tensors[name] = Stored(tuple(map(int, entry["shape"])), int(end - start))
    return tensors
