"""Each slot's tokens, such that the ranks are level. All ranks work them out alike, on the host.

Counts are int64 [experts + 1] and slot counts [slots + 1]: the last is for choices of no expert.
`replicas` and `starts` are from `by_expert`.
"""

from __future__ import annotations

import numpy as np

from moe_placement._support.jit import inner_kernel, kernel
from moe_placement.timing.model import READS, TOKENS

# Levelling never brings a further replica into use for fewer tokens than this.
HANDFUL = 8
_SWEEPS, _CLEAR_WIN = 12, 0.93


@kernel
def levelled_counts(
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    speeds: np.ndarray,
    rotation: int,
) -> tuple[np.ndarray, float]:
    """Slot counts, and the seconds that they save over equal ones at `prices` [lists, columns].

    It tries to level tokens alone, which is right where reading hides behind computing, and tokens
    and reads together. The first also levels the traffic between ranks, so it wins a near tie.
    """
    best = even_counts(counts, replicas, starts, rotation)
    before, least = _peak_seconds(best, prices, speeds), np.inf
    for attempt in range(1 + (prices[1, READS] > 0)):
        read = prices[attempt, READS] / prices[0, TOKENS]
        slot_counts = even_counts(counts, replicas, starts, rotation)
        level(slot_counts, counts, replicas, starts, (read * attempt, read), speeds, rotation)
        peak = _peak_seconds(slot_counts, prices, speeds)
        if peak <= least * (_CLEAR_WIN if least < before else 1):
            best, least = slot_counts, peak
    return best, before - least


@inner_kernel
def _peak_seconds(slot_counts: np.ndarray, prices: np.ndarray, speeds: np.ndarray) -> float:
    width, peak = (len(slot_counts) - 1) // len(speeds), 0.0
    for rank, speed in enumerate(speeds):
        tokens = reads = 0
        for count in slot_counts[rank * width : (rank + 1) * width]:
            tokens, reads = tokens + count, reads + (count > 0)
        for row in prices:
            peak = max(peak, (row[TOKENS] * tokens + row[READS] * reads) / speed)
    return peak


@inner_kernel
def add_speed_offsets(loads: np.ndarray, speeds: np.ndarray) -> None:
    """Add to `loads` [ranks] what makes them equal when they are in proportion to `speeds`."""
    total = speed = 0.0
    for rank in range(len(loads)):
        total += loads[rank]
        speed += speeds[rank]
    for rank in range(len(loads)):
        loads[rank] += total * (1 / len(loads) - speeds[rank] / speed)


@inner_kernel
def even_counts(
    counts: np.ndarray, replicas: np.ndarray, starts: np.ndarray, rotation: int
) -> np.ndarray:
    slot_counts = np.zeros(len(replicas) + 1, np.int64)
    slot_counts[-1] = counts[-1]
    for expert in range(len(starts) - 1):
        n = starts[expert + 1] - starts[expert]
        for j in range(n):
            slot_counts[replicas[starts[expert] + j]] = (counts[expert] + (j + rotation) % n) // n
    return slot_counts


@kernel
def own_part(
    slot_counts: np.ndarray,
    own: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    rounding: float,
) -> np.ndarray:
    """One rank's part of `slot_counts`, which splits its `own` counts in the same proportions.

    Ranks pass different values of `rounding`, from 0 up to 1, so that their errors cancel.
    """
    shares = np.zeros(len(slot_counts), np.int64)
    shares[-1] = own[-1]
    for expert in range(len(starts) - 1):
        slots = replicas[starts[expert] : starts[expert + 1]]
        total = filled = given = 0
        for slot in slots:
            total += slot_counts[slot]
        for slot in slots:
            filled += slot_counts[slot]
            end = (own[expert] * filled + int(rounding * total)) // max(total, 1)
            shares[slot], given = end - given, end
    return shares


@inner_kernel
def level(
    slot_counts: np.ndarray,
    counts: np.ndarray,
    replicas: np.ndarray,
    starts: np.ndarray,
    reading: tuple[float, float],
    speeds: np.ndarray,
    rotation: int,
) -> None:
    """Even out the ranks' times by changing `slot_counts`, one replicated expert at a time.

    An expert's tokens are taken back and given to its lightest ranks until those are equal. That
    lowers the sum of squared rank loads, whose least value also has the lowest peak. A replica
    that gets any token adds `reading[0]` to its rank's load, and gets at least `reading[1]`.
    """
    overhead, least_share = reading
    loads, width = np.zeros(len(speeds)), len(replicas) // len(speeds)
    for slot, tokens in enumerate(slot_counts[:-1]):
        loads[slot // width] += tokens + overhead * (tokens > 0)
    add_speed_offsets(loads, speeds)
    mine = np.zeros(len(loads), np.int64)
    for _ in range(_SWEEPS):
        before = loads.copy()
        for expert, count in enumerate(counts[:-1]):
            n = starts[expert + 1] - starts[expert]
            if n == 1 or count == 0:
                continue
            for j in range(n):  # insertion sort, lightest rank first; `rotation` rotates ties
                slot = replicas[starts[expert] + (j + rotation) % n]
                loads[slot // width] -= slot_counts[slot] + overhead * (slot_counts[slot] > 0)
                slot_counts[slot], at = 0, j
                while at > 0 and loads[mine[at - 1] // width] > loads[slot // width]:
                    mine[at], at = mine[at - 1], at - 1
                mine[at] = slot
            used, total = 1, count + loads[mine[0] // width]
            while used < n:
                base = loads[mine[used] // width]
                if (total + base) / (used + 1) - base < max(least_share, HANDFUL):
                    break
                used, total = used + 1, total + base
            left = count
            for j in range(used - 1, -1, -1):
                share = (
                    left if j == 0 else min(left, int(total / used - loads[mine[j] // width] + 0.5))
                )
                slot_counts[mine[j]], left = share, left - share
                loads[mine[j] // width] += share + overhead * (share > 0)
        moved = 0.0
        for rank in range(len(loads)):
            moved = max(moved, abs(loads[rank] - before[rank]))
        if moved <= 1:
            break
