"""Local search over one layer, for moves whose forecast saving exceeds their price.

A move involves a slot i on a busy rank and any other slot j:

    swap    they exchange experts
    spread  i's expert takes a further replica in j
    adopt   j's expert takes a further replica in i
"""

from __future__ import annotations

import numpy as np

from moe_placement._jit import inner_kernel, kernel
from moe_placement.policies.chosen import measure_chosen_pieces, measure_chosen_recounts
from moe_placement.policies.levelled import measure_levelled_pieces, measure_levelled_recounts
from moe_placement.policies.move_deltas import (
    EVENLY,
    LEVELLED,
    MoveDeltas,
    Problem,
    Term,
    empty_deltas,
    measure_pieces,
    measure_recounts,
    measure_totals,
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
    prices, terms, sizes = problem.prices, problem.terms, (len(problem.prices), len(slots))
    deltas = (
        empty_deltas(terms[0], *sizes),
        empty_deltas(terms[1], *sizes),
        empty_deltas(terms[2], *sizes),
        empty_deltas(terms[3], *sizes),
    )
    weights, levels = np.zeros(len(terms)), np.ones(len(terms))
    for t in range(len(terms)):
        weights[t] = terms[t].weight
    width = len(slots) // len(prices)
    trial, paid = slots.copy(), np.zeros(len(slots), Real)
    held = np.zeros(prices.shape, np.bool_)
    for j in range(len(slots)):
        held[j // width, slots[j]], paid[j] = True, prices[j // width, slots[j]]

    best, misses = np.inf, 0
    for moves_left in range(max_moves, -1, -1):
        value, budget = 0.0, max_copies
        for t in range(len(terms)):
            if weights[t]:
                levels[t] = _measure_ranks(trial, terms[t], problem.speeds, deltas[t], levels[t])
                value += weights[t] * levels[t]
                for excess in deltas[t].excess:
                    value += weights[t] * excess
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
        for t in range(len(terms)):
            if weights[t]:
                _measure_recounts(trial, terms[t], problem.least, deltas[t], levels[t])
        may_swap = budget != 1 and width > 1
        kind, i, j = _best_move(trial, held, paid, prices, deltas, weights, levels, may_swap)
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
def _measure_ranks(
    slots: np.ndarray, term: Term, speeds: np.ndarray, deltas: MoveDeltas, level: float
) -> float:
    if term.sharing == EVENLY:
        measure_pieces(slots, term, deltas)
    elif term.sharing == LEVELLED:
        measure_levelled_pieces(slots, term, speeds, deltas)
    else:
        measure_chosen_pieces(slots, term, speeds, deltas)
    return measure_totals(deltas, speeds, level)


@inner_kernel
def _measure_recounts(
    slots: np.ndarray, term: Term, least: np.ndarray, deltas: MoveDeltas, level: float
) -> None:
    if term.sharing == EVENLY:
        measure_recounts(slots, term, least, deltas, level)
    elif term.sharing == LEVELLED:
        measure_levelled_recounts(slots, term, least, deltas, level)
    else:
        measure_chosen_recounts(slots, term, least, deltas, level)


@inner_kernel
def _best_move(
    slots: np.ndarray,
    held: np.ndarray,
    paid: np.ndarray,
    prices: np.ndarray,
    deltas: tuple[MoveDeltas, ...],
    weights: np.ndarray,
    levels: np.ndarray,
    may_swap: bool,
) -> tuple[int, int, int]:
    """(kind, i, j) of the best move after its price, among those that lower the excess.

    `deltas`, `weights` and `levels` have an entry for each term.
    """
    ranks, count, main = len(held), len(slots), 0
    # Each other term's busiest rank is tried, and then those of the term that weighs most.
    focus, foci = np.zeros(len(weights) + _FOCUS_RANKS, np.int64), 0
    for t in range(len(weights)):
        main = t if t != 1 and weights[t] > weights[main] else main
    for t in range(len(weights)):
        if weights[t] and t != main:
            focus[foci], foci = t, foci + 1
    focus[foci:] = main
    width, has_spare = count // ranks, count > prices.shape[1]
    strain = deltas[main].strain
    # Per slot j: the price of its expert coming here, of i's going there, and the change in excess.
    here, there = np.zeros(count, Real), np.zeros(count, Real)
    change, of_term = np.zeros(count, Real), np.zeros(count, Real)
    scratch = np.zeros(max(len(deltas[0].piece), 2), Real)

    best, move, tried = _NEVER, (-1, -1, -1), np.zeros(ranks, np.bool_)
    for term in focus[: min(foci + _FOCUS_RANKS, ranks)]:
        busy, excess = -1, deltas[term].excess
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
            my_paid, possible = paid[i], (may_swap, has_spare, strain[i] < np.inf)
            for kind in range(3):
                if not possible[kind]:
                    continue
                change.fill(0.0)
                for t in range(len(weights)):
                    weight = Real(weights[t])
                    if weight > 0:
                        _change_in_excess(kind, i, deltas[t], levels[t], scratch, of_term)
                        for j in range(count):
                            change[j] += weight * of_term[j]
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
    kind: int, i: int, deltas: MoveDeltas, level: float, scratch: np.ndarray, change: np.ndarray
) -> None:
    """Fill `change` [slots] for the move `kind` between i and each j."""
    column = scratch[: len(deltas.piece)]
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
    ranks, loads, moves = len(slots), problem.terms[0].moments[MEAN], 4 * slots.size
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
