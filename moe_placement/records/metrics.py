"""Prometheus metrics. prometheus_client is imported only when they are asked for."""

from __future__ import annotations

import itertools
import weakref
from typing import Any

from moe_placement.formats.run_log import WindowRecord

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
    "errors": "Failures that serving outlived.",
}
_LAYER_COUNTERS = {
    "copies": "Experts copied.",
    "measured_seconds": "Measured expert time on the busiest rank.",
    "modelled_seconds": "Modelled expert time on the busiest rank.",
}
_LAYER_GAUGES = {"imbalance": "The busiest rank's tokens over the mean, in the last window."}


class _Families:
    """A registry takes each metric once, so all models in a process share these."""

    def __init__(self, registry: Any) -> None:
        self.models: set[str] = set()
        self.metrics: dict[str, Any] = {
            name: kind(name, text, labels, namespace="moe_placement", registry=registry)
            for kind, labels, table in (
                (prometheus_client.Counter, ["model"], _COUNTERS),
                (prometheus_client.Counter, ["model", "layer"], _LAYER_COUNTERS),
                (prometheus_client.Gauge, ["model", "layer"], _LAYER_GAUGES),
            )
            for name, text in table.items()
        }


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
        metrics = self._families.metrics
        for name in _COUNTERS:
            metrics[name].labels(self._model).inc(fields[name])
        for index, layer in enumerate(self._layer_ids):
            for name in _LAYER_COUNTERS:
                metrics[name].labels(self._model, layer).inc(fields[name][index])
            for name in _LAYER_GAUGES:
                metrics[name].labels(self._model, layer).set(fields[name][index])

    def close(self) -> None:
        self._families.models.discard(self._model)


def check_registry(registry: Any) -> None:
    if registry is not True and not isinstance(registry, prometheus_client.CollectorRegistry):
        raise TypeError(f"metrics must be True or a CollectorRegistry, got {registry!r}")
