"""What a window's total hides: how its tokens came in batches, and which experts each one used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.routing.rule import ONE_REPLICA, Split
from moe_placement.timing.model import active_passes

# The kinds of batch. In a large one, reading weights takes little of the time. Of the others, a
# dense one uses most experts, so each rank needs its equal part of them. In a sparse one, the
# experts that matter differ every time.
SPARSE, DENSE, LARGE = range(KINDS := 3)
_DENSE_SHARE = 0.75


@dataclass(frozen=True)
class BatchMix:
    """Sums over passes, so mixes add.

    Attributes:
        passes: of each kind and split, [layers, KINDS, splits].
        tokens: that those passes routed, of the same shape.
        active: how many passes of each kind used each expert, [layers, KINDS, experts].
    """

    passes: np.ndarray
    tokens: np.ndarray
    active: np.ndarray

    @classmethod
    def empty(cls, layers: int, experts: int) -> BatchMix:
        return cls(*(np.zeros((layers, KINDS, last)) for last in (len(Split), len(Split), experts)))

    @classmethod
    def of(
        cls,
        counts: np.ndarray,
        splits: np.ndarray,
        cost: CostModel,
        weight: float | np.ndarray = 1.0,
    ) -> BatchMix:
        """`counts` [passes, layers, experts] had these `splits`, and each stands for `weight`."""
        return cls._of(counts.sum(2), (counts > 0).astype(np.float32), splits, cost, weight)

    @classmethod
    def of_total(cls, loads: np.ndarray, passes: int, cost: CostModel) -> BatchMix:
        """`loads` [layers, experts] came at random over `passes`, and were split evenly."""
        chances = active_passes(loads, passes)[None] / passes
        return cls._of(loads.sum(1)[None] / passes, chances, np.array([Split.EVEN]), cost, passes)

    @classmethod
    def _of(
        cls,
        tokens: np.ndarray,
        is_active: np.ndarray,
        splits: np.ndarray,
        cost: CostModel,
        weight: float | np.ndarray,
    ) -> BatchMix:
        """`tokens` is [passes, layers], and `is_active` [passes, layers, experts]."""
        active = is_active.sum(2)
        is_small = 2 * active * cost.seconds_per_replica > tokens * cost.seconds_per_token
        is_small |= np.isin(splits, ONE_REPLICA)[:, None]
        kinds = np.where(active >= _DENSE_SHARE * is_active.shape[2], DENSE, SPARSE)
        is_of_kind = np.eye(KINDS)[np.where(is_small, kinds, LARGE)] * (tokens > 0)[..., None]
        by_kind, by_split = is_of_kind.transpose(1, 2, 0) * weight, np.eye(len(Split))[splits]
        return cls(
            by_kind @ by_split,
            by_kind * tokens.T[:, None] @ by_split,
            (by_kind.astype(is_active.dtype) @ is_active.swapaxes(0, 1)).astype(np.float64),
        )

    def __add__(self, other: BatchMix) -> BatchMix:
        return BatchMix(**{name: x + getattr(other, name) for name, x in vars(self).items()})

    def __mul__(self, factor: float) -> BatchMix:
        """As if each pass had come `factor` times."""
        return BatchMix(**{name: x * factor for name, x in vars(self).items()})


def share_of(tokens: np.ndarray, splits: list[Split]) -> np.ndarray:
    """Of `tokens` [layers, KINDS, splits], those that had one of these `splits`, [layers]."""
    return tokens[..., splits].sum((1, 2)) / np.maximum(tokens.sum((1, 2)), 1e-300)


@dataclass(frozen=True)
class Traffic:
    """Some passes, as a policy wants to hear of them."""

    loads: np.ndarray  # [layers, experts]
    passes: int
    mix: BatchMix

    @classmethod
    def empty(cls, layers: int, experts: int) -> Traffic:
        return cls(np.zeros((layers, experts)), 0, BatchMix.empty(layers, experts))

    def __add__(self, other: Traffic) -> Traffic:
        return Traffic(self.loads + other.loads, self.passes + other.passes, self.mix + other.mix)
