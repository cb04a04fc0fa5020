"""What `runtime.save` writes: a safetensors file of arrays, with the settings in its metadata."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from moe_placement._support.checks import checked_loads, seconds, whole_number
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike, write_atomically
from moe_placement.formats.input_checks import check_version, parsing, reading
from moe_placement.formats.migrations import upgraded_mix
from moe_placement.placement import Placement, spare_slots_of
from moe_placement.routing.batch_mix import BatchMix, Traffic

# migrations.py brings up earlier versions' arrays. Before version 3 there was no `pass_seconds`,
# nor `window_passes`, for which readers took `unplanned_passes`.
_FORMAT, _VERSION = "moe-placement-state", 4
_CONTROLLER, _MIX = "controller.", "unplanned_mix."


@dataclass(frozen=True)
class SavedState:
    """Everything needed to go on deciding as the saved run would have. It holds no weights."""

    placement: Placement
    controller: dict[str, np.ndarray]  # `Controller.state_dict()`
    cost: CostModel
    settings: dict[str, Any]  # the arguments of `attach` that a restored run inherits
    recent_loads: np.ndarray  # [windows, layers, experts], to replan from on other ranks
    unplanned_loads: np.ndarray  # [layers, experts], counted but not yet seen by the controller
    unplanned_passes: int
    window_passes: int  # in the open window, whether they were planned for or not
    unplanned_mix: BatchMix
    pass_seconds: float  # of a short pass lately, which paces moves. 0 if not known

    @property
    def unplanned(self) -> Traffic:
        return Traffic(self.unplanned_loads, self.unplanned_passes, self.unplanned_mix)

    @property
    def spare_slots(self) -> int:
        """As they were asked for, before rounding up. Earlier releases did not save that."""
        asked = self.settings.get("spare_slots", spare_slots_of(self.placement))
        return whole_number("the saved spare_slots", asked, 0)


def write_state(path: PathLike, state: SavedState) -> None:
    arrays = {_CONTROLLER + name: array for name, array in state.controller.items()}
    arrays["slots"] = state.placement.slots
    arrays["recent_loads"], arrays["unplanned_loads"] = state.recent_loads, state.unplanned_loads
    arrays |= {_MIX + name: array for name, array in vars(state.unplanned_mix).items()}
    metadata = {
        "format": _FORMAT,
        "version": str(_VERSION),
        "cost": json.dumps(vars(state.cost)),
        "settings": json.dumps(state.settings),
        "unplanned_passes": str(state.unplanned_passes),
        "window_passes": str(state.window_passes),
        "pass_seconds": str(state.pass_seconds),
    }
    contiguous = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(contiguous, metadata))


def read_state(path: PathLike) -> SavedState:
    with reading(path):
        with parsing("saved state"), safetensors.safe_open(path, "np") as file:
            metadata, names = file.metadata() or {}, file.keys()
            ours = metadata.get("format") == _FORMAT
            arrays = {name: file.get_tensor(name) for name in names} if ours else {}
        if not ours:
            raise ValueError("not a file written by runtime.save")
        check_version("saved state", metadata.get("version"), _VERSION)
        with parsing("saved state"):
            placement = Placement(arrays["slots"])
            shape, recent = (placement.num_layers, placement.num_experts), arrays["recent_loads"]
            loads = checked_loads(arrays["unplanned_loads"], shape, "unplanned_loads")
            passes = int(metadata["unplanned_passes"])
            return SavedState(
                placement,
                {
                    k.removeprefix(_CONTROLLER): arrays[k]
                    for k in arrays
                    if k.startswith(_CONTROLLER)
                },
                CostModel(**json.loads(metadata["cost"])),
                dict(json.loads(metadata["settings"])),
                checked_loads(recent, (len(recent), *shape), "recent_loads"),
                loads,
                passes,
                int(metadata.get("window_passes", passes)),
                _mix(arrays, int(metadata["version"]), loads, passes),
                seconds("pass_seconds", float(metadata.get("pass_seconds", 0)), allow_zero=True),
            )


def _mix(arrays: dict[str, np.ndarray], version: int, loads: np.ndarray, passes: int) -> BatchMix:
    saved = {name.removeprefix(_MIX): arrays[name] for name in arrays if name.startswith(_MIX)}
    if version < _VERSION:
        saved = vars(upgraded_mix(saved, loads, passes))
    empty = vars(BatchMix.empty(*loads.shape))
    return BatchMix(
        **{name: checked_loads(saved[name], empty[name].shape, _MIX + name) for name in empty}
    )
