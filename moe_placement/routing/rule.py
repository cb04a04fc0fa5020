"""Which split a batch gets. That depends on its size and the prices, so it needs no host read.

`routes.py` works out each split on the host, and `device/` does the same on the device.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.timing.exchange import Router
from moe_placement.timing.model import TimeModel

# Reading a batch's counts empties the device's queue. That is repaid only if the batch has this
# many tokens, and keeps a rank busy for this many seconds.
LARGE_TOKENS, LARGE_SECONDS = 256, 1e-4
# The best candidate spares the busiest rank about this many standard deviations of its active
# slots, times the square root of its spare slots.
_SAVED_DEVIATIONS = 0.7
# An expert is also hot if sending its tokens takes this share of the time of reading it, for each
# spare slot on a rank: the fewer there are, the less can be lost by making them all active.
_HOT_TO_SEND, _MOST_SPARE = 0.17, 3
# Levelling saves little beside sending less, unless sending takes under this share of computing.
_CHEAP_NETWORK = 0.25


class Split(enum.IntEnum):
    """How an expert's tokens are shared by its replicas. Saved state counts passes by these."""

    EVEN = 0  # in equal parts
    LEVELLED = 1  # in parts that level the ranks, worked out on the host
    BEST = 2  # all on one replica: that of the candidate with the fewest active slots on any rank
    PRIMARY = 3  # all on the primary replica
    HOT_EVEN = 4  # the same, but in equal parts if it is *hot*: see `SplitRule.hot_from`
    HOT_NEARBY = 5  # the same, but a sender keeps to its own node's replicas, if it has any
    NEAREST = 6  # SGLang's static dispatch


ONE_REPLICA = [Split.BEST, Split.PRIMARY]
BY_HEAT = [Split.HOT_EVEN, Split.HOT_NEARBY]
BY_NODE = [Split.HOT_NEARBY, Split.NEAREST]


class SplitRule(NamedTuple):
    setting: str  # "auto", "even" or "level"
    model: TimeModel
    width: int
    experts: int

    @classmethod
    def of(
        cls, setting: str, cost: CostModel, slots: np.ndarray, ranks_per_node: int | None = None
    ) -> SplitRule:
        """`slots` is [..., ranks, width]."""
        ranks, width = slots.shape[-2:]
        return cls(setting, TimeModel.of(cost, ranks, ranks_per_node), width, int(slots.max()) + 1)

    def with_router(self, router: Router) -> SplitRule:
        return self._replace(model=self.model._replace(router=router))

    def with_cost(self, cost: CostModel) -> SplitRule:
        return self._replace(model=self.model._replace(cost=cost))

    @property
    def cost(self) -> CostModel:
        return self.model.cost

    @property
    def ranks(self) -> int:
        return self.model.ranks

    @property
    def tokens_per_read(self) -> float:
        """How many take as long as reading an expert."""
        return self.cost.seconds_per_replica / self.cost.seconds_per_token

    def hot_from(self, loads: np.ndarray) -> np.ndarray:
        """The choices in a batch from which each expert is hot, int64 [..., experts].

        That goes by its share of recent `loads`, which all ranks know, and not by the batch, of
        which each may see another part.
        """
        shares = (loads + 1) / (loads + 1).sum(-1, keepdims=True)
        least, hidden = self._hot_tokens
        choices = np.maximum(least / shares, hidden / (shares + 1 / self.ranks))
        choices = np.minimum(choices, self._hot_to_send / shares)
        return np.minimum(choices, 2**31 - 1).astype(np.int64)

    def hot_share(self, choices: float) -> float:
        """The share from which an expert is hot in a batch of `choices`."""
        least, hidden = self._hot_tokens
        return min(
            max(least / choices, hidden / choices - 1 / self.ranks), self._hot_to_send / choices
        )

    @property
    def _hot_to_send(self) -> float:
        """An expert's tokens from which its link holds up the exchange."""
        sending = max(self.model.seconds_per_choice)
        spare = min(self.width - self.experts / self.ranks, _MOST_SPARE)
        return (
            _HOT_TO_SEND * spare * self.cost.seconds_per_replica / sending if sending else math.inf
        )

    @property
    def _hot_tokens(self) -> tuple[float, float]:
        """A hot expert's tokens repay reading a further replica. Together with a rank's usual ones,
        they are also more than can hide behind that rank's reading."""
        read = self.tokens_per_read
        return read, self.cost.overlap * read * (1 + self.experts / self.ranks)

    def split_for(
        self, tokens: float, choices: float, senders: int = 1, may_read: bool = True
    ) -> Split:
        """For a batch that is one of `senders` like it, each routed apart from the others."""
        if self.ranks * self.width == self.experts or self.setting == "even":
            return Split.EVEN
        if self.setting == "level":
            return Split.LEVELLED if may_read else Split.EVEN
        could_be_hot = senders > 1 and tokens * senders >= self._hot_to_send
        if self._is_read_bound(tokens * senders, choices * senders) and not could_be_hot:
            return Split.BEST if senders == 1 and self._repays_choosing(choices) else Split.PRIMARY
        is_large = self.is_large(tokens, choices * senders / self.ranks)
        # Levelling tokens is of no use while they hide behind the reading.
        shows = 2 * choices * senders > self.cost.overlap * self.tokens_per_read * self.experts
        if may_read and is_large and shows and self.levels_large_batches():
            return Split.LEVELLED
        near, far = self.model.seconds_per_choice
        if senders > 1 and far > near:
            return Split.HOT_NEARBY
        return Split.HOT_EVEN if self.tokens_per_read else Split.EVEN

    def is_large(self, tokens: float, choices_per_rank: float) -> bool:
        """Whether a batch repays reading its counts on the host."""
        seconds = choices_per_rank * self.cost.seconds_per_token
        return tokens >= LARGE_TOKENS and seconds >= LARGE_SECONDS

    def levels_large_batches(self) -> bool:
        if self.ranks * self.width == self.experts or self.setting == "even":
            return False
        near, far = self.model.seconds_per_choice
        if self.setting == "auto" and far > max(near, _CHEAP_NETWORK * self.cost.seconds_per_token):
            return False
        # With one slot on each of equal ranks, equal shares are already level.
        return self.setting == "level" or self.width > 1 or self.cost.rank_speeds is not None

    def _is_read_bound(self, tokens: float, choices: float) -> bool:
        """Whether neither an expert with all the tokens, nor a rank with several times its share,
        would compute for much longer than it reads."""
        most_tokens = self.tokens_per_read * (1 + self.experts / self.ranks)
        return tokens < most_tokens and 3 * choices <= self.tokens_per_read * self.experts

    def _repays_choosing(self, choices: float) -> bool:
        """Whether the best candidate is expected to save more than finding it takes."""
        experts, each = self.experts, self.experts / self.ranks
        # Of an expert's being active, if popularity is exponentially distributed.
        variance = choices * experts / ((experts + choices) * (experts + 2 * choices))
        per_deviation = _SAVED_DEVIATIONS * self.cost.seconds_per_replica
        squared_saving = per_deviation**2 * variance * each * (self.width - each)
        return squared_saving >= self.cost.seconds_to_choose**2
