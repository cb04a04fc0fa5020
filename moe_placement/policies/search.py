"""Local search over one layer, for moves whose forecast saving exceeds their price.

A move involves a slot i on a busy rank and any other slot j:

    swap    they exchange experts
    spread  i's expert takes a further replica in j
    adopt   j's expert takes a further replica in i
"""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel, kernel
from moe_placement.policies.levelled import measure_levelled_ranks, measure_levelled_recounts
from moe_placement.policies.move_deltas import (
    MoveDeltas,
    Problem,
    empty_deltas,
    measure_ranks,
    measure_recounts,
)
from moe_placement.policies.packing import refit
from moe_placement.policies.peak import MEAN, Real, add_excess

# How many moves in a row may fail to pay before the search ends. Moves that pay only together,
# as when several ranks tie for busiest, are found within this many.
_PATIENCE = 3
# How many of the busiest ranks are tried for a move that pays by itself.
_FOCUS_RANKS = 2
# A search that starts far from balance smooths the ranks' loads, by this share of the gap.
SMOOTHING = 0.3
_LEAST_SAVING = Real(1e-5)
_NEVER = Real(np.inf)
_SWAP, _SPREAD, _ADOPT = 0, 1, 2


@kernel
def improve(slots: np.ndarray, problem: Problem, max_copies: int, max_moves: int) -> float:
    """Improve `slots` [ranks * slots] in place, ending with at most `max_copies` paid slots.

    Returns the expected peak plus the prices paid, or inf if `slots` starts over the limit.
    """
    prices, batch = problem.prices, problem.batch
    per_pass = problem.replica_load, problem.tokens_per_pass
    known = Problem(batch.moments, problem.least, prices, *per_pass, batch.smoothing, batch)
    deltas, now = empty_deltas(problem, len(slots)), empty_deltas(known, len(slots))
    width = len(slots) // len(prices)
    trial, paid = slots.copy(), np.zeros(len(slots), Real)
    held = np.zeros(prices.shape, np.bool_)
    for j in range(len(slots)):
        held[j // width, slots[j]], paid[j] = True, prices[j // width, slots[j]]

    best, level, level_now, misses = np.inf, 1.0, 1.0, 0
    for moves_left in range(max_moves, -1, -1):
        level = measure_ranks(trial, problem, deltas, level)
        if batch.is_levelled:
            level_now = measure_levelled_ranks(trial, known, now, level_now)
        elif batch.weight:
            level_now = measure_ranks(trial, known, now, level_now)
        value, budget = level + batch.weight * level_now, max_copies
        for rank in range(len(prices)):
            value += deltas.excess[rank] + batch.weight * now.excess[rank]
        for price in paid:
            value += float(price)
            budget -= int(price > 0)
        misses += 1
        if budget >= 0 and value < best - _LEAST_SAVING:
            best, misses = value, 0
            for j in range(len(slots)):
                slots[j] = trial[j]
        if misses > _PATIENCE or budget < 0 or moves_left == 0:
            break
        measure_recounts(trial, problem, deltas, level)
        if batch.is_levelled:
            measure_levelled_recounts(trial, known, now, level_now)
        elif batch.weight:
            measure_recounts(trial, known, now, level_now)
        both_deltas, levels, may_swap = (deltas, now), (level, level_now), budget != 1 and width > 1
        kind, i, j = _best_move(trial, held, paid, problem, both_deltas, levels, may_swap)
        if kind < 0:
            break
        into_i = trial[i] if kind == _SPREAD else trial[j]
        into_j = trial[j] if kind == _ADOPT else trial[i]
        for slot, expert in ((i, into_i), (j, into_j)):
            rank = slot // width
            held[rank, trial[slot]] = False
            trial[slot], held[rank, expert], paid[slot] = expert, True, prices[rank, expert]
    return best


@inner_kernel
def _best_move(
    slots: np.ndarray,
    held: np.ndarray,
    paid: np.ndarray,
    problem: Problem,
    both_deltas: tuple[MoveDeltas, MoveDeltas],
    levels: tuple[float, float],
    may_swap: bool,
) -> tuple[int, int, int]:
    """(kind, i, j) of the best move after its price, among those that lower the excess.

    `both_deltas` and `levels` are of the forecast, and then of the known batch.
    """
    (deltas, now), weight = both_deltas, Real(problem.batch.weight)
    ranks, count, prices = len(held), len(slots), problem.prices
    width, has_spare = count // ranks, count > len(deltas.counts)
    # Per slot j: the price of its expert coming here, of i's going there, and the change in excess.
    here, there = np.zeros(count, Real), np.zeros(count, Real)
    change, change_now = np.zeros(count, Real), np.zeros(count, Real)
    column, column_now = np.zeros(len(deltas.piece), Real), np.zeros(len(now.piece), Real)

    best, move, tried = _NEVER, (-1, -1, -1), np.zeros(ranks, np.bool_)
    for focus in range(min(_FOCUS_RANKS + int(weight > 0), ranks)):
        busy, excess = -1, now.excess if weight and focus == 0 else deltas.excess
        for rank in range(ranks):
            if not tried[rank] and (busy < 0 or excess[rank] > excess[busy]):
                busy = rank
        tried[busy] = True
        for j in range(count):
            here[j] = np.inf if held[busy, slots[j]] else prices[busy, slots[j]]
        for i in range(busy * width, (busy + 1) * width):
            for rank in range(ranks):
                price = _NEVER if held[rank, slots[i]] else prices[rank, slots[i]]
                for j in range(rank * width, (rank + 1) * width):
                    there[np.uint64(j)] = price - paid[np.uint64(j)]
            my_paid, possible = paid[i], (may_swap, has_spare, deltas.strain[i] < np.inf)
            for kind in range(3):
                if not possible[kind]:
                    continue
                _change_in_excess(kind, i, deltas, levels[0], column, change)
                if weight:
                    _change_in_excess(kind, i, now, levels[1], column_now, change_now)
                    for j in range(count):
                        change[j] += weight * change_now[j]
                # Pricing and choosing are separate loops so that the first one vectorizes.
                better = 0
                for j in range(count):
                    inbound = here[j] - my_paid if kind != _SPREAD else Real(0)
                    outbound = there[j] if kind != _ADOPT else Real(0)
                    net = change[j] + inbound + outbound
                    change[j] = net if change[j] < -_LEAST_SAVING else _NEVER
                    better += change[j] < best
                for j in range(count if better else 0):
                    if change[j] < best:
                        best, move = change[j], (kind, i, j)
        if best < 0:
            break
    return move


@inner_kernel
def _change_in_excess(
    kind: int, i: int, deltas: MoveDeltas, level: float, column: np.ndarray, change: np.ndarray
) -> None:
    """Fill `change` [slots] for the move `kind` between i and each j. `column` is scratch."""
    piece, grown, rest, spare = deltas.piece, deltas.grown, deltas.rest, deltas.spare
    relief, strain, rank_excess = deltas.relief, deltas.strain, deltas.rank_excess
    my_excess, my_relief, my_strain = rank_excess[i], relief[i], strain[i]
    if kind == _SWAP:
        for j in range(len(change)):
            change[j] = -my_excess - rank_excess[j]
    elif kind == _SPREAD:
        for j in range(len(change)):
            change[j] = my_relief + strain[j] - rank_excess[j]
    else:
        for j in range(len(change)):
            change[j] = my_strain + relief[j] - my_excess
    if kind != _SPREAD:  # j's expert arrives on i's rank
        for row in range(len(column)):
            column[row] = rest[row, i]
        add_excess(piece if kind == _SWAP else grown, column, level, spare, change)
    if kind != _ADOPT:  # i's expert arrives on j's
        arriving = piece if kind == _SWAP else grown
        for row in range(len(column)):
            column[row] = arriving[row, i]
        add_excess(rest, column, level, spare, change)


def explore(
    slots: np.ndarray, problem: Problem, max_copies: int, tries: int, rng: np.random.Generator
) -> float:
    """`improve` on `slots` [ranks, slots], then `tries` more times from other replica counts.

    With few slots per rank the pieces are coarse, and the best counts may be several bad moves
    away. Each try makes a few random experts take another replica, searches, then lets them go.
    """
    ranks, loads, moves = len(slots), problem.moments[MEAN], 4 * slots.size
    best = improve(slots.reshape(-1), problem, max_copies, moves)
    for _ in range(tries):
        counts, least = np.bincount(slots.ravel()), problem.least.copy()
        for expert in slots.flat[rng.integers(slots.size, size=rng.integers(1, 4))]:
            raised = min(counts[expert] + 1, ranks)
            if least.sum() - least[expert] + raised <= slots.size:
                least[expert] = raised
        if (least <= counts).all():
            continue
        trial = refit(slots, least, loads)
        improve(trial.reshape(-1), problem._replace(least=least), max_copies, moves)
        value = improve(trial.reshape(-1), problem, max_copies, moves)
        if value < best - _LEAST_SAVING:
            best, slots[:] = value, trial
    return best
