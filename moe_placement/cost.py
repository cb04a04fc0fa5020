"""What serving a token and copying an expert cost, in seconds."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import seconds
from moe_placement.placement import Placement, even_shares

EXCHANGES = "choice", "rank", "exact", "node", "all"
EXCHANGE_PRICES = "seconds_per_exchange", "seconds_per_sent_token", "seconds_per_cross_node_token"


@dataclass(frozen=True)
class CostModel:
    """Prices for one layer.

    Attributes:
        seconds_per_token: one token through one expert.
        seconds_per_copy: the stall for one expert arriving on a rank.
        seconds_per_replica: paid in each forward pass by each replica that gets any token. In
            decode this is the time to read the expert's weights.
        seconds_per_call: paid in each forward pass by each rank that gets any token. No placement
            avoids it, but modelled times need it to match measured ones.
        seconds_per_cross_node_copy: a copy whose only sources are on other nodes; None means the
            same as `seconds_per_copy`.
        overlap: how far a rank reads weights and computes at once. At 0 the two times add. At 1, as
            on a GPU, only the longer counts.
        parallel_copies: whether ranks copy at once, so that a move takes as long as its busiest
            rank's copies. Otherwise all copies add.
        rank_speeds: how fast each rank computes, where 1 means at these prices. None: all do.
        seconds_to_choose: paid in each forward pass that searches for its best replicas.
        exchange: how tokens travel to their experts and back: once for each "choice"; once to each
            "rank"; that way there and the first way back, which is "exact"; once to each "node";
            or to "all" ranks. None leaves that time out.
        seconds_per_exchange: paid in each forward pass, for dispatch and combine together.
        seconds_per_sent_token: one token, there and back, on the rank that sends or receives most.
        seconds_per_cross_node_token: the same for those that cross nodes. The two kinds of link
            work at once, so only the longer counts.
        shared_network: whether a node's ranks share one link to the other nodes. Each of them then
            waits as if it had the mean of their tokens that cross.
    """

    seconds_per_token: float
    seconds_per_copy: float
    _: KW_ONLY
    seconds_per_replica: float = 0.0
    seconds_per_call: float = 0.0
    seconds_per_cross_node_copy: float | None = None
    overlap: float = 0.0
    parallel_copies: bool = False
    rank_speeds: Sequence[float] | None = None
    seconds_to_choose: float = 0.0
    exchange: str | None = None
    seconds_per_exchange: float = 0.0
    seconds_per_sent_token: float = 0.0
    seconds_per_cross_node_token: float = 0.0
    shared_network: bool = False

    def __post_init__(self) -> None:
        for name in ("seconds_per_token", "seconds_per_copy"):
            object.__setattr__(self, name, seconds(name, getattr(self, name)))
        for name in (
            "seconds_per_replica",
            "seconds_per_call",
            "seconds_to_choose",
            *EXCHANGE_PRICES,
        ):
            object.__setattr__(self, name, seconds(name, getattr(self, name), allow_zero=True))
        is_priced = any(getattr(self, name) for name in EXCHANGE_PRICES)
        if self.exchange not in EXCHANGES and (self.exchange is not None or is_priced):
            raise ValueError(
                f"exchange must be one of {', '.join(EXCHANGES)}, got {self.exchange!r}"
            )
        if self.seconds_per_cross_node_copy is not None:
            value = seconds("seconds_per_cross_node_copy", self.seconds_per_cross_node_copy)
            if value < self.seconds_per_copy:
                raise ValueError("seconds_per_cross_node_copy must be at least seconds_per_copy")
            object.__setattr__(self, "seconds_per_cross_node_copy", value)
        if not (isinstance(self.overlap, numbers.Real) and 0 <= self.overlap <= 1):
            raise ValueError(f"overlap must be from 0 to 1, got {self.overlap!r}")
        object.__setattr__(self, "overlap", float(self.overlap))
        for name in ("parallel_copies", "shared_network"):
            object.__setattr__(self, name, bool(getattr(self, name)))
        object.__setattr__(self, "rank_speeds", checked_speeds("rank_speeds", self.rank_speeds))

    def speeds(self, ranks: int) -> np.ndarray:
        """`rank_speeds` as an array [ranks]."""
        if self.rank_speeds is None:
            return np.ones(ranks)
        if len(self.rank_speeds) != ranks:
            raise ValueError(f"there are {len(self.rank_speeds)} rank speeds for {ranks} ranks")
        return np.array(self.rank_speeds)

    def rank_seconds(self, placement: Placement, loads: ArrayLike, passes: int = 1) -> np.ndarray:
        """The experts' time per rank [..., layers, ranks] for `loads` [..., layers, experts].

        Replicas share tokens evenly, and the tokens arrive at random over `passes` forward passes.
        """
        from moe_placement.timing.model import EXPERTS, TimeModel  # which is built on this class

        model = TimeModel(self, placement.num_ranks)
        work = model.expected_work(even_shares(placement.slots, loads), placement.slots, passes)
        return model.rank_seconds(work)[..., EXPERTS]


def checked_speeds(name: str, speeds: Sequence[float] | None) -> tuple[float, ...] | None:
    """None if they are all 1."""
    if speeds is None:
        return None
    try:
        values = np.array(speeds, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 or not values.size or not ((values >= 1e-3) & (values <= 1e3)).all():
        raise ValueError(f"{name} needs a number from 0.001 to 1000 for each rank, got {speeds!r}")
    return None if (values == 1).all() else tuple(values.tolist())


def slow_ranks(speeds: Sequence[float] | None) -> dict[int, float]:
    """The ranks that take a tenth longer than the usual one, each with its share of that speed."""
    if speeds is None:
        return {}
    shares = np.array(speeds) / sorted(speeds)[len(speeds) // 2]
    return {int(rank): float(shares[rank]) for rank in np.flatnonzero(shares < 1 / 1.1)}


def paper_workload(loads: np.ndarray, cost: CostModel) -> np.ndarray:
    """Token counts as the paper's r, whose unit is half a copy: a copy moves x by 2 in L1."""
    return loads * (cost.seconds_per_token / (cost.seconds_per_copy / 2))
