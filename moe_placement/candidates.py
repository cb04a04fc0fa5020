"""Ways to serve each expert from just one of its replicas. A batch takes whichever suits it best.

Reading an expert's weights takes as long for one token as for dozens, so in decode a rank's time is
its number of active slots. Three ranks, and a batch that wakes the experts 0, 1 and 4:

    rank           0          1          2
    holds          0  1  2    2  3  4    4  5  0
    candidate 0    0  1       2  3       4  5        active slots: 2, 0, 1
    candidate 1       1  2       3  4       5  0                   1, 1, 1   <- the best

Each expert has a *home*, such that the ranks are most level when all experts are active, and one
*other* replica. In a candidate, an expert leaves home if the *pressure* there exceeds that at its
other rank by more than a threshold. Pressure is a rough count of a rank's active slots. Candidate 0
keeps all at home. With few spare slots the thresholds are extreme, and spell out every way.

All of this depends only on which ranks hold which experts, so all ranks make the same choice.
"""

from __future__ import annotations

import functools

import numpy as np

from moe_placement._jit import inner_kernel, kernel

# Ranks must choose alike, so they count in whole numbers. This is a usual rank's time for a slot.
USUAL_SLOWNESS = 16
# What an active expert adds to the pressure at home and at its other rank, times their slowness.
AT_HOME, AT_OTHER = 2, 1
NEVER = 2**30  # a threshold that no pressure reaches
_MOST_SPELLED_OUT, _DRAWN_CANDIDATES = 8, 128  # spare slots; and candidates for more than those
_REACH = 2.5  # of the drawn thresholds, in slots


def spells_out_all_ways(spare_slots: int) -> bool:
    return spare_slots <= _MOST_SPELLED_OUT


@functools.cache
def thresholds(spare_slots: int) -> np.ndarray:
    """A row for each replicated expert in turn, then one for the rest: int32 [spare + 1, count]."""
    if spells_out_all_ways(spare_slots):
        leaves = np.arange(2**spare_slots) >> np.arange(spare_slots)[:, None] & 1
        rows = np.where(leaves, -NEVER, NEVER)
    else:
        # A batch that wakes most experts needs few to go, so the first candidates are reluctant.
        least = np.linspace(0.5, -1, _DRAWN_CANDIDATES)
        draws = np.random.RandomState(0).random_sample((spare_slots, _DRAWN_CANDIDATES))
        rows = (least + draws * (1 - least)) * _REACH * (AT_HOME + AT_OTHER) * USUAL_SLOWNESS
        rows[:, 0] = NEVER
    return np.vstack([rows, np.full(rows.shape[1], NEVER)]).astype(np.int32)


@kernel
def make_choices(slots: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    """Each expert's home slot, other slot and row of `thresholds`, [3, experts + 1].

    `slots` is [ranks * width], and `slowness` [ranks] each rank's time for a slot. An expert with
    one replica has it twice. The last column is for choices of no expert, and has no real slot.
    """
    replicas, starts = by_expert(slots)
    experts, home = len(starts) - 1, homes(slots, slowness)
    width, visitors, row = len(slots) // len(slowness), np.zeros(len(slowness), np.int64), 0
    table = np.full((3, experts + 1), len(slots))
    table[2] = len(slots) - experts
    for expert in range(experts):
        other, least = home[expert], NEVER
        for slot in replicas[starts[expert] : starts[expert + 1]]:
            crowding = (1 + visitors[slot // width]) * slowness[slot // width]
            if slot // width != home[expert] // width and crowding < least:
                other, least = slot, crowding
        table[0, expert], table[1, expert] = home[expert], other
        if other != home[expert]:
            visitors[other // width] += 1
            table[2, expert], row = row, row + 1
    return table


@inner_kernel
def homes(slots: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    """A slot for each expert, [experts], such that the slowest rank is done soonest.

    Each replicated expert in turn goes to the lightest rank that it can reach, also by moving
    others on along a chain of replicas. That keeps the choice so far the best there is.
    """
    replicas, starts = by_expert(slots)
    experts, ranks = len(starts) - 1, len(slowness)
    width = len(slots) // ranks
    home, loads = np.full(experts, -1), np.zeros(ranks)
    for expert in range(experts):
        if starts[expert + 1] - starts[expert] == 1:
            home[expert] = replicas[starts[expert]]
            loads[home[expert] // width] += 1
    reached_by, queue = np.zeros(ranks, np.int64), np.zeros(len(slots) + 1, np.int64)
    for newcomer in range(experts):
        if home[newcomer] >= 0:
            continue
        reached_by.fill(-1)
        queue[0], queued, done, best, least = newcomer, 1, 0, 0, np.inf
        while done < queued:
            expert, done = queue[done], done + 1
            for index in range(starts[expert], starts[expert + 1]):
                rank = replicas[index] // width
                if reached_by[rank] >= 0:
                    continue
                reached_by[rank] = replicas[index]
                if (loads[rank] + 1) * slowness[rank] < least:
                    best, least = rank, (loads[rank] + 1) * slowness[rank]
                for slot in range(rank * width, (rank + 1) * width):
                    other = slots[slot]
                    if home[other] == slot and starts[other + 1] - starts[other] > 1:
                        queue[queued], queued = other, queued + 1
        loads[best] += 1
        vacated = reached_by[best]
        while vacated >= 0:
            slot = reached_by[vacated // width]
            vacated, home[slots[slot]] = home[slots[slot]], slot
    return home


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
