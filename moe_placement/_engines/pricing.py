"""What an engine's window costs on a map, under the engine's choice of replicas or the plugin's."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from moe_placement._checks import checked_loads
from moe_placement._engines.steps import Steps
from moe_placement.batch_mix import BatchMix
from moe_placement.controller import Controller
from moe_placement.cost import CostModel, seconds_of_batches, seconds_of_slots
from moe_placement.splitting import Split, SplitRule, Splitter, quotas_of


def split_in_an_engine(rule: SplitRule, tokens: float, choices: float, senders: int) -> Split:
    """For a batch that is one of `senders` like it.

    The plugin only narrows the engine's table of replicas, so an expert has one or else all.
    """
    split = rule.split_for(tokens, choices, senders, may_read=False)
    return Split.HOME_UNLESS_HOT if split is Split.WEIGHED else split


class EngineWindow(NamedTuple):
    """The stretch between two rebalances. Each token is counted once."""

    loads: np.ndarray  # [layers, experts]
    passes: int
    steps: Steps | None
    top_k: int  # 0 if unknown
    batch_prices: CostModel

    def with_choice(self, are_chosen: bool) -> EngineWindow:
        return self._replace(steps=self.steps and self.steps._replace(are_chosen=are_chosen))

    def seconds(self, slots: np.ndarray, cost: CostModel) -> np.ndarray:
        """The busiest rank's, [layers], on `slots` [layers, ranks, slots], which may repeat."""
        if self.steps is None:
            flat = slots.reshape(len(slots), -1)
            replicas = np.stack([np.bincount(row, minlength=self.loads.shape[1]) for row in flat])
            tokens = np.take_along_axis(self.loads / replicas, flat, 1).reshape(slots.shape)
            return seconds_of_slots(cost, tokens, self.passes).max(1)
        rule, counts = SplitRule.of("auto", self.batch_prices, slots), self.steps.counts
        splitters = [Splitter.of(slots, rule.slowness())] * len(counts)
        quotas = quotas_of(splitters, counts, self._splits(self.steps, rule), rule)
        return self.steps.weight * seconds_of_batches(cost, quotas).max(2).sum(0)

    def show_to(self, controller: Controller) -> None:
        """Have it plan for the next window. This one was served on its placement."""
        mix = self.mix(controller.placement.slots, controller.cost)
        controller.plan_after(checked_loads(self.loads, self.loads.shape), self.passes, mix)

    def mix(self, slots: np.ndarray, cost: CostModel) -> BatchMix | None:
        if self.steps is None:
            return None
        splits = self._splits(self.steps, SplitRule.of("auto", self.batch_prices, slots))
        mix = BatchMix.of(self.steps.counts, splits, cost) * self.steps.weight
        # A sample's counts of single experts are noisier than the window's, so use only its sum.
        share = mix.unsplit_loads.sum(1) / np.maximum(self.loads.sum(1), 1)
        unsplit = self.loads * np.minimum(share, 1)[:, None]
        return mix if self.steps.weight == 1 else dataclasses.replace(mix, unsplit_loads=unsplit)

    def _splits(self, steps: Steps, rule: SplitRule) -> np.ndarray:
        if not steps.are_chosen:
            return np.full(len(steps.counts), Split.EVEN)
        choices = steps.counts.sum(2).max(1)
        tokens = choices / self.top_k if self.top_k else steps.counts.max((1, 2))
        each = zip(tokens / steps.senders, choices / steps.senders, strict=True)
        return np.array([split_in_an_engine(rule, *sizes, steps.senders) for sizes in each])
