"""A run's totals, the same whether taken live or from its log."""

from __future__ import annotations

from collections import Counter
from typing import Any

from moe_placement.formats.run_log import WindowRecord

_PER_WINDOW = (
    "passes",
    "tokens",
    "bytes",
    "measured_copy_seconds",
    "modelled_copy_seconds",
    "computed_tokens",
    "load_first_copy_seconds",
)
_PER_LAYER = (
    "copies",
    "load_first_copies",
    "measured_seconds",
    "modelled_seconds",
    "placed_seconds",
    "unmoved_seconds",
    "paper_latency",
    "paper_reconfiguration",
)
_RATIOS = ("imbalance", "unmoved_imbalance", "served_imbalance")


class RunTotals:
    """Sums of window records, in constant memory."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = dict.fromkeys(
            ("windows", "errors", *_PER_WINDOW, *_PER_LAYER, *_RATIOS), 0
        )
        self._engine: Counter[str] = Counter()
        self._last_error: str | None = None
        self._slow_ranks: list[int] = []

    def add(self, record: WindowRecord) -> None:
        if_absent = {
            "computed_tokens": record["tokens"],
            "served_imbalance": record["imbalance"],
            "load_first_copies": [],
            "load_first_copy_seconds": 0.0,
        }
        fields: dict[str, Any] = {**if_absent, **record}
        sums = self._sums
        sums["windows"] += record["passes"] > 0
        for name in _PER_WINDOW:
            sums[name] += fields[name]
        for name in _PER_LAYER:
            sums[name] += sum(fields[name])
        for name in _RATIOS:
            sums[name] += record["tokens"] * sum(fields[name]) / len(fields[name])
        self._slow_ranks = list(record.get("slow_ranks", ()))
        if engine := fields.get("engine"):
            self._engine.update(engine | {"imbalance": record["tokens"] * engine["imbalance"]})
        if record["errors"]:
            sums["errors"] += len(record["errors"])
            self._last_error = record["errors"][-1]

    def as_dict(self) -> dict[str, Any]:
        """The sums. Imbalances are means, weighted by tokens."""
        sums = dict(self._sums)
        for name in _RATIOS:
            sums[name] = sums[name] / sums["tokens"] if sums["tokens"] else 1.0
        if self._engine:
            sums |= {f"engine_{name}": value for name, value in self._engine.items()}
            sums["engine_imbalance"] /= max(sums["tokens"], 1)
            theirs = sums["engine_seconds"] + sums["engine_copy_seconds"]
            ours = sums["placed_seconds"] + sums["modelled_copy_seconds"]
            sums["trial_saved_seconds"] = theirs - ours
        saved = sums["unmoved_seconds"] - sums["placed_seconds"]
        latest = {"slow_ranks": self._slow_ranks, "last_error": self._last_error}
        return sums | {"saved_seconds": saved} | latest
