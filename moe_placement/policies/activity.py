"""How often each expert is active, in the batches whose time goes on reading weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.batch_mix import ALL_WAKE, AT_HOME, KINDS, BatchMix
from moe_placement.cost import CostModel
from moe_placement.policies.move_deltas import BY_CHOICE, BY_HOME, EVENLY, NO_TERM, Term
from moe_placement.policies.peak import Real
from moe_placement.policies.state import ArrayState

# The mix of batch sizes is averaged over about this many windows, and activity over at most these.
_MIX_WINDOWS, _MOST_WINDOWS = 16, 64
# A kind of batch with less than this share of a layer's time is not planned for.
LEAST_WEIGHT = 0.02
# The busiest rank of a batch can hand its replicated experts to others, if those are idle then. So
# such an expert weighs less, by at most this share, and by half of that when a rank's active slots
# vary by this many.
_MOST_RELIEF, _HALF_RELIEF = 0.95, 0.3
_TINY = 1e-6


class Shares(NamedTuple):
    """Where a usual window's time goes. Seconds are a rank's mean."""

    seconds: np.ndarray  # [layers]
    of_tokens: np.ndarray  # [layers]: the share that splitting tokens could level
    of_reading: np.ndarray  # [layers, KINDS]


class Activity(ArrayState):
    """Averages over windows. With no such batches it says nothing, and only tokens count."""

    def __init__(self, layers: int, experts: int) -> None:
        self.active = np.zeros((layers, KINDS, experts))  # passes that woke each expert
        self.evidence = np.zeros((layers, KINDS))  # the passes that those are out of
        self.passes = np.zeros((layers, KINDS))  # in a usual window
        self.sharing = np.zeros((layers, 3))
        self.unsplit_share = np.zeros(layers)  # of the tokens
        self.levelled_share = np.zeros(layers)

    def observe(
        self, mix: BatchMix, loads: np.ndarray, windows: np.ndarray, uptake: np.ndarray
    ) -> None:
        """Take a window with `loads` [layers, experts], which is each layer's `windows`-th.

        `uptake` [layers] is how far the forecast of tokens went towards it: after a shift, far.
        """
        tokens = loads.sum(1)
        rate = (tokens > 0) / np.clip(windows, 1, _MIX_WINDOWS)
        self.passes += rate[:, None] * (mix.passes - self.passes)
        self.sharing += rate[:, None] * (mix.sharing - self.sharing)
        unsplit = np.minimum(mix.unsplit_loads.sum(1) / np.maximum(tokens, _TINY), 1)
        self.unsplit_share += rate * (unsplit - self.unsplit_share)
        levelled = np.minimum(mix.levelled_tokens / np.maximum(tokens, _TINY), 1)
        self.levelled_share += rate * (levelled - self.levelled_share)
        # The past may weigh as much against this window as it does in that forecast.
        trusted = mix.passes * (1 / np.clip(uptake, 1 / _MOST_WINDOWS, 1) - 1)[:, None]
        kept = np.where(mix.passes > 0, np.minimum(trusted / np.maximum(self.evidence, 1), 1), 1)
        self.active = kept[..., None] * self.active + mix.active
        self.evidence = kept * self.evidence + mix.passes

    def shares(self, volume: np.ndarray, ranks: int, cost: CostModel) -> Shares:
        """`volume` [layers] is the tokens in a usual window."""
        hidden = cost.overlap * self.unsplit_share  # behind the reading
        tokens = cost.seconds_per_token * volume * np.maximum(1 - hidden, _TINY)
        slots = self.active.sum(2) / np.maximum(self.evidence, _TINY)
        reading = cost.seconds_per_replica * self.passes * slots
        total = tokens + reading.sum(1)
        return Shares(total / ranks, tokens / total, reading / total[:, None])

    def seconds_by_expert(self, layer: int, tokens: np.ndarray, cost: CostModel) -> np.ndarray:
        """What each adds to its ranks in a usual window, in which it gets `tokens` [experts]."""
        hidden = cost.overlap * self.unsplit_share[layer]
        reads = self.passes[layer] / np.maximum(self.evidence[layer], _TINY) @ self.active[layer]
        return cost.seconds_per_token * (1 - hidden) * tokens + cost.seconds_per_replica * reads

    def is_levelled(self, layer: int) -> bool:
        """Whether most of the tokens that are split over replicas are levelled."""
        return bool(2 * self.levelled_share[layer] > max(1 - self.unsplit_share[layer], _TINY))

    def terms(self, layer: int, ranks: int, weights: np.ndarray) -> list[Term]:
        """For each kind of batch, the slots that it wakes, in units of a rank's mean."""
        return [
            self._term(layer, kind, ranks, float(weight)) if weight >= LEAST_WEIGHT else NO_TERM
            for kind, weight in enumerate(weights)
        ]

    def _term(self, layer: int, kind: int, ranks: int, weight: float) -> Term:
        chance = np.minimum(self.active[layer, kind] / self.evidence[layer, kind], 1)
        unit, variance = float(chance.sum()) / ranks, chance * (1 - chance)
        moments = np.stack([chance / unit, variance / unit**2]).astype(Real)
        sharing = self.sharing[layer].argmax()
        if sharing == ALL_WAKE:  # a replica wakes if it gets any of the expert's tokens
            moments[0] = _TINY * -np.log1p(-np.minimum(chance, 0.9999))
            return Term(moments, weight, 0.0, EVENLY, 1 / unit, 1 / _TINY, 0.0)
        if sharing == AT_HOME:
            return Term(moments, weight, 0.0, BY_HOME, 0.0, 1.0, 0.0)
        deviation = float(np.sqrt(variance.sum() / ranks))
        relief = _MOST_RELIEF * deviation / (deviation + _HALF_RELIEF)
        return Term(moments, weight, 0.0, BY_CHOICE, 0.0, 1.0, relief)
