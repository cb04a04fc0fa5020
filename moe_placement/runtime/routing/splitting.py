"""Which replica serves each of a batch's tokens. Worked out on the host, alike on all ranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement._jit import kernel
from moe_placement.cost import CostModel

# Levelling never wakes a further replica for fewer tokens than this.
_HANDFUL = 8
_SWEEPS = 12


class Routes(NamedTuple):
    """A batch's tokens, grouped by the rank that they go to. A token goes to a rank once."""

    tokens: np.ndarray  # [rows]: the token of each row, rank by rank
    slots: np.ndarray  # [rows, top_k]: the slot on that rank, or the number of slots if elsewhere
    rows_per_rank: np.ndarray  # [ranks]
    slot_counts: np.ndarray  # [ranks, slots]

    def rows_of(self, rank: int) -> slice:
        start = int(self.rows_per_rank[:rank].sum())
        return slice(start, start + int(self.rows_per_rank[rank]))


class Splitter:
    """Splits batches over one layer's `slots` [ranks, slots]. Quotas are tokens per flat slot."""

    def __init__(self, slots: np.ndarray, first_turn: int) -> None:
        self.ranks, self.width = slots.shape
        self._replicas = np.argsort(slots.ravel(), kind="stable")  # flat slots, expert by expert
        self._starts = np.concatenate([[0], np.bincount(slots.ravel()).cumsum()])
        self._turns = np.full(len(self._starts) - 1, first_turn)
        self.has_replicas = slots.size > len(self._turns)

    def restart(self, first_turn: int) -> None:
        self._turns[:] = first_turn

    def count(self, ids: np.ndarray) -> np.ndarray:
        """Tokens per expert in `ids` [tokens, top_k], leaving out invalid ids."""
        return _count(ids, len(self._turns))

    def even(self, counts: np.ndarray) -> np.ndarray:
        """Equal quotas. The odd tokens go round the replicas from one batch to the next."""
        return _even_quotas(counts, self._replicas, self._starts, self._turns)

    def level(self, counts: np.ndarray, cost: CostModel, turn: int) -> tuple[np.ndarray, float]:
        """Quotas that level the ranks, and the seconds that they save over equal ones."""
        wake = cost.seconds_per_replica / cost.seconds_per_token
        quotas = _even_quotas(counts, self._replicas, self._starts, np.full_like(counts, turn))
        saved = _level(quotas, counts, self._replicas, self._starts, self.width, wake, turn)
        return quotas, saved * cost.seconds_per_token

    def route(
        self, ids: np.ndarray, quotas: np.ndarray, before: np.ndarray | None = None
    ) -> Routes:
        """Fill `quotas` with `ids`, after the `before` [experts] tokens of earlier ranks."""
        position = np.zeros_like(self._turns) if before is None else before.copy()
        chosen = _choose_slots(ids, quotas, position, self._replicas, self._starts)
        return Routes(*_group_by_rank(chosen, self.ranks, self.width))

    def portions(self, quotas: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """How many tokens `route` gives each slot from each rank, [senders, ranks, slots].

        `counts` is [senders, experts].
        """
        experts = np.repeat(np.arange(len(self._turns)), np.diff(self._starts))
        ends = quotas[self._replicas].cumsum()  # with all experts' tokens laid end to end
        totals = counts.sum(0)
        senders_end = (counts.cumsum(0) + totals.cumsum() - totals)[:, experts]
        starts = np.maximum(ends - quotas[self._replicas], senders_end - counts[:, experts])
        portions = np.empty_like(starts)
        portions[:, self._replicas] = np.maximum(np.minimum(ends, senders_end) - starts, 0)
        return portions.reshape(len(counts), self.ranks, self.width)


def compile_splitting() -> None:
    """Run each kernel once, so that no forward pass waits for the compiler."""
    splitter, ids = Splitter(np.zeros((1, 1), np.int64), 0), np.zeros((1, 1), np.int64)
    splitter.route(ids, splitter.level(splitter.count(ids), CostModel(1, 1), 0)[0])


@kernel
def _count(ids: np.ndarray, experts: int) -> np.ndarray:
    counts = np.zeros(experts, np.int64)
    for expert in ids.flat:
        if 0 <= expert < experts:
            counts[expert] += 1
    return counts


@kernel
def _even_quotas(
    counts: np.ndarray, replicas: np.ndarray, starts: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    quotas = np.zeros(len(replicas), np.int64)
    for expert, count in enumerate(counts):
        n = starts[expert + 1] - starts[expert]
        for j in range(n):
            odd = (j - turns[expert]) % n < count % n
            quotas[replicas[starts[expert] + j]] = count // n + odd
        turns[expert] = (turns[expert] + count) % n
    return quotas


@kernel
def _level(
    quotas: np.ndarray,
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    width: int,
    wake: float,
    turn: int,
) -> float:
    """Repour each replicated expert over its ranks until they settle; returns the fall in the peak.

    Each pouring lowers the sum of squared rank loads, whose least value also has the lowest peak.
    An active replica adds `wake` tokens to its rank's load.
    """
    loads = np.zeros(len(quotas) // width)
    for slot, quota in enumerate(quotas):
        loads[slot // width] += quota + wake * (quota > 0)
    peak = loads.max()
    mine = np.zeros(len(loads), np.int64)
    for _ in range(_SWEEPS):
        before = loads.copy()
        for expert, count in enumerate(counts):
            n = starts[expert + 1] - starts[expert]
            if n == 1 or count == 0:
                continue
            for j in range(n):  # insertion sort, lightest rank first; `turn` rotates ties
                slot = replicas[starts[expert] + (j + turn) % n]
                loads[slot // width] -= quotas[slot] + wake * (quotas[slot] > 0)
                quotas[slot], at = 0, j
                while at > 0 and loads[mine[at - 1] // width] > loads[slot // width]:
                    mine[at], at = mine[at - 1], at - 1
                mine[at] = slot
            used, total = 1, count + loads[mine[0] // width]
            while used < n:
                base = loads[mine[used] // width]
                if (total + base) / (used + 1) - base < max(wake, _HANDFUL):
                    break
                used, total = used + 1, total + base
            left = count
            for j in range(used - 1, -1, -1):
                share = (
                    left if j == 0 else min(left, int(total / used - loads[mine[j] // width] + 0.5))
                )
                quotas[mine[j]], left = share, left - share
                loads[mine[j] // width] += share + wake * (share > 0)
        moved = 0.0
        for rank in range(len(loads)):
            moved = max(moved, abs(loads[rank] - before[rank]))
        if moved <= 1:
            break
    return peak - loads.max()


@kernel
def _choose_slots(
    ids: np.ndarray,
    quotas: np.ndarray,
    position: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """The flat slot for each of `ids` [tokens, top_k], or -1 for an invalid id."""
    chosen, current = np.zeros(ids.shape, np.int64), starts.copy()
    for token in range(ids.shape[0]):
        for choice in range(ids.shape[1]):
            expert = ids[token, choice]
            chosen[token, choice] = -1
            if 0 <= expert < len(position):
                while position[expert] >= quotas[replicas[current[expert]]]:
                    position[expert] -= quotas[replicas[current[expert]]]
                    current[expert] += 1
                chosen[token, choice] = replicas[current[expert]]
                position[expert] += 1
    return chosen


@kernel
def _group_by_rank(
    chosen: np.ndarray, ranks: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of Routes."""
    rows_per_rank, slot_counts = np.zeros(ranks, np.int64), np.zeros((ranks, width), np.int64)
    seen = np.zeros(ranks, np.int64)  # one more than the last token sent to the rank
    for token in range(len(chosen)):
        for slot in chosen[token]:
            if slot >= 0:
                slot_counts[slot // width, slot % width] += 1
                rows_per_rank[slot // width] += seen[slot // width] <= token
                seen[slot // width] = token + 1

    rows, ends = 0, np.zeros(ranks, np.int64)
    for rank in range(ranks):
        ends[rank], rows, seen[rank] = rows, rows + rows_per_rank[rank], 0
    tokens, slots = np.zeros(rows, np.int64), np.zeros((rows, chosen.shape[1]), np.int64)
    slots.fill(width)
    for token in range(len(chosen)):
        for choice, slot in enumerate(chosen[token]):
            if slot >= 0:
                rank = slot // width
                ends[rank] += seen[rank] <= token
                seen[rank] = token + 1
                tokens[ends[rank] - 1], slots[ends[rank] - 1, choice] = token, slot % width
    return tokens, slots, rows_per_rank, slot_counts
