"""A run's totals, the same whether taken live or from its log."""

from __future__ import annotations

from collections import Counter
from typing import Any

from moe_placement.formats.run_log import RunInfo, WindowRecord

_PER_WINDOW = (
    "passes",
    "tokens",
    "bytes",
    "measured_copy_seconds",
    "modelled_copy_seconds",
    "computed_tokens",
    "load_first_copy_seconds",
    "cross_node_bytes",
)
_PER_LAYER = (
    "copies",
    "load_first_copies",
    "measured_seconds",
    "modelled_seconds",
    "measured_exchange_seconds",
    "modelled_exchange_seconds",
    "placed_seconds",
    "unmoved_seconds",
    "paper_latency",
    "paper_reconfiguration",
)
_RATIOS = ("imbalance", "unmoved_imbalance", "served_imbalance")
# Redundant experts that save less than this share of the time are not worth their memory.
_WORTHWHILE = 0.01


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
            "measured_exchange_seconds": [],
            "modelled_exchange_seconds": [],
            "cross_node_bytes": 0,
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
            theirs = _all_of(sums)
            ours = sums["placed_seconds"] + sums["modelled_copy_seconds"]
            sums["trial_saved_seconds"] = theirs - ours
        saved = sums["unmoved_seconds"] - sums["placed_seconds"]
        latest = {"slow_ranks": self._slow_ranks, "last_error": self._last_error}
        return sums | {"saved_seconds": saved} | latest


def trial_advice(totals: dict[str, Any], run: RunInfo) -> str:
    """What other settings would gain, ending in a space; or nothing, if that is not known."""
    if not (theirs := totals.get("engine_compared_seconds")):
        return ""
    choosing, bare = totals["engine_choosing_seconds"], totals["engine_bare_seconds"]
    advice = (
        f"With MOE_PLACEMENT_CHOOSE_REPLICAS=1 it would have taken {choosing / theirs:.3f} of the "
        f"engine's time, and with no redundant experts {bare / theirs:.3f}. "
    )
    if len(run["slots"][0]) * len(run["slots"][0][0]) == run["experts"]:
        return "There are no redundant experts, and so no replicas to choose between. "
    ours = (totals["placed_seconds"] + totals["modelled_copy_seconds"]) / _all_of(totals) * theirs
    size = run.get("redundant_bytes")
    memory = f"their {size / 1e9:.3g} GB on each rank" if size else "their memory"
    if (saving := 1 - min(choosing, ours) / bare) < _WORTHWHILE:
        return advice + f"On this traffic the redundant experts are not worth {memory}. "
    setting = ", with that setting" if choosing < ours else ""
    return advice + f"The redundant experts save {saving:.1%} for {memory}{setting}. "


def _all_of(totals: dict[str, Any]) -> float:
    return float(totals["engine_seconds"] + totals["engine_copy_seconds"])
