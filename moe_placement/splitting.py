"""How a batch is split over each expert's replicas: the rule, and its result on the host.

The runtime follows the rule on the device. Records and replays use this to price a batch on any
placement, and tests hold the two to each other.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from moe_placement._jit import inner_kernel, kernel
from moe_placement.candidates import (
    AT_HOME,
    AT_OTHER,
    USUAL_SLOWNESS,
    by_expert,
    make_choices,
    thresholds,
)
from moe_placement.cost import CostModel
from moe_placement.levelling import HANDFUL, Leveller, even_quotas, levelled_quotas, peak_time

# Reading a batch's counts empties the device's queue. That is repaid only if the batch has this
# many tokens, and keeps a rank busy for this many seconds.
LARGE_TOKENS, LARGE_SECONDS = 256, 1e-4
# Choosing replicas saves a few active slots, and takes about half as long as a call does with no
# work. So an active slot must take at least this share of such a call.
_LEAST_SLOT = 1 / 8
WHOLE = 8  # parts in which the shorter of reading and computing is weighed
# A weighed batch tries this many candidates, and for each to split the experts that have at least
# these many halves of a slot's worth of tokens.
WEIGHED_CANDIDATES, SPLIT_FROM = 64, (2**20, 4, 1)


class Split(enum.IntEnum):
    EVEN = 0  # equal shares
    LEVELLED = 1  # shares that level the ranks, worked out on the host
    ONE_EACH = 2  # one replica of each expert: the candidate that wakes fewest slots on any rank
    WEIGHED = 3  # the same by time, and perhaps with equal shares for the hottest experts
    HOME = 4  # ONE_EACH and WEIGHED for a rank that knows no tokens but its own
    HOME_UNLESS_HOT = 5


class SplitRule(NamedTuple):
    """Which split a batch gets. It depends on the batch's size alone, so it needs no host read."""

    setting: str  # "auto", "even" or "level"
    cost: CostModel
    ranks: int
    width: int
    experts: int

    @classmethod
    def of(cls, setting: str, cost: CostModel, slots: np.ndarray) -> SplitRule:
        """`slots` is [..., ranks, width]."""
        return cls(setting, cost, slots.shape[-2], slots.shape[-1], int(slots.max()) + 1)

    @property
    def slot_tokens(self) -> int:
        """The tokens that take as long as reading an expert, or 0 if that is free."""
        ratio = self.cost.seconds_per_replica / self.cost.seconds_per_token
        return round(min(max(ratio, HANDFUL), 2**20)) if ratio else 0

    @property
    def added_share(self) -> int:
        """Of the shorter of reading and computing, in parts of WHOLE."""
        return round(WHOLE * (1 - self.cost.overlap))

    @property
    def repays_choosing(self) -> bool:
        """Whether a batch's best candidate is worth the search, rather than taking the first."""
        active_slot = self.cost.seconds_per_replica + self.cost.seconds_per_token
        return active_slot >= _LEAST_SLOT * self.cost.seconds_per_call

    def slowness(self) -> np.ndarray:
        """Each rank's time for a slot, int64 [ranks], which fits a byte."""
        speeds = self.cost.speeds(self.ranks)
        return np.rint(USUAL_SLOWNESS * np.median(speeds) / speeds).clip(1, 255).astype(np.int64)

    def is_read_bound(self, tokens: float, choices: float) -> bool:
        """Whether neither an expert with all the tokens, nor a rank with several times its share,
        would compute for much longer than it reads."""
        most_tokens = self.slot_tokens * (1 + self.experts / self.ranks)
        return tokens <= most_tokens and 3 * choices <= self.slot_tokens * self.experts

    def is_large(self, tokens: float, choices_per_rank: float) -> bool:
        """Whether a batch repays reading its counts on the host."""
        seconds = choices_per_rank * self.cost.seconds_per_token
        return tokens >= LARGE_TOKENS and seconds >= LARGE_SECONDS

    def levels_large_batches(self) -> bool:
        if self.ranks * self.width == self.experts or self.setting == "even":
            return False
        # With one slot on each of equal ranks, equal shares are already level.
        return self.setting == "level" or self.width > 1 or self.cost.rank_speeds is not None

    def split_for(
        self, tokens: float, choices: float, senders: int = 1, may_read: bool = True
    ) -> Split:
        """For a batch that is one of `senders` like it, each routed apart from the others."""
        if self.ranks * self.width == self.experts or self.setting == "even":
            return Split.EVEN
        if self.setting == "level":
            return Split.LEVELLED if may_read else Split.EVEN
        if self.slot_tokens and self.is_read_bound(tokens * senders, choices * senders):
            return Split.ONE_EACH if senders == 1 and self.repays_choosing else Split.HOME
        is_large = self.is_large(tokens, choices * senders / self.ranks)
        if may_read and is_large and self.levels_large_batches():
            return Split.LEVELLED
        if self.slot_tokens:
            return Split.WEIGHED if senders == 1 else Split.HOME_UNLESS_HOT
        return Split.EVEN


