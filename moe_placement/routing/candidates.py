"""Ways to serve each expert from just one of its replicas. A batch takes whichever suits it best.

Reading an expert's weights takes as long for one token as for dozens, so in decode a rank's time is
its number of active slots. Three ranks, and a batch that chooses the experts 0, 1 and 4:

    rank           0          1          2
    holds          0  1  2    2  3  4    4  5  0
    candidate 0    0  1       2  3       4  5        active slots: 2, 0, 1
    candidate 1       1  2       3  4       5  0                   1, 1, 1   <- the best

Each expert has a *primary* replica, such that the ranks are most level when all experts are active,
and a *secondary* one. A candidate uses the secondary if the primary's rank expects more active
slots than that one's, by more than a threshold. Candidate 0 uses only primaries. With few spare
slots the thresholds are extreme, and spell out every way.

All of this depends only on which ranks hold which experts, so all ranks make the same choice.
"""

from __future__ import annotations

import functools

import numpy as np

from moe_placement._support.jit import inner_kernel, kernel

# Ranks must choose alike, so they count in whole numbers. This is a usual rank's time for a slot.
USUAL_TIME = 16
# How far an active expert is expected on its primary's rank, and on its secondary's, in thirds.
ON_PRIMARY, ON_SECONDARY = 2, 1
NEVER = 2**30  # a threshold that is never reached
_MOST_SPELLED_OUT, _DRAWN_CANDIDATES = 8, 128  # spare slots; and candidates for more than those
_REACH = 2.5  # of the drawn thresholds, in slots


def relative_times(speeds: np.ndarray) -> np.ndarray:
    """Each rank's time for a slot, int64 [ranks], which fits a byte."""
    if not np.ptp(speeds):
        return np.full(len(speeds), USUAL_TIME)
    return np.rint(USUAL_TIME * np.median(speeds) / speeds).clip(1, 255).astype(np.int64)


def spells_out_all_ways(spare_slots: int) -> bool:
    return spare_slots <= _MOST_SPELLED_OUT


@functools.cache
def thresholds(spare_slots: int) -> np.ndarray:
    """A row for each replicated expert in turn, then one for the rest: int32 [spare + 1, count]."""
    if spells_out_all_ways(spare_slots):
        leaves = np.arange(2**spare_slots) >> np.arange(spare_slots)[:, None] & 1
        rows = np.where(leaves, -NEVER, NEVER)
    else:
        # A batch that uses most experts needs few secondaries, so the first use few.
        least = np.linspace(0.5, -1, _DRAWN_CANDIDATES)
        draws = np.random.RandomState(0).random_sample((spare_slots, _DRAWN_CANDIDATES))
        rows = (least + draws * (1 - least)) * _REACH * (ON_PRIMARY + ON_SECONDARY) * USUAL_TIME
        rows[:, 0] = NEVER
    return np.vstack([rows, np.full(rows.shape[1], NEVER)]).astype(np.int32)


