"""The arguments of `attach` that shape a run."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from moe_placement._support.checks import seconds, whole_number
from moe_placement.cost import CostModel
from moe_placement.formats.saved_state import SavedState
from moe_placement.policies import Policy

_SPLITS = ("auto", "even", "level")
# What a restored run takes from the saved one, unless it is given again. The first group describes
# the ranks, and so is dropped when their number changes.
_OF_THE_RANKS = ("ranks_per_node", "expert_groups")
_INHERITED = (
    "interval",
    "policy",
    "seed",
    "max_copies_per_step",
    "stall_budget",
    "split",
    "load_first",
)


@dataclass(frozen=True)
class Settings:
    """`attach` documents each field."""

    spare_slots: int | None = None  # before rounding up
    interval: int | None = None
    policy: str | Policy = "guarded"
    cost: CostModel | None = None
    seed: int = 0
    ranks_per_node: int | None = None
    expert_groups: int | None = None
    max_copies_per_step: int | None = None
    stall_budget: float | None = None
    split: str = "auto"
    load_first: bool = False
    shared_batch: bool = False
    exact: bool = True
    skip_padding: bool = False
    lend: bool | None = None
    autosave_seconds: float = 60.0
    staging_bytes: int = 128 * 2**20  # an upper limit: only what a round needs is allocated
    verify: bool = False
    timeout: float = 300.0

    def __post_init__(self) -> None:
        if self.interval is not None:
            whole_number("interval", self.interval, 1)
        whole_number("staging_bytes", self.staging_bytes, 1)
        seconds("autosave_seconds", self.autosave_seconds, allow_zero=True)
        if self.stall_budget is not None and self.stall_budget != math.inf:
            seconds("stall_budget", self.stall_budget, allow_zero=True)
        if self.split not in _SPLITS:
            raise ValueError(f"split must be one of {', '.join(_SPLITS)}, got {self.split!r}")
        if self.load_first and self.policy not in ("guarded", "paper"):
            raise ValueError(
                f"load_first needs the guarded or paper policy, not {self.policy_name}"
            )
        if not isinstance(self.cost, CostModel | None):
            raise TypeError(f"cost must be a CostModel or None, got {type(self.cost).__name__}")

    @classmethod
    def resolve(cls, given: dict[str, Any], saved: SavedState | None, ranks: int) -> Settings:
        """Each setting as given, else as saved, else by default. None means not given."""
        chosen = {name: value for name, value in given.items() if value is not None}
        if saved is None:
            return cls(**chosen)
        names = _INHERITED + _OF_THE_RANKS * (saved.placement.num_ranks == ranks)
        inherited = {name: saved.settings[name] for name in names if name in saved.settings}
        if not saved.settings.get("fits_cost"):
            speeds = saved.cost.rank_speeds if saved.placement.num_ranks == ranks else None
            inherited["cost"] = dataclasses.replace(saved.cost, rank_speeds=speeds)
        if saved.settings.get("own_policy") and "policy" not in chosen:
            raise ValueError(
                f"the saved run used a {inherited['policy']} object: pass policy= again"
            )
        return cls(**(inherited | chosen))

    def following(self, leader: dict[str, Any]) -> Settings:
        """These, with what the `leader` (as JSON) took from a saved state."""
        fields = {name: leader[name] for name in _INHERITED + _OF_THE_RANKS if name != "policy"}
        return dataclasses.replace(
            self, **fields, cost=leader["cost"] and CostModel(**leader["cost"])
        )

    @property
    def policy_name(self) -> str:
        return self.policy if isinstance(self.policy, str) else type(self.policy).__name__

    def as_json(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields |= {"policy": self.policy_name, "cost": self.cost and vars(self.cost)}
        return {
            k: v.item() if hasattr(v, "item") else v for k, v in fields.items()
        }  # NumPy scalars

    def inherited(self, devices: str) -> dict[str, Any]:
        """What `runtime.save` keeps of these. `devices` is the kind of ranks."""
        fields = self.as_json()
        return {name: fields[name] for name in _INHERITED + _OF_THE_RANKS} | {
            "spare_slots": fields["spare_slots"],
            "fits_cost": self.cost is None,
            "own_policy": not isinstance(self.policy, str),
            "devices": devices,
        }
