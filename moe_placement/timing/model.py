"""The one model of time. The log, replays, the fit, the search and the split all ask it.

A layer is a row of *phases*, which add. A phase ends when its slowest rank does. A rank's time in
it is the largest of a few *price lists*, each of which puts a price on the columns of its *work*:

    work of a rank     1 call    8 active slots    600 tokens
    one price list     20 µs     0                 0.1 µs each     =  80 µs
    another            20 µs     11 µs each        0               = 108 µs   <- its time

A new term is a column, its prices in `_price_lists`, and its amount in the methods that give work.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from moe_placement.cost import CostModel

CALLS, READS, TOKENS = range(COLUMNS := 3)
(EXPERTS,) = range(PHASES := 1)


@functools.lru_cache(maxsize=64)
def _price_lists(cost: CostModel) -> np.ndarray:
    call, read, token = cost.seconds_per_call, cost.seconds_per_replica, cost.seconds_per_token
    unhidden = 1 - cost.overlap  # of the shorter of reading and computing
    computing = {CALLS: call, TOKENS: token, READS: unhidden * read}
    reading = {CALLS: call, READS: read, TOKENS: unhidden * token}
    phases = [[computing, reading]]
    prices = np.zeros((PHASES, max(map(len, phases)), COLUMNS))
    for phase, lists in enumerate(phases):
        for index, each in enumerate(lists):
            prices[phase, index, list(each)] = list(each.values())
    return prices


def work_of(tokens: ArrayLike, reads: ArrayLike, calls: ArrayLike | None = None) -> np.ndarray:
    """[..., columns], from the amounts [...]. By default, whatever has a token is one call."""
    tokens = np.asarray(tokens)
    work = np.zeros((*tokens.shape, COLUMNS))
    work[..., TOKENS], work[..., READS] = tokens, reads
    work[..., CALLS] = tokens > 0 if calls is None else calls
    return work


class TimeModel(NamedTuple):
    """`cost`, on `ranks` of which equal runs form `nodes`."""

    cost: CostModel
    ranks: int
    nodes: int = 1

    @classmethod
    def of(cls, cost: CostModel, ranks: int, ranks_per_node: int | None) -> TimeModel:
        return cls(cost, ranks, ranks // (ranks_per_node or ranks))

    @property
    def prices(self) -> np.ndarray:
        """Seconds for a unit of work, [phases, lists, columns]."""
        return _price_lists(self.cost)

    @property
    def speeds(self) -> np.ndarray:
        """[phases, ranks]. A slow rank is slow at computing."""
        speeds = np.ones((PHASES, self.ranks))
        speeds[EXPERTS] = self.cost.speeds(self.ranks)
        return speeds

    def work(self, slot_counts: np.ndarray) -> np.ndarray:
        """[..., ranks, columns], in single passes with `slot_counts` [..., ranks, slots]."""
        return work_of(slot_counts.sum(-1), np.count_nonzero(slot_counts, axis=-1))

    def expected_work(self, slot_counts: np.ndarray, passes: int) -> np.ndarray:
        """The same, summed over `passes` among which those tokens arrive at random."""
        tokens = slot_counts.sum(-1)
        reads, calls = active_passes(slot_counts, passes).sum(-1), active_passes(tokens, passes)
        return work_of(tokens, reads, calls)

    def level_work(self, tokens: np.ndarray, reads: np.ndarray) -> np.ndarray:
        """[..., columns] of each rank, were all ranks' `tokens` and `reads` [...] level."""
        return work_of(tokens / self.ranks, reads / self.ranks, calls=0)

    def rank_seconds(self, work: np.ndarray) -> np.ndarray:
        """[..., ranks, phases], for `work` [..., ranks, columns]."""
        return self.usual_seconds(work) / self.speeds.T

    def usual_seconds(self, work: np.ndarray) -> np.ndarray:
        """[..., phases], for `work` [..., columns] on a rank of usual speed."""
        by_list = (work @ each.T for each in self.prices.swapaxes(0, 1))
        return functools.reduce(np.maximum, by_list)

    def seconds(self, work: np.ndarray) -> np.ndarray:
        """[..., phases] of the layer, for `work` [..., ranks, columns]."""
        return self.rank_seconds(work).max(-2)


def expert_seconds(cost: CostModel, slot_counts: np.ndarray) -> np.ndarray:
    """Each rank's [..., ranks], in single passes with `slot_counts` [..., ranks, slots]."""
    model = TimeModel(cost, slot_counts.shape[-2])
    return model.rank_seconds(model.work(slot_counts))[..., EXPERTS]


def active_passes(tokens: np.ndarray, passes: float) -> np.ndarray:
    """The expected number of `passes` that bring at least one of this many tokens."""
    return -passes * np.expm1(-tokens / passes)
