"""Playing a recorded trace through the controller, with no model and no device."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from moe_placement.allocation import Certificate
from moe_placement.allocation.program import Program
from moe_placement.controller import Controller
from moe_placement.cost import CostModel, paper_workload
from moe_placement.offline.batches import Batches
from moe_placement.placement import Placement
from moe_placement.planning.loop import Loop
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import SplitRule


@dataclass(frozen=True)
class Replay:
    """One policy's run, by the cost model. Arrays have an entry per window, summed over layers."""

    latency_seconds: np.ndarray  # on each layer's busiest rank
    copy_seconds: np.ndarray
    copies: np.ndarray
    peak_tokens: np.ndarray  # on each layer's busiest rank
    mean_tokens: np.ndarray

    def scaled(self, factor: float) -> Replay:
        """Had there been so many times as many layers."""
        return Replay(*(factor * series for series in vars(self).values()))

    def totals(self) -> dict[str, float]:
        latency, copying = float(self.latency_seconds.sum()), float(self.copy_seconds.sum())
        return {
            "latency_seconds": latency,
            "copies": round(self.copies.sum()),
            "copy_seconds": copying,
            "total_seconds": latency + copying,
            "imbalance": float(self.peak_tokens.sum() / self.mean_tokens.sum()),
        }


def replay(
    traffic: np.ndarray | Batches,
    controller: Controller,
    split: str = "auto",
    *,
    load_first: bool = False,
    on_window: Callable[[], object] = lambda: None,
) -> Replay:
    """Serve `traffic`: batches, or counts [windows, layers, experts] of one pass each.

    A window is served before the controller sees it, as in real serving. With `load_first` the
    controller sees it first, as in the paper.
    """
    loop, rows = Loop(controller, split), []
    for passes in windows_of(traffic, loop.rule):
        if load_first:
            controller.step(passes.loads)
        price, copies, copying = loop.serve(passes) if load_first else loop.close_window(passes)
        mean = passes.loads.sum() / controller.placement.num_ranks
        rows.append((price.seconds.sum(), copying, copies.sum(), price.peak_tokens.sum(), mean))
        on_window()
    return Replay(*map(np.array, zip(*rows, strict=True)))


def windows_of(traffic: np.ndarray | Batches, rule: SplitRule) -> Iterator[Passes]:
    if isinstance(traffic, Batches):
        return traffic.passes(rule)
    return (Passes(loads, 1) for loads in traffic)


def offline_bound(
    loads: np.ndarray, start: Placement, layer: int, cost: CostModel, time_limit: float
) -> float:
    """Seconds that no policy can beat in `layer`, even knowing all of `loads` in advance.

    It needs one slot per rank, which is the paper's model.
    """
    workloads = paper_workload(loads[:, layer], cost)
    x0 = start.replica_counts()[layer] - 1
    bound = Program(workloads, int(x0.sum()), x0).relax(1e-3, time_limit).lower_bound
    certificate = Certificate(x0)  # weaker, but always finishes
    for workload in workloads:
        certificate.step(workload)
    return max(bound, certificate.lower_bound) * cost.seconds_per_copy / 2


def merge_steps(loads: np.ndarray, steps: int) -> np.ndarray:
    """Sum each run of `steps` steps of `loads` into one window. The last may be shorter."""
    return loads if steps == 1 else np.add.reduceat(loads, np.arange(0, len(loads), steps))


def example_trace(seed: int = 0) -> np.ndarray:
    """Synthetic counts [160, 4, 64]: four topics in turn, each with its own hot experts."""
    rng = np.random.default_rng(seed)
    topics = rng.lognormal(sigma=1.0, size=(4, 4, 64))
    popularity = topics.repeat(40, axis=0) * rng.lognormal(sigma=0.15, size=(160, 4, 64))
    return rng.multinomial(8192, popularity / popularity.sum(2, keepdims=True))
