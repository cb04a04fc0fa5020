"""Metrics in a Prometheus registry. prometheus_client is imported only when they are asked for."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any, get_args

from moe_placement.records.metrics import FAMILIES, NAMESPACE, Labels
from moe_placement.records.status import State, Status

try:
    import prometheus_client
except ImportError:
    raise ImportError("metrics= needs prometheus_client: pip install prometheus-client") from None


class _Families:
    """A registry takes each metric once, so all models in a process share these."""

    def __init__(self, registry: Any) -> None:
        self.models: set[str] = set()
        self.before_scrape: dict[str, weakref.WeakMethod[Callable[[], None]]] = {}  # by model
        registry.register(self)  # first, since collectors are asked in order
        self.metrics: dict[str, Any] = {}
        for name, (text, labels, is_counter) in FAMILIES.items():
            kind = prometheus_client.Counter if is_counter else prometheus_client.Gauge
            self.metrics[name] = kind(name, text, ["model", *labels], NAMESPACE, registry=registry)

    def collect(self) -> list[Any]:
        for reference in list(self.before_scrape.values()):
            if alive := reference():
                alive()
        return []


_families: weakref.WeakKeyDictionary[Any, _Families] = weakref.WeakKeyDictionary()


class InRegistry:
    """One model's series in `registry`, or in the default one if that is True."""

    def __init__(self, registry: Any, model: str) -> None:
        registry = prometheus_client.REGISTRY if registry is True else registry
        if registry not in _families:
            _families[registry] = _Families(registry)
        self._families = _families[registry]
        names = (model if n == 1 else f"{model}-{n}" for n in itertools.count(1))
        self._model = next(name for name in names if name not in self._families.models)
        self._families.models.add(self._model)

    def add(self, name: str, labels: Labels, amount: float) -> None:
        self._families.metrics[name].labels(self._model, *labels).inc(amount)

    def set(self, name: str, labels: Labels, value: float) -> None:
        self._families.metrics[name].labels(self._model, *labels).set(value)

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
