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
    weight: float = 1.0  # the passes that each of those stands for

    @classmethod
    def each(cls, counts: np.ndarray, splits: np.ndarray) -> Passes:
        return cls(counts.sum(0), len(counts), counts, splits)

    def traffic(self, cost: CostModel) -> Traffic:
        if self.sample is None:
            mix = BatchMix.of_total(self.loads, self.number, cost)
        else:
            mix = BatchMix.of(self.sample, self.splits, cost) * self.weight
        return Traffic(self.loads.astype(np.float64), self.number, mix)

    def price(self, routes: Routes, model: TimeModel) -> Price:
        """Of all together."""
        if self.sample is None:
            return _price(
                model.expected_work(
                    even_shares(routes.slots, self.loads), routes.slots, self.number
                ),
                model,
            )
        each = price_each([routes] * len(self.sample), self.sample, self.splits, model)
        return Price(*(self.weight * figure.sum(0) for figure in each))

    @property
    def sampled_loads(self) -> np.ndarray:
        return self.loads if self.sample is None else self.sample.sum(0)


def price_each(
    routes: Sequence[Routes], counts: np.ndarray, splits: np.ndarray, model: TimeModel
) -> Price:
    """Of single passes, given as to `flows_of`."""
    slots = np.array([each.slots for each in routes])
    price = _price(model.work(flows_of(routes, counts, splits, model), slots), model)
    price.seconds[splits == Split.BEST, :, EXPERTS] += model.cost.seconds_to_choose
    return price


def _price(work: np.ndarray, model: TimeModel) -> Price:
    return Price(model.seconds(work), work[..., TOKENS].max(-1))