class LayerSplitter:
    """Splits batches over one layer's `slots` [ranks, width].

    Attributes:
        choices: as `make_choices` gives them.
        thresholds: as `candidates.thresholds` does.
    """

    def __init__(self, slots: np.ndarray, slowness: np.ndarray) -> None:
        self._slots, self.slowness = slots.flatten(), slowness
        self.leveller, self.choices = Leveller(slots), make_choices(self._slots, slowness)
        self.thresholds = thresholds(slots.size - int(slots.max()) - 1)

    def quotas(self, counts: np.ndarray, splits: np.ndarray, rule: SplitRule) -> np.ndarray:
        """Each slot's tokens [batches, ranks, width], for `counts` [batches, experts].

        `splits` [batches] has a Split for each.
        """
        padded = np.zeros((len(counts), counts.shape[1] + 1), np.int64)
        padded[:, :-1] = counts
        quotas = _split_batches(padded, splits.astype(np.int64), *self._under(rule))
        return quotas[:, :-1].reshape(len(counts), rule.ranks, rule.width)

    def level(self, counts: np.ndarray, rule: SplitRule, rotation: int) -> tuple[np.ndarray, float]:
        """As `Leveller.level`. Under "auto", a WEIGHED split is taken where it is faster."""
        quotas, saved = _level(counts, rotation, *self._under(rule))
        return quotas, saved * rule.cost.seconds_per_token

    def _under(self, rule: SplitRule) -> tuple[Any, ...]:
        """The arguments that the kernels share."""
        cost = rule.cost
        return (
            self._slots,
            (self.choices, self.thresholds, self.slowness),
            (rule.slot_tokens if rule.setting == "auto" else 0, rule.added_share),
            (cost.seconds_per_replica / cost.seconds_per_token, cost.overlap),
            cost.speeds(rule.ranks),
        )


class Splitter(NamedTuple):
    """A LayerSplitter for each layer. It is never changed, so any thread may use it."""

    slots: np.ndarray  # [layers, ranks, width]
    layers: tuple[LayerSplitter, ...]

    @classmethod
    def of(cls, slots: np.ndarray, slowness: np.ndarray) -> Splitter:
        return cls(slots, tuple(LayerSplitter(layer, slowness) for layer in slots))

    def updated(self, slots: np.ndarray, slowness: np.ndarray) -> Splitter:
        """For other slots or speeds. Layers that stay as they were are shared."""
        if not np.array_equal(slowness, self.layers[0].slowness):
            return Splitter.of(slots, slowness)
        return self.rebuilt(slots, np.flatnonzero((slots != self.slots).any((1, 2))).tolist())

    def rebuilt(self, slots: np.ndarray, changed: Sequence[int]) -> Splitter:
        """For `slots` that differ only in the `changed` layers."""
        layers = list(self.layers)
        for index in changed:
            layers[index] = LayerSplitter(slots[index], layers[index].slowness)
        return Splitter(slots, tuple(layers))


