"""Metrics for an engine's own /metrics, which another process serves.

They are written as prometheus_client's files for several processes. An engine that has a folder of
those gathers ours with its own. For one that has not, its first process makes a folder.
"""

from __future__ import annotations

import atexit
import os
import secrets
import shutil
import tempfile
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from moe_placement.records.metrics import Labels

_ENGINES_FOLDER, _OUR_FOLDER = "PROMETHEUS_MULTIPROC_DIR", "MOE_PLACEMENT_METRICS_FOLDER"


def serve_from_this_process() -> None:
    """Add the metrics of the processes that this one will start to its default registry."""
    if os.environ.get(_ENGINES_FOLDER) or os.environ.get(_OUR_FOLDER):
        return
    from prometheus_client import REGISTRY, multiprocess

    os.environ[_OUR_FOLDER] = made = tempfile.mkdtemp(prefix="moe_placement_metrics_")
    atexit.register(_remove, made, os.getpid())
    multiprocess.MultiProcessCollector(REGISTRY, made)


def _remove(made: str, maker: int) -> None:
    if os.getpid() == maker:  # and not a child that was forked
        shutil.rmtree(made, ignore_errors=True)


def folder() -> str | None:
    """None if nothing on this host would serve the metrics."""
    named = os.environ.get(_ENGINES_FOLDER) or os.environ.get(_OUR_FOLDER)
    return named if named and os.path.isdir(named) else None


class InFiles:
    """One model's series. Counters add up over processes, and a gauge has its latest value."""

    def __init__(self, folder: str, model: str) -> None:
        from prometheus_client.mmap_dict import MmapedDict

        self._model, self._lock, name = model, threading.Lock(), f"moe{secrets.token_hex(4)}"
        self._counters, self._gauges = (
            MmapedDict(os.path.join(folder, f"{kind}_{name}.db"))
            for kind in ("counter", "gauge_mostrecent")
        )

    def add(self, name: str, labels: Labels, amount: float) -> None:
        self._write(name, labels, amount, adds=True)

    def set(self, name: str, labels: Labels, value: float) -> None:
        self._write(name, labels, value, adds=False)

    def close(self) -> None:
        """They go on through a resize, which closes the other records."""

    def _write(self, name: str, labels: Labels, value: float, adds: bool) -> None:
        from prometheus_client.mmap_dict import mmap_key

        from moe_placement.records.metrics import FAMILIES, NAMESPACE

        family, full = FAMILIES[name], f"{NAMESPACE}_{name}"
        sample = full + "_total" * family.is_counter
        key = mmap_key(full, sample, ["model", *family.labels], [self._model, *labels], family.text)
        file = self._counters if family.is_counter else self._gauges
        with self._lock:
            before = file.read_value(key)[0] if adds else 0.0
            file.write_value(key, before + value, time.time())
