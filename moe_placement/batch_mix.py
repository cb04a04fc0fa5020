"""What a window's total hides: how its tokens came in batches, and which experts each one woke."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.splitting import Split

# Batches are of two kinds. One that wakes at least this share of the experts is dense: each rank
# then needs its equal part of them. In a sparse one, the parts that matter differ every time.
_DENSE = 0.75
KINDS = 2
# How replicas shared a batch: all of them woke, one was chosen for it, or the one at home served.
ALL_WAKE, CHOSEN, AT_HOME = range(3)
_SHARING = {Split.EVEN: ALL_WAKE, Split.HOME: AT_HOME, Split.HOME_UNLESS_HOT: AT_HOME}


@dataclass(frozen=True)
class BatchMix:
    """Sums over passes, so mixes add. The first three hold those in which reading weights matters.

    Attributes:
        passes: of each kind, [layers, KINDS].
        active: how many of those woke each expert, [layers, KINDS, experts].
        sharing: the passes by how replicas shared them, [layers, 3].
        unsplit_loads: the tokens of passes that used one replica of each expert, [layers, experts].
        unsplit_passes: the number of those, [layers].
        levelled_tokens: the sum of the tokens of passes that were levelled, [layers].
    """

    passes: np.ndarray
    active: np.ndarray
    sharing: np.ndarray
    unsplit_loads: np.ndarray
    unsplit_passes: np.ndarray
    levelled_tokens: np.ndarray

    @classmethod
    def empty(cls, layers: int, experts: int) -> BatchMix:
        shapes = (KINDS,), (KINDS, experts), (3,), (experts,), (), ()
        return cls(*(np.zeros((layers, *shape)) for shape in shapes))

    @classmethod
    def of(cls, loads: np.ndarray, splits: np.ndarray, cost: CostModel) -> BatchMix:
        """`loads` [passes, layers, experts] were served with `splits` [passes]."""
        is_active = loads > 0
        active = is_active.sum(2)
        is_unsplit = np.isin(splits, (Split.ONE_EACH, Split.HOME))
        reads_long = 2 * active * cost.seconds_per_replica > loads.sum(2) * cost.seconds_per_token
        matters = (reads_long | is_unsplit[:, None]) & (active > 0)
        is_dense = active >= _DENSE * loads.shape[2]
        of_kind = np.stack([matters & ~is_dense, matters & is_dense], 1).T.astype(np.float32)
        sharing = np.eye(3)[[_SHARING.get(split, CHOSEN) for split in splits.tolist()]]
        return cls(
            of_kind.sum(2, dtype=np.float64),
            (of_kind @ is_active.swapaxes(0, 1).astype(np.float32)).astype(np.float64),
            matters.T @ sharing,
            loads[is_unsplit].sum(0, dtype=np.float64),
            (active[is_unsplit] > 0).sum(0, dtype=np.float64),
            loads[splits == Split.LEVELLED].sum((0, 2), dtype=np.float64),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __add__(self, other: BatchMix) -> BatchMix:
        return BatchMix(**{name: x + getattr(other, name) for name, x in self.arrays().items()})

    def __mul__(self, factor: float) -> BatchMix:
        """As if each pass had come `factor` times."""
        return BatchMix(**{name: x * factor for name, x in self.arrays().items()})
