"""Playing a recorded trace through the controller, with no model and no device."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from moe_placement.allocation import Certificate
from moe_placement.allocation.program import Program
from moe_placement.batch_mix import BatchMix
from moe_placement.batches import Batches
from moe_placement.controller import Controller
from moe_placement.cost import CostModel, paper_workload, seconds_of_batches
from moe_placement.placement import Placement
from moe_placement.policies import Window
from moe_placement.policies.periodic import Periodic
from moe_placement.splitting import SplitRule, Splitter, quotas_of


@dataclass(frozen=True)
class Replay:
    """One policy's run, by the cost model. Arrays have an entry per window, summed over layers."""

    latency_seconds: np.ndarray  # on each layer's busiest rank
    copy_seconds: np.ndarray
    copies: np.ndarray
    peak_tokens: np.ndarray  # on each layer's busiest rank
    mean_tokens: np.ndarray

    def totals(self) -> dict[str, float]:
        latency, copying = float(self.latency_seconds.sum()), float(self.copy_seconds.sum())
        return {
            "latency_seconds": latency,
            "copies": int(self.copies.sum()),
            "copy_seconds": copying,
            "total_seconds": latency + copying,
            "imbalance": float(self.peak_tokens.sum() / self.mean_tokens.sum()),
        }


class OnATimer:
    """`periodic` once in `interval` windows, on the loads of all of them."""

    def __init__(self, interval: int) -> None:
        self._interval, self._periodic, self._windows = interval, Periodic(), 0
        self._loads = np.zeros(())

    def plan(self, window: Window) -> Placement:
        self._loads, self._windows = self._loads + window.loads, self._windows + 1
        if self._windows % self._interval:
            return window.placement
        loads, self._loads = self._loads, np.zeros(())
        return self._periodic.plan(dataclasses.replace(window, loads=loads))


def replay(
    loads: np.ndarray,
    controller: Controller,
    *,
    load_first: bool = False,
    on_window: Callable[[], object] = lambda: None,
) -> Replay:
    """Serve `loads` [windows, layers, experts].

    A window is served before the controller sees it, as in real serving. With `load_first` the
    controller sees it first, as in the paper.
    """
    cost, placement = controller.cost, controller.placement
    latency, peak, copies = np.zeros(len(loads)), np.zeros(len(loads)), np.zeros(len(loads), int)
    copying = np.zeros(len(loads))
    for index, window in enumerate(loads):
        if load_first or index > 0:
            previous, placement = placement, controller.step(loads[index - (not load_first)])
            copies[index] = placement.copies_from(previous).sum()
            copying[index] = controller.seconds_to_move(previous.slots)
        latency[index] = cost.rank_seconds(placement, window).max(1).sum()
        peak[index] = placement.rank_loads(window).max(1).sum()
        on_window()
    mean = loads.sum((1, 2)) / placement.num_ranks
    return Replay(latency, copying, copies, peak, mean)


def splits_of(batches: Batches, rule: SplitRule) -> np.ndarray:
    """How each pass of a window is split, by ranks that share it."""
    sizes = batches.window_sizes.tolist()
    return np.array([rule.split_for(size, size * batches.top_k) for size in sizes])


def replay_batches(
    batches: Batches,
    controller: Controller,
    split: str = "auto",
    on_window: Callable[[], object] = lambda: None,
) -> Replay:
    """Serve each pass as the runtime would, and let the controller see each window afterwards."""
    cost, placement = controller.cost, controller.placement
    rule = SplitRule.of(split, cost, placement.slots)
    splits, splitter = splits_of(batches, rule), Splitter.of(placement.slots, rule.slowness())
    previous, rows = placement, []
    for index, loads in enumerate(batches):
        splitter = splitter.updated(placement.slots, rule.slowness())
        quotas = quotas_of([splitter] * len(loads), loads, splits, rule)
        latency, peak = seconds_of_batches(cost, quotas).max(2).sum(), quotas.sum(3).max(2).sum()
        copying = controller.seconds_to_move(previous.slots)
        copies = placement.copies_from(previous).sum()
        rows.append((latency, copying, copies, peak, loads.sum() / rule.ranks))
        if index + 1 < len(batches):
            previous, mix = placement, BatchMix.of(loads, splits, cost)
            placement = controller.plan_after(loads.sum(0), len(loads), mix)
        on_window()
    return Replay(*map(np.array, zip(*rows, strict=True)))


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
