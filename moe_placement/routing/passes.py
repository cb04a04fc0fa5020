"""The passes of a window: what they took on some placement, and what a policy learns from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.placement import even_shares
from moe_placement.routing.batch_mix import BatchMix, Traffic
from moe_placement.routing.routes import Routes, flows_of
from moe_placement.routing.rule import Split
from moe_placement.timing.model import EXPERTS, TOKENS, TimeModel


class Price(NamedTuple):
    seconds: np.ndarray  # [..., layers, phases]
    peak_tokens: np.ndarray  # [..., layers]: the busiest rank's


class Passes(NamedTuple):
    """If only their total is known, its tokens are taken to come at random and be split evenly."""

    loads: np.ndarray  # [layers, experts]
    number: int
    sample: np.ndarray | None = None  # of single passes, which stand for all: [n, layers, experts]
    splits: np.ndarray = np.zeros(0, np.int64)  # of those, [n]
    weight: float | np.ndarray = 1.0  # the passes that each of those stands for

    @classmethod
    def each(cls, counts: np.ndarray, splits: np.ndarray) -> Passes:
        return cls(counts.sum(0), len(counts), counts, splits)

    def traffic(self, cost: CostModel) -> Traffic:
        if self.sample is None:
            mix = BatchMix.of_total(self.loads, self.number, cost)
        else:
            mix = BatchMix.of(self.sample, self.splits, cost, self.weight)
        return Traffic(self.loads.astype(np.float64), self.number, mix)

    def price(self, routes: Routes, model: TimeModel) -> Price:
        """Of all together."""
        work = self.work(routes, model)
        weights = np.broadcast_to(self.weight, len(work))
        figures = self.seconds(work, model), work[..., TOKENS].max(-1)
        return Price(*(np.tensordot(weights, each, 1) for each in figures))

    def work(self, routes: Routes, model: TimeModel, are_level: bool = False) -> np.ndarray:
        """[passes, layers, ranks, columns]: of the sample, or else of all passes as one."""
        if self.sample is not None:
            return _work([routes] * len(self.sample), self.sample, self.splits, model, are_level)
        shares = even_shares(routes.slots, self.loads)
        return model.expected_work(shares, routes.slots, self.number, are_level)[None]

    def seconds(self, work: np.ndarray, model: TimeModel) -> np.ndarray:
        """[passes, layers, phases], for their `work`."""
        return _seconds(work, self.splits, model)

    @property
    def sampled_loads(self) -> np.ndarray:
        return self.loads if self.sample is None else self.sample.sum(0)


def seconds_of_each(
    routes: Sequence[Routes], counts: np.ndarray, splits: np.ndarray, model: TimeModel
) -> np.ndarray:
    """[passes, layers, phases], of single passes that are given as to `flows_of`."""
    return _seconds(_work(routes, counts, splits, model), splits, model)


def _work(
    routes: Sequence[Routes],
    counts: np.ndarray,
    splits: np.ndarray,
    model: TimeModel,
    are_level: bool = False,
) -> np.ndarray:
    slots = np.array([each.slots for each in routes])
    return model.work(flows_of(routes, counts, splits, model), slots, are_level)


def _seconds(work: np.ndarray, splits: np.ndarray, model: TimeModel) -> np.ndarray:
    seconds = model.seconds(work)
    seconds[np.flatnonzero(splits == Split.BEST), :, EXPERTS] += model.cost.seconds_to_choose
    return seconds
