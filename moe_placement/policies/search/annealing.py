"""Simulated annealing of one layer, on the true cost of a set of steps.

A proposal changes the load of a few ranks only. It is priced from those, and from the peak of each
step unless one of them held that, so most proposals never look at the other ranks.
"""

from __future__ import annotations

import math

import numpy as np

from moe_placement._support.jit import kernel


@kernel
def anneal(
    slots: np.ndarray, loads: np.ndarray, prices: np.ndarray, draws: np.ndarray, temperature: float
) -> None:
    """Anneal `slots` [ranks, width] in place, on `loads` [experts, steps].

    The cost is the summed peak, plus `prices` [ranks, experts] for what is held. Each row of
    `draws` [proposals, 4] has uniform numbers that choose a move and its luck.
    """
    ranks, width = slots.shape
    experts, steps = loads.shape
    counts, holders = np.zeros(experts, np.int64), np.zeros((experts, ranks), np.int64)
    held, rank_loads = np.zeros((ranks, experts), np.bool_), np.zeros((ranks, steps))
    for rank in range(ranks):
        for expert in slots[rank]:
            holders[expert, counts[expert]], held[rank, expert] = rank, True
            counts[expert] += 1
    for rank in range(ranks):
        for expert in slots[rank]:
            for step in range(steps):
                rank_loads[rank, step] += loads[expert, step] / counts[expert]
    leaders = np.zeros(steps, np.int64)  # the busiest rank of each step
    for step in range(steps):
        leaders[step] = rank_loads[:, step].argmax()
    peaks = np.array([rank_loads[leaders[step], step] for step in range(steps)])
    current = peaks.sum()

    # The ranks that a proposal touches, and the change in their shares of its two experts.
    touched, place = np.zeros(ranks, np.int64), np.full(ranks, -1)
    of_a, of_b = np.zeros(ranks), np.zeros(ranks)
    new_peaks, new_leaders = np.zeros(steps), np.zeros(steps, np.int64)
    for index in range(len(draws)):
        p, i = divmod(int(draws[index, 0] * slots.size), width)
        q, j = divmod(int(draws[index, 1] * slots.size), width)
        a, b = slots[p, i], slots[q, j]
        is_swap = draws[index, 2] < 0.5 or counts[a] == 1  # else b takes a replica from a
        if held[p, b] or (is_swap and (held[q, a] or width == 1)):
            continue
        price = prices[p, b] - prices[p, a] + (prices[q, a] - prices[q, b] if is_swap else 0.0)
        if price == np.inf:
            continue

        n, touched[0], place[p], of_a[0] = 1, p, 0, -1 / counts[a]
        of_b[0] = 1 / (counts[b] + (not is_swap))
        if is_swap:
            n, touched[1], place[q], of_a[1], of_b[1] = 2, q, 1, -of_a[0], -of_b[0]
        for k in range(0 if is_swap else counts[a] + counts[b]):
            rank = holders[a, k] if k < counts[a] else holders[b, k - counts[a]]
            if place[rank] < 0:
                touched[n], place[rank], of_a[n], of_b[n] = rank, n, 0.0, 0.0
                n += 1
            if k >= counts[a]:
                of_b[place[rank]] = of_b[0] - 1 / counts[b]
            elif rank != p:
                of_a[place[rank]] = 1 / (counts[a] - 1) + of_a[0]

        value = 0.0
        for step in range(steps):
            peak, leader = peaks[step], leaders[step]
            if place[leader] >= 0:
                peak = -1.0
                for rank in range(ranks):
                    if rank_loads[rank, step] > peak and place[rank] < 0:
                        peak, leader = rank_loads[rank, step], rank
            for k in range(n):
                load = (
                    rank_loads[touched[k], step]
                    + of_a[k] * loads[a, step]
                    + of_b[k] * loads[b, step]
                )
                if load > peak:
                    peak, leader = load, touched[k]
            new_peaks[step], new_leaders[step] = peak, leader
            value += peak
        for k in range(n):
            place[touched[k]] = -1
        rise, heat = value + price - current, current * temperature * (1 - index / len(draws))
        if rise > 0 and rise > -heat * math.log(1 - draws[index, 3]):
            continue

        current = value
        for step in range(steps):
            peaks[step], leaders[step] = new_peaks[step], new_leaders[step]
            for k in range(n):
                rank_loads[touched[k], step] += of_a[k] * loads[a, step] + of_b[k] * loads[b, step]
        for rank, slot, old, new in ((p, i, a, b), (q, j, b, a)):
            for k in range(counts[old]):
                if holders[old, k] == rank:
                    holders[old, k] = holders[old, counts[old] - 1]
            counts[old] -= 1
            holders[new, counts[new]], slots[rank, slot] = rank, new
            counts[new] += 1
            held[rank, old], held[rank, new] = False, True
            if not is_swap:
                break