def quotas_of(
    splitters: Sequence[Splitter], loads: np.ndarray, splits: np.ndarray, rule: SplitRule
) -> np.ndarray:
    """Each slot's tokens, [passes, layers, ranks, width], for `loads` [passes, layers, experts].

    `splitters` and `splits` say how each pass was served.
    """
    quotas = np.zeros((*loads.shape[:2], rule.ranks, rule.width), np.int64)
    for layer in range(loads.shape[1]):
        start = 0
        for splitter, run in itertools.groupby(each.layers[layer] for each in splitters):
            passes = slice(start, start := start + len(list(run)))
            quotas[passes, layer] = splitter.quotas(loads[passes, layer], splits[passes], rule)
    return quotas


def compile_splitting() -> None:
    """Run each kernel once, so that no forward pass waits for the compiler."""
    slots, cost, ones = np.zeros((1, 1), np.int64), CostModel(1, 1), np.ones(2, np.int64)
    splitter, rule = LayerSplitter(slots, ones[:1]), SplitRule.of("auto", cost, slots)
    splitter.quotas(slots, ones[:1], rule)
    splitter.leveller.share(splitter.level(ones, rule, 0)[0], ones, 0.5)


@kernel
def _split_batches(
    counts: np.ndarray,
    splits: np.ndarray,
    slots: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: tuple[int, int],
    prices: tuple[float, float],
    speeds: np.ndarray,
) -> np.ndarray:
    replicas, starts = by_expert(slots)
    result = np.zeros((len(counts), len(slots) + 1), np.int64)
    for batch in range(len(counts)):
        row, split = counts[batch], splits[batch]
        quotas = even_quotas(row, replicas, starts, batch)
        if split == Split.LEVELLED.value:
            levelled, saving = _level(row, batch, slots, tables, weights, prices, speeds)
            quotas = levelled if saving > 0 else quotas
        elif split != Split.EVEN.value:
            _choose(quotas, row, split, slots, tables, weights)
        for slot, quota in enumerate(quotas):
            result[batch, slot] = quota
    return result


@kernel
def _level(
    counts: np.ndarray,
    rotation: int,
    slots: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: tuple[int, int],
    prices: tuple[float, float],
    speeds: np.ndarray,
) -> tuple[np.ndarray, float]:
    replicas, starts = by_expert(slots)
    quotas, saving = levelled_quotas(counts, replicas, starts, prices, speeds, rotation)
    peak = peak_time(quotas, prices, speeds)
    if weights[0] and peak > peak_time(quotas, (0 * prices[0], prices[1]), speeds):  # reads count
        weighed = even_quotas(counts, replicas, starts, rotation)
        _choose(weighed, counts, Split.WEIGHED.value, slots, tables, weights)
        further = peak - peak_time(weighed, prices, speeds)
        if further > 0:
            return weighed, saving + further
    return quotas, saving


@inner_kernel
def _choose(
    quotas: np.ndarray,
    counts: np.ndarray,
    split: int,
    slots: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: tuple[int, int],
) -> None:
    """Change equal `quotas`, so that each expert that is not to be split uses one replica."""
    table, limits, slowness = tables
    width = len(slots) // len(slowness)
    gaps, best, split_from = _pressure_gaps(counts, table, slowness, width), 0, 2**62
    if split == Split.ONE_EACH.value:
        best = _fewest_slots(counts, gaps, tables, width)
    elif split == Split.WEIGHED.value:
        best, split_from = _least_time(counts, gaps, quotas, slots, tables, weights)
    elif split == Split.HOME_UNLESS_HOT.value:
        split_from = weights[0]
    for slot, expert in enumerate(slots):
        if counts[expert] < split_from:
            has_left = gaps[expert] > limits[table[2, expert], best]
            quotas[slot] = counts[expert] * (slot == table[int(has_left), expert])


