"""The map that --start gives, lined up with a trace and a model."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from moe_placement.formats.model_config import ModelConfig
from moe_placement.formats.placements import NumberedPlacement, in_words, read_described_placement
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files.checks import judged
from moe_placement.formats.trace_files.sizes import by_expert
from moe_placement.placement import Placement


class Start(NamedTuple):
    """`rows` has each layer's experts [ranks, slots], under the trace's number for that layer.

    The experts from `routed` on are shared ones. They are on every rank, so no plan moves them.
    """

    rows: dict[int, np.ndarray]
    routed: int

    @classmethod
    def read(
        cls,
        path: Path,
        ranks: int,
        layers: list[int],
        is_numbered: bool,
        silent: list[int],
        model: ModelConfig | None,
        notes: list[str],
    ) -> Start:
        """For a trace with counts for `layers`, and none for those that are `silent`."""
        given, how = read_described_placement(path, ranks)
        notes.append(f"--start is read as {how}")
        if not is_numbered:
            if len(given.layer_ids) != len(layers):
                raise ValueError(
                    f"{path} has {len(given.layer_ids)} layers, and the trace {len(layers)} "
                    "that it does not number. Line them up with --first-layer or --model-config"
                )
            given = NumberedPlacement(given.placement, layers)
        moe_layers = model and model.moe_layers
        if not (model and model.layers == len(given.layer_ids) and path.suffix == ".npy"):
            given = given.numbered_for(moe_layers or layers)
        after = [n for n in given.layer_ids if n > max(moe_layers or layers) and n not in layers]
        if after:
            notes.append(f"Its layers {in_words(after)} are taken for prediction layers")
        dense = [n for n in given.layer_ids if n not in moe_layers] if moe_layers else silent
        own = given.for_layers(layers, dense)
        are_alike = set(layers) <= set(given.layer_ids)
        rows = dict(zip(given.layer_ids, given.placement.slots, strict=True)) if are_alike else {}
        return cls(rows | dict(zip(layers, own.slots, strict=True)), own.num_experts)

    def counted_by_expert(self, trace: Trace, numbers: list[int]) -> Trace:
        """`trace`, whose rows are for these layers, in case it is by this map's slots."""
        held = next(iter(self.rows.values()))
        if trace.recording is not None and held.size == self.routed:
            return trace  # ours are by expert
        slots = [self.rows.get(number, held).ravel() for number in numbers]
        summed = by_expert(trace._replace(slot_map=np.array(slots)))
        return summed if summed.mends == trace.mends else judged(summed)

    def without_shared(self, experts: int, notes: list[str]) -> Start:
        """If those after the first `experts` are on every rank."""
        shared = range(experts, self.routed)
        held = np.array(list(self.rows.values()))
        if not shared or not all((held == expert).any(2).all() for expert in shared):
            return self
        notes.append(f"Its expert {in_words(shared)} is on every rank, and stays as a shared one")
        return self._replace(routed=experts)

    def placement(self, layers: list[int]) -> Placement:
        """Of the routed experts."""
        held = np.array([self.rows[layer] for layer in layers])
        return Placement(held[held < self.routed].reshape(*held.shape[:2], -1))

    def with_rows(self, rows: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """New `rows` of routed experts, around the shared ones, which keep their slots."""
        usual = next(iter(self.rows.values()))
        whole = {layer: self.rows.get(layer, usual).copy() for layer in rows}
        for layer, held in whole.items():
            held[held < self.routed] = rows[layer].ravel()
        return whole
