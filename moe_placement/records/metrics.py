"""The Prometheus metrics, wherever they are kept: in a registry, or in an engine's files."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from moe_placement.formats.run_log import WindowRecord

NAMESPACE = "moe_placement"
Labels = tuple[str, ...]

# Each is a field of the run log's records; lists have a value per layer.
_COUNTERS = {
    "passes": "Forward passes counted.",
    "tokens": "Routed tokens, over all layers and top-k choices.",
    "bytes": "Bytes of expert weights copied.",
    "measured_copy_seconds": "Time spent copying experts.",
    "cross_node_bytes": "Bytes of tokens and outputs that crossed between nodes.",
}
_LAYER_COUNTERS = {
    "copies": "Experts copied.",
    "measured_seconds": "Measured expert time on the busiest rank.",
    "modelled_seconds": "Modelled expert time on the busiest rank.",
    "placed_seconds": "Modelled time of the experts and the exchange, as they were served.",
    "unmoved_seconds": "The same had nothing moved, which is the baseline of the saving.",
    "measured_exchange_seconds": "Measured time of dispatch and combine.",
    "modelled_exchange_seconds": "Modelled time of dispatch and combine.",
}


class Family(NamedTuple):
    text: str
    labels: Labels = ()  # after the model
    is_counter: bool = False


FAMILIES = {
    **{name: Family(text, (), True) for name, text in _COUNTERS.items()},
    **{name: Family(text, ("layer",), True) for name, text in _LAYER_COUNTERS.items()},
    "errors": Family("Failures that serving outlived, on this rank.", (), True),
    "saved_seconds": Family("The baseline less the time as served, so far. Copies are apart."),
    "imbalance": Family("The busiest rank's tokens over the mean, in the last window.", ("layer",)),
    "rank_speed": Family("How fast the rank computes, where 1 is usual.", ("rank",)),
    "status": Family("1 for the state that the runtime is in now.", ("state",)),
}


class Series(Protocol):
    """One model's values."""

    def add(self, name: str, labels: Labels, amount: float) -> None: ...

    def set(self, name: str, labels: Labels, value: float) -> None: ...

    def close(self) -> None: ...


class Metrics:
    """Counters exist from the start, or Prometheus would miss their first rise."""

    def __init__(self, series: Series, layer_ids: list[int]) -> None:
        self.series, self._layers = series, [(str(layer),) for layer in layer_ids]
        for name in (*_COUNTERS, "errors", "saved_seconds"):
            series.add(name, (), 0)
        for name in _LAYER_COUNTERS:
            for layer in self._layers:
                series.add(name, layer, 0)

    def add(self, record: WindowRecord) -> None:
        fields: dict[str, Any] = {**record}
        series, nothing = self.series, [0.0] * len(self._layers)  # for what only processes time
        for name in _COUNTERS:
            series.add(name, (), fields.get(name, 0))
        saved = sum(record["unmoved_seconds"]) - sum(record["placed_seconds"])
        series.add("saved_seconds", (), saved)  # a gauge, because it can fall
        for index, layer in enumerate(self._layers):
            for name in _LAYER_COUNTERS:
                series.add(name, layer, fields.get(name, nothing)[index])
            series.set("imbalance", layer, record["imbalance"][index])
        speeds = fields["cost"].get("rank_speeds") or [1.0] * len(record["rank_tokens"])
        for rank, speed in enumerate(() if record.get("timing") == "modelled" else speeds):
            series.set("rank_speed", (str(rank),), speed)

    def add_copies(self, copies: list[int], expert_bytes: int) -> None:
        """Each layer's, that belong to no window."""
        self.series.add("bytes", (), sum(copies) * expert_bytes)
        for layer, count in zip(self._layers, copies, strict=True):
            self.series.add("copies", layer, count)

    def count_error(self) -> None:
        self.series.add("errors", (), 1)