@kernel
def make_choices(slots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each expert's primary slot, secondary slot and row of `thresholds`, [3, experts + 1].

    `slots` is [ranks * width], and `times` are `relative_times`. An expert with one replica has it
    twice. The last column is for choices of no expert, and has no real slot.
    """
    replicas, starts = by_expert(slots)
    experts, primary = len(starts) - 1, primaries(slots, times)
    width, visitors, row = len(slots) // len(times), np.zeros(len(times), np.int64), 0
    table = np.full((3, experts + 1), len(slots))
    table[2] = len(slots) - experts
    for expert in range(experts):
        secondary, least = primary[expert], NEVER
        for slot in replicas[starts[expert] : starts[expert + 1]]:
            crowding = (1 + visitors[slot // width]) * times[slot // width]
            if slot // width != primary[expert] // width and crowding < least:
                secondary, least = slot, crowding
        table[0, expert], table[1, expert] = primary[expert], secondary
        if secondary != primary[expert]:
            visitors[secondary // width] += 1
            table[2, expert], row = row, row + 1
    return table


@inner_kernel
def primaries(slots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A slot for each expert, [experts], such that the slowest rank is done soonest.

    Each replicated expert in turn goes to the lightest rank that it can reach, also by moving
    others on along a chain of replicas. That keeps the choice so far the best there is.
    """
    replicas, starts = by_expert(slots)
    experts, ranks = len(starts) - 1, len(times)
    width = len(slots) // ranks
    primary, loads = np.full(experts, -1), np.zeros(ranks)
    replicated, count = np.zeros(experts, np.int64), 0
    for expert in range(experts):
        if starts[expert + 1] - starts[expert] == 1:
            primary[expert] = replicas[starts[expert]]
            loads[primary[expert] // width] += 1
        else:
            replicated[count], count = expert, count + 1
    reached_by, queue = np.zeros(ranks, np.int64), np.zeros(count + 1, np.int64)
    for placed in range(count):
        reached_by.fill(-1)
        queue[0], queued, done, best, least = replicated[placed], 1, 0, 0, np.inf
        while done < queued:
            expert, done = queue[done], done + 1
            for index in range(starts[expert], starts[expert + 1]):
                rank = replicas[index] // width
                if reached_by[rank] >= 0:
                    continue
                reached_by[rank] = replicas[index]
                if (loads[rank] + 1) * times[rank] < least:
                    best, least = rank, (loads[rank] + 1) * times[rank]
                for other in replicated[:placed]:  # not by slot, whose order differs on a device
                    if rank * width <= primary[other] < (rank + 1) * width:
                        queue[queued], queued = other, queued + 1
        loads[best] += 1
        vacated = reached_by[best]
        while vacated >= 0:
            slot = reached_by[vacated // width]
            vacated, primary[slots[slot]] = primary[slots[slot]], slot
    return primary


@inner_kernel
def use_best_candidate(
    slot_counts: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    limits: np.ndarray,
    times: np.ndarray,
) -> None:
    """Put `counts` [experts] into empty `slot_counts`. `table` is from `make_choices`."""
    width, expected = (len(slot_counts) - 1) // len(times), np.zeros(len(times), np.int32)
    for expert, count in enumerate(counts):
        if count:
            first, second = table[0, expert] // width, table[1, expert] // width
            expected[first] += ON_PRIMARY * times[first]
            expected[second] += ON_SECONDARY * times[second]

    active, on_primaries = np.zeros((len(times), limits.shape[1]), np.int32), 0 * expected
    for expert, count in enumerate(counts):
        first, second = table[0, expert] // width, table[1, expert] // width
        on_primaries[first] += count > 0
        if count and first != second:
            gap, row = expected[first] - expected[second], limits[table[2, expert]]
            for candidate in range(len(row)):
                active[first, candidate] -= gap > row[candidate]
            for candidate in range(len(row)):
                active[second, candidate] += gap > row[candidate]

    peaks = np.zeros(limits.shape[1], np.int64)
    for rank, time in enumerate(times):
        for candidate in range(len(peaks)):
            busy = (on_primaries[rank] + active[rank, candidate]) * time
            peaks[candidate] = max(peaks[candidate], busy)
    best = peaks.argmin()
    for expert, count in enumerate(counts):
        gap = expected[table[0, expert] // width] - expected[table[1, expert] // width]
        slot_counts[table[int(gap > limits[table[2, expert], best]), expert]] = count


@inner_kernel
def by_expert(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat `slots`' indices, expert by expert; and where each expert's begin, [experts + 1]."""
    experts = 0
    for expert in slots:
        experts = max(experts, expert + 1)
    starts = np.zeros(experts + 2, np.int64)
    for expert in slots:
        starts[expert + 2] += 1
    for expert in range(2, len(starts)):
        starts[expert] += starts[expert - 1]
    replicas = np.zeros(len(slots), np.int64)
    for slot, expert in enumerate(slots):
        replicas[starts[expert + 1]] = slot
        starts[expert + 1] += 1
    return replicas, starts[:-1]
