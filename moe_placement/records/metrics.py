"""Prometheus metrics. prometheus_client is imported only when they are asked for."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any, get_args

from moe_placement.formats.run_log import WindowRecord
from moe_placement.records.status import State, Status

try:
    import prometheus_client
except ImportError:
    raise ImportError("metrics= needs prometheus_client: pip install prometheus-client") from None

# Each is a field of the run log's records; lists have a value per layer.
_COUNTERS = {
    "passes": "Forward passes counted.",
    "tokens": "Routed tokens, over all layers and top-k choices.",
    "bytes": "Bytes of expert weights copied.",
    "measured_copy_seconds": "Time spent copying experts.",
    "cross_node_bytes": "Bytes of tokens and outputs that crossed between nodes.",
    "errors": "Failures that serving outlived.",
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
_LAYER_GAUGES = {"imbalance": "The busiest rank's tokens over the mean, in the last window."}
# These are not fields.
_GAUGES = {"saved_seconds": "The baseline less the time as served, so far. Copies are apart."}
_RANK_GAUGES = {"rank_speed": "How fast the rank computes, where 1 is usual."}
_STATE_GAUGES = {"status": "1 for the state that the runtime is in now."}


class _Families:
    """A registry takes each metric once, so all models in a process share these."""

    def __init__(self, registry: Any) -> None:
        self.models: set[str] = set()
        self.before_scrape: dict[str, weakref.WeakMethod[Callable[[], None]]] = {}  # by model
        registry.register(self)  # first, since collectors are asked in order
        self.metrics: dict[str, Any] = {
            name: kind(name, text, labels, namespace="moe_placement", registry=registry)
            for kind, labels, table in (
                (prometheus_client.Counter, ["model"], _COUNTERS),
                (prometheus_client.Counter, ["model", "layer"], _LAYER_COUNTERS),
                (prometheus_client.Gauge, ["model"], _GAUGES),
                (prometheus_client.Gauge, ["model", "layer"], _LAYER_GAUGES),
                (prometheus_client.Gauge, ["model", "rank"], _RANK_GAUGES),
                (prometheus_client.Gauge, ["model", "state"], _STATE_GAUGES),
            )
            for name, text in table.items()
        }

    def collect(self) -> list[Any]:
        for reference in list(self.before_scrape.values()):
            if alive := reference():
                alive()
        return []


_families: weakref.WeakKeyDictionary[Any, _Families] = weakref.WeakKeyDictionary()


class Metrics:
    """One model's metrics in `registry`, or in the default one if that is True."""

    def __init__(self, registry: Any, model: str, layer_ids: list[int]) -> None:
        registry = prometheus_client.REGISTRY if registry is True else registry
        if registry not in _families:
            _families[registry] = _Families(registry)
        self._families, self._layer_ids = _families[registry], layer_ids
        names = (model if n == 1 else f"{model}-{n}" for n in itertools.count(1))
        self._model = next(name for name in names if name not in self._families.models)
        self._families.models.add(self._model)

    def add(self, record: WindowRecord) -> None:
        fields: dict[str, Any] = {**record, "errors": len(record["errors"])}
        nothing = [0.0] * len(self._layer_ids)  # for what only processes time
        metrics = self._families.metrics
        for name in _COUNTERS:
            metrics[name].labels(self._model).inc(fields.get(name, 0))
        saved = sum(record["unmoved_seconds"]) - sum(record["placed_seconds"])
        metrics["saved_seconds"].labels(self._model).inc(saved)  # a gauge, because it can fall
        for index, layer in enumerate(self._layer_ids):
            for name in _LAYER_COUNTERS:
                metrics[name].labels(self._model, layer).inc(fields.get(name, nothing)[index])
            for name in _LAYER_GAUGES:
                metrics[name].labels(self._model, layer).set(fields[name][index])
        speeds = fields["cost"].get("rank_speeds") or [1.0] * len(record["rank_tokens"])
        for rank, speed in enumerate(() if record.get("timing") == "modelled" else speeds):
            metrics["rank_speed"].labels(self._model, rank).set(speed)

    def show_status(self, method: Callable[[], Status]) -> None:
        """Ask `method` at each scrape, without keeping its object alive."""
        reference = weakref.WeakMethod(method)

        def state() -> State:
            alive = reference()
            return alive().state if alive else "finished"

        for name in get_args(State):
            gauge = self._families.metrics["status"].labels(self._model, name)
            gauge.set_function(lambda name=name: state() == name)

    def catch_up_with(self, method: Callable[[], None]) -> None:
        """Call `method` before each scrape, without keeping its object alive."""
        self._families.before_scrape[self._model] = weakref.WeakMethod(method)

    def close(self) -> None:
        self._families.before_scrape.pop(self._model, None)
        self._families.models.discard(self._model)


def check_registry(registry: Any) -> None:
    if registry is not True and not isinstance(registry, prometheus_client.CollectorRegistry):
        raise TypeError(f"metrics must be True or a CollectorRegistry, got {registry!r}")
