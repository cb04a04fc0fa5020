"""The plugins' settings, which come from the environment."""

from __future__ import annotations

import os
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from moe_placement._support.checks import seconds, whole_number

PREFIX = "MOE_PLACEMENT"
_YES, _NO = ("1", "true", "yes", "on"), ("0", "false", "no", "off", "")


@dataclass(frozen=True)
class EngineSettings:
    """Each field is the variable MOE_PLACEMENT_<FIELD>. docs/engines.md says what they mean."""

    seconds_per_token: float | None
    seconds_per_replica: float | None
    seconds_per_copy: float | None
    seconds_per_cross_node_copy: float | None
    seconds_per_cross_node_token: float | None
    max_copies: int | None
    choose_replicas: bool
    trial: bool
    log: str | None
    trace: str | None
    start: str | None = None
    fixed: bool = False

    @classmethod
    def from_environment(cls) -> EngineSettings:
        per_token, per_copy, per_cross_node_copy = (
            _number(f"SECONDS_PER_{name}") for name in ("TOKEN", "COPY", "CROSS_NODE_COPY")
        )
        per_replica = _number("SECONDS_PER_REPLICA", allow_zero=True)
        if per_token is None and (per_copy or per_cross_node_copy or per_replica):
            raise ValueError(f"other prices mean nothing without {PREFIX}_SECONDS_PER_TOKEN")
        cap = _number("MAX_COPIES")
        cap = None if cap is None else whole_number(f"{PREFIX}_MAX_COPIES", int(cap), 1)
        log, trace = (os.environ.get(f"{PREFIX}_{name}") or None for name in ("LOG", "TRACE"))
        if log and trace and os.path.realpath(log) == os.path.realpath(trace):
            raise ValueError(f"{PREFIX}_LOG and {PREFIX}_TRACE must be different files")
        prices = (
            per_token,
            per_replica,
            per_copy,
            per_cross_node_copy,
            _number("SECONDS_PER_CROSS_NODE_TOKEN"),
        )
        choose, trial = _switch(f"{PREFIX}_CHOOSE_REPLICAS"), _switch(f"{PREFIX}_TRIAL")
        start, fixed = os.environ.get(f"{PREFIX}_START") or None, _switch(f"{PREFIX}_FIXED")
        if trial and (start or fixed):
            raise ValueError(
                f"in a trial the engine's policy is in charge: unset {PREFIX}_TRIAL, or else "
                f"{PREFIX}_START and {PREFIX}_FIXED"
            )
        return cls(*prices, cap, choose, trial, log, trace, start, fixed)

    @property
    def chooses(self) -> bool:
        """A trial changes nothing, and so leaves the choice of replicas to the engine too."""
        return self.choose_replicas and not self.trial

    def serving_prices(self) -> dict[str, Any]:
        """CostModel's fields that are given, other than those of copies."""
        names = "seconds_per_token", "seconds_per_replica", "seconds_per_cross_node_token"
        prices = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        # A named GPU's overheads do not go with a price of the user's.
        return prices | (
            {"seconds_per_call": 0, "seconds_to_choose": 0} if self.seconds_per_token else {}
        )

    def shared(self) -> dict[str, str]:
        """What all ranks must have alike. Only one uses files, so their paths may differ."""
        names = (name for name in vars(self) if name not in ("log", "trace"))
        values = {f"{PREFIX}_{name.upper()}": str(getattr(self, name) or "unset") for name in names}
        values[f"{PREFIX}_START"] = "set" if self.start else "unset"
        if self.seconds_per_replica == 0:
            values[f"{PREFIX}_SECONDS_PER_REPLICA"] = "0"
        return values | {"the version of moe-placement": metadata.version("moe-placement")}


def opted_in() -> bool:
    return _switch(PREFIX)


def _switch(name: str) -> bool:
    value = os.environ.get(name, "").strip().lower()
    if value not in _YES + _NO:
        raise ValueError(f"{name} must be 1 or 0, got {value!r}")
    return value in _YES


def _number(suffix: str, *, allow_zero: bool = False) -> float | None:
    name = f"{PREFIX}_{suffix}"
    text = os.environ.get(name, "").strip()
    try:
        return seconds(name, float(text), allow_zero=allow_zero) if text else None
    except ValueError:
        raise ValueError(f"{name} must be a positive number, got {text!r}") from None
