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
from moe_placement.timing.exchange import Router, depends_on_placement, rows_of, rows_per_choice

CALLS, READS, TOKENS, EXCHANGES, ROWS, FAR_ROWS = range(COLUMNS := 6)
EXPERTS, EXCHANGE = range(PHASES := 2)


@functools.lru_cache(maxsize=64)
def _price_lists(cost: CostModel) -> np.ndarray:
    call, read, token = cost.seconds_per_call, cost.seconds_per_replica, cost.seconds_per_token
    unhidden = 1 - cost.overlap  # of the shorter of reading and computing
    computing = {CALLS: call, TOKENS: token, READS: unhidden * read}
    reading = {CALLS: call, READS: read, TOKENS: unhidden * token}
    in_node = {EXCHANGES: cost.seconds_per_exchange, ROWS: cost.seconds_per_sent_token}
    network = {EXCHANGES: cost.seconds_per_exchange, FAR_ROWS: cost.seconds_per_cross_node_token}
    phases = [[computing, reading], [in_node, network]]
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


def expert_work(slot_counts: np.ndarray) -> np.ndarray:
    """[..., ranks, columns], in single passes with `slot_counts` [..., ranks, slots]."""
    return work_of(slot_counts.sum(-1), np.minimum(slot_counts, 1).sum(-1))


def with_rows(
    work: np.ndarray, rows: ArrayLike, far_rows: ArrayLike, passes: float = 1
) -> np.ndarray:
    """`work` [..., columns], which this changes, with an exchange of these amounts [...]."""
    work[..., EXCHANGES], work[..., ROWS], work[..., FAR_ROWS] = passes, rows, far_rows
    return work


class TimeModel(NamedTuple):
    """`cost`, on `ranks` of which equal runs form `nodes`, for a model with this `router`."""

    cost: CostModel
    ranks: int
    nodes: int = 1
    router: Router = Router()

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

    @property
    def sources(self) -> int:
        """The nodes, if it matters which of them a token comes from. Otherwise 1."""
        return self.nodes if depends_on_placement(self.cost.exchange) else 1

    @property
    def rows_per_choice(self) -> tuple[float, float]:
        return rows_per_choice(self.cost.exchange, self.router, self.ranks, self.nodes)

    @property
    def seconds_per_choice(self) -> tuple[float, float]:
        """What one adds to the exchange, if a node's links set its time, or if the network does."""
        (rows, far_rows), cost = self.rows_per_choice, self.cost
        return rows * cost.seconds_per_sent_token, far_rows * cost.seconds_per_cross_node_token

    def work(self, flows: np.ndarray, slots: np.ndarray, are_level: bool = False) -> np.ndarray:
        """[..., ranks, columns], in single passes on `slots` [..., ranks, width].

        `flows` [..., sources, ranks, width] has the choices that each source has for each slot.
        If the ranks `are_level`, all that work is shared so that they finish together.
        """
        return self._whole(expert_work(flows.sum(-3)), flows, slots, 1, are_level)

    def expected_work(
        self, slot_counts: np.ndarray, slots: np.ndarray, passes: int, are_level: bool = False
    ) -> np.ndarray:
        """The same for `slot_counts` [..., ranks, width], which arrive at random over `passes`."""
        tokens = slot_counts.sum(-1)
        work = work_of(
            tokens, active_passes(slot_counts, passes).sum(-1), active_passes(tokens, passes)
        )
        flows = np.repeat(slot_counts[..., None, :, :] / self.sources, self.sources, -3)
        return self._whole(work, flows, slots, passes, are_level)

    def level_work(self, tokens: np.ndarray, reads: np.ndarray) -> np.ndarray:
        """[..., columns] of each rank, were all ranks' `tokens` and `reads` [...] level.

        What no placement can change is left out.
        """
        work = work_of(tokens / self.ranks, reads / self.ranks, calls=0)
        rows, far_rows = np.multiply.outer(self.rows_per_choice, tokens / self.ranks)
        return with_rows(work, rows, far_rows, passes=0)

    def _whole(
        self, work: np.ndarray, flows: np.ndarray, slots: np.ndarray, passes: int, are_level: bool
    ) -> np.ndarray:
        """The experts' `work`, with the exchange."""
        if are_level:  # some rank must still read a whole expert
            least = np.minimum(work.max(-2, keepdims=True), 1)
            speeds = self.speeds[EXPERTS, :, None]
            work = np.maximum(work.mean(-2, keepdims=True), least) * speeds / speeds.mean()
        if self.cost.exchange is None:
            return work
        on_a_link = self.ranks // self.nodes if self.cost.shared_network else 1
        sharing = (self.ranks, self.ranks) if are_level else (1, on_a_link)
        rows = rows_of(self.cost.exchange, self.router, self.nodes, flows, slots, sharing)
        is_routed = np.asarray(flows.any((-3, -2, -1)))  # a dense layer has no exchange
        return with_rows(work, *rows, passes) * is_routed[..., None, None]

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
    return model.rank_seconds(expert_work(slot_counts))[..., EXPERTS]


def active_passes(tokens: np.ndarray, passes: float) -> np.ndarray:
    """The expected number of `passes` that bring at least one of this many tokens."""
    return -passes * np.expm1(-tokens / passes)
