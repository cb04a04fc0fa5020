"""What `runtime.save` writes: a safetensors file of arrays, with the settings in its metadata."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from moe_placement._checks import checked_loads, seconds
from moe_placement.batch_mix import BatchMix
from moe_placement.cost import CostModel
from moe_placement.formats.files import PathLike, write_atomically
from moe_placement.formats.input_checks import check_version, parsing, reading
from moe_placement.placement import Placement

# Version 1 differs only in the default policy's arrays, which the policy upgrades as it loads them.
# Version 2 lacks `window_passes`, for which its readers took `unplanned_passes`; the mix of
# batches; `pass_seconds`; and more of the policy's arrays.
_FORMAT, _VERSION = "moe-placement-state", 3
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


def write_state(path: PathLike, state: SavedState) -> None:
    arrays = {_CONTROLLER + name: array for name, array in state.controller.items()}
    arrays["slots"] = state.placement.slots
    arrays["recent_loads"], arrays["unplanned_loads"] = state.recent_loads, state.unplanned_loads
    arrays |= {_MIX + name: array for name, array in state.unplanned_mix.arrays().items()}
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
                checked_loads(arrays["unplanned_loads"], shape, "unplanned_loads"),
                int(metadata["unplanned_passes"]),
                int(metadata.get("window_passes", metadata["unplanned_passes"])),
                _mix(arrays, shape) if metadata["version"] >= "3" else BatchMix.empty(*shape),
                seconds("pass_seconds", float(metadata.get("pass_seconds", 0)), allow_zero=True),
            )


def _mix(arrays: dict[str, np.ndarray], shape: tuple[int, int]) -> BatchMix:
    return BatchMix(
        **{
            name: checked_loads(arrays[_MIX + name], like.shape, _MIX + name)
            for name, like in BatchMix.empty(*shape).arrays().items()
        }
    )