@inner_kernel
def _pressure_gaps(
    counts: np.ndarray, table: np.ndarray, slowness: np.ndarray, width: int
) -> np.ndarray:
    """For each expert, the pressure at its home less that at its other rank."""
    pressure, gaps = np.zeros(len(slowness), np.int32), np.zeros(len(counts) - 1, np.int32)
    for expert in range(len(gaps)):
        if counts[expert]:
            home, other = table[0, expert] // width, table[1, expert] // width
            pressure[home] += AT_HOME * slowness[home]
            pressure[other] += AT_OTHER * slowness[other]
    for expert in range(len(gaps)):
        if table[0, expert] != table[1, expert]:
            gaps[expert] = pressure[table[0, expert] // width] - pressure[table[1, expert] // width]
    return gaps


@inner_kernel
def _add_by_candidate(
    loads: np.ndarray, amounts: np.ndarray, gaps: np.ndarray, tables: tuple, width: int
) -> None:
    """Add each expert's entry of `amounts` to its rank in `loads` [ranks, candidates]."""
    table, limits, _ = tables
    fixed = np.zeros(len(loads), np.int32)
    for expert in range(len(gaps)):
        amount, gap, row = np.int32(amounts[expert]), gaps[expert], table[2, expert]
        home, other = table[0, expert] // width, table[1, expert] // width
        fixed[home] += amount
        if amount and home != other:
            for k in range(loads.shape[1]):
                loads[home, k] -= amount * (gap > limits[row, k])
            for k in range(loads.shape[1]):
                loads[other, k] += amount * (gap > limits[row, k])
    for rank in range(len(loads)):
        for k in range(loads.shape[1]):
            loads[rank, k] += fixed[rank]


@inner_kernel
def _fewest_slots(counts: np.ndarray, gaps: np.ndarray, tables: tuple, width: int) -> int:
    _, limits, slowness = tables
    loads = np.zeros((len(slowness), limits.shape[1]), np.int32)
    peaks, active = np.zeros(limits.shape[1], np.int64), np.zeros(len(gaps), np.int64)
    for expert in range(len(gaps)):
        active[expert] = counts[expert] > 0
    _add_by_candidate(loads, active, gaps, tables, width)
    for rank in range(len(loads)):
        for k in range(len(peaks)):
            peaks[k] = max(peaks[k], loads[rank, k] * slowness[rank])
    best = 0
    for k in range(len(peaks)):
        best = k if peaks[k] < peaks[best] else best
    return best


@inner_kernel
def _least_time(
    counts: np.ndarray,
    gaps: np.ndarray,
    even: np.ndarray,
    slots: np.ndarray,
    tables: tuple,
    weights: tuple[int, int],
) -> tuple[int, int]:
    """The best candidate, and the count from which it splits an expert evenly."""
    (slot_tokens, added), (_, limits, slowness) = weights, tables
    ranks, count = len(slowness), min(limits.shape[1], WEIGHED_CANDIDATES)
    width, best, least = len(slots) // ranks, (0, 0), 2**62
    whole, active = np.zeros(len(gaps), np.int64), np.zeros(len(gaps), np.int64)
    for halves in SPLIT_FROM:
        split_from = max(halves * slot_tokens // 2, 1)
        reads, tokens = np.zeros((ranks, count), np.int32), np.zeros((ranks, count), np.int32)
        for expert in range(len(gaps)):
            whole[expert] = counts[expert] * (counts[expert] < split_from)
            active[expert] = whole[expert] > 0
        _add_by_candidate(reads, active, gaps, tables, width)
        _add_by_candidate(tokens, whole, gaps, tables, width)
        peaks = np.zeros(count, np.int64)
        for rank in range(ranks):
            split_reads = split_tokens = 0
            for slot in range(rank * width, (rank + 1) * width):
                if counts[slots[slot]] >= split_from:
                    split_reads += even[slot] > 0
                    split_tokens += even[slot]
            for k in range(count):
                read = (reads[rank, k] + split_reads) * slot_tokens
                compute = tokens[rank, k] + split_tokens
                time = WHOLE * max(read, compute) + added * min(read, compute)
                peaks[k] = max(peaks[k], time * slowness[rank])
        for k in range(count):
            if peaks[k] < least:
                best, least = (k, split_from), peaks[k]
    return best
