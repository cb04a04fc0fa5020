"""Local search over one layer, for moves whose forecast saving exceeds their price."""

from __future__ import annotations

import numpy as np

from moe_placement._support.jit import inner_kernel, kernel
from moe_placement.cost import CostModel
from moe_placement.policies.search.peak import MEAN, Real, tightest_level
from moe_placement.policies.search.problem import Problem, Term
from moe_placement.policies.search.rank_loads import (
    ADOPT,
    SPREAD,
    SWAP,
    RankLoads,
    add_up,
    change_in_excess,
    empty_rank_loads,
    measure_excess,
    measure_recounts,
)
from moe_placement.policies.search.slot_loads import (
    Layer,
    keeps_to_nodes,
    measure_changes,
    measure_now,
)
from moe_placement.routing.candidates import primaries
from moe_placement.timing.model import TimeModel

# How many moves in a row may fail to pay before the search ends. Moves that pay only together,
# as when several ranks tie for busiest, are found within this many.
_PATIENCE = 3
# How many of the first term's busiest ranks are tried for a move that pays by itself.
_FOCUS_RANKS = 2
_LEAST_SAVING = Real(1e-5)
_NEVER = Real(np.inf)


def compile_search() -> None:
    ones, least, prices = np.ones((2, 1)), np.ones(1, np.int64), (np.zeros((1, 1), Real), 0.0)
    problem = Problem.of([Term(ones)], ones[0], least, prices, TimeModel(CostModel(1, 1), 1))
    improve(np.zeros((1, 1), np.int64), problem, 0, 0)


@kernel
def improve(placed: np.ndarray, problem: Problem, max_copies: int, max_moves: int) -> float:
    """Improve `placed` [ranks, slots] in place, ending with at most `max_copies` paid slots.

    Returns the expected peak plus the prices paid, or inf if it starts over the limit.
    """
    prices, (ranks, width) = problem.prices + problem.rents, placed.shape
    loads = [
        empty_rank_loads(term.rows, problem.nodes if term.node_load else ranks, placed.size)
        for term in problem.terms
    ]
    slots, paid = np.zeros(placed.size, np.int64), np.zeros(placed.size, Real)
    held, levels = np.zeros(prices.shape, np.bool_), np.ones(len(loads))
    for j in range(len(slots)):
        slots[j] = expert = placed[j // width, j % width]
        held[j // width, expert], paid[j] = True, prices[j // width, expert]

    best, misses = np.inf, 0
    for moves_left in range(max_moves, -1, -1):
        layer = _describe(slots, problem)
        value, budget = _expected_time(layer, problem, loads, levels), max_copies
        for j, expert in enumerate(slots):
            value += float(paid[j])
            budget -= int(problem.prices[j // width, expert] > 0)
        misses += 1
        if budget >= 0 and value < best - _LEAST_SAVING:
            best, misses = value, 0
            for j in range(len(slots)):
                placed[j // width, j % width] = slots[j]
        if misses > _PATIENCE or budget < 0 or moves_left == 0:
            break
        for index, each in enumerate(loads):
            measure_changes(layer, problem, index, each.slots, each.totals[MEAN])
            measure_recounts(layer, problem.least, each, levels[index])
        kind, i, j = _best_move(
            layer, held, paid, prices, problem, loads, levels, budget != 1 and width > 1
        )
        if kind < 0:
            break
        into_i = slots[i] if kind == SPREAD else slots[j]
        into_j = slots[j] if kind == ADOPT else slots[i]
        for slot, expert in ((i, into_i), (j, into_j)):
            rank = slot // width
            held[rank, slots[slot]] = False
            slots[slot], held[rank, expert], paid[slot] = expert, True, prices[rank, expert]
    return best


@inner_kernel
def _describe(slots: np.ndarray, problem: Problem) -> Layer:
    counts, replicas = np.zeros(len(problem.least), np.int64), np.zeros(len(slots), np.int64)
    on_node = np.zeros((problem.nodes, len(counts)), np.int64)
    holding = np.zeros(len(counts), np.int64)
    per_node, is_first = len(slots) // problem.nodes, np.zeros(len(slots), np.bool_)
    for node in range(problem.nodes):
        for j in range(node * per_node, (node + 1) * per_node):
            expert = slots[j]
            is_first[j] = on_node[node, expert] == 0
            counts[expert] += 1
            holding[expert] += is_first[j]
            on_node[node, expert] += 1
    for j, expert in enumerate(slots):
        replicas[j] = counts[expert]
    is_primary, coldest = np.ones(len(slots), np.bool_), np.inf
    for expert, load in enumerate(problem.loads):
        coldest = min(coldest, load) if counts[expert] > 1 else coldest
    for term in problem.terms:
        if coldest < term.hot_load:  # else no term needs them, and they take long to find
            is_primary.fill(False)
            for slot in primaries(slots, problem.times):
                is_primary[slot] = True
            break
    return Layer(slots, replicas, is_primary, is_first, on_node, holding)


@inner_kernel
def _expected_time(
    layer: Layer, problem: Problem, loads: list[RankLoads], levels: np.ndarray
) -> float:
    """The weighted sum of the peaks. It fills in `loads`, and `levels` from a guess at them."""
    terms, ranks = problem.terms, len(problem.times)
    means, variances = np.zeros(len(terms) * ranks, Real), np.zeros(len(terms) * ranks, Real)
    value, first, end = 0.0, 0, 0  # the peak's first term, and how many loads it has so far
    for index, each in enumerate(loads):
        start, end = end, end + each.totals.shape[1]
        measure_now(layer, problem, index, each.slots)
        add_up(each, problem.speeds[terms[index].phase, : end - start])
        measure_excess(each, levels[index], variances[start:end])
        for place in range(start, end):
            means[place] = each.totals[MEAN, place - start]
        if index + 1 < len(terms) and terms[index + 1].joins_peak:
            continue
        level = tightest_level(means[:end], variances[:end], levels[index])
        value += terms[index].weight * level
        for member in range(first, index + 1):
            levels[member], room = level, variances[: loads[member].totals.shape[1]]
            value += terms[index].weight * measure_excess(loads[member], level, room)
        first, end = index + 1, 0
    return value


@inner_kernel
def _best_move(
    layer: Layer,
    held: np.ndarray,
    paid: np.ndarray,
    prices: np.ndarray,
    problem: Problem,
    loads: list[RankLoads],
    levels: np.ndarray,
    may_swap: bool,
) -> tuple[int, int, int]:
    """(kind, i, j) of the best move after its price, among those that gain anything."""
    slots, ranks, count, by_node = layer.slots, len(held), len(layer.slots), False
    for term in problem.terms:
        by_node = by_node or (keeps_to_nodes(term) and problem.nodes > 1)
    width, has_spare = count // ranks, count > prices.shape[1]
    # Per slot j: the price of its expert coming here, of i's going there, and the change in excess.
    here, there = np.zeros(count, Real), np.zeros(count, Real)
    change, of_term = np.zeros(count, Real), np.zeros(count, Real)
    room = np.zeros(problem.moments.shape[1], Real)

    best, move = _NEVER, (-1, -1, -1)
    for busy in _focus(slots, problem, loads):
        for j in range(count):
            here[j] = np.inf if held[busy, slots[j]] else prices[busy, slots[j]]
        for i in range(busy * width, (busy + 1) * width):
            for rank in range(ranks):
                price = _NEVER if held[rank, slots[i]] else prices[rank, slots[i]]
                for j in range(rank * width, (rank + 1) * width):
                    there[np.uint64(j)] = price - paid[np.uint64(j)]
            my_paid, possible = paid[i], (may_swap, has_spare, loads[0].on_removing[i] < np.inf)
            for kind in range(3):
                if not possible[kind]:
                    continue
                change.fill(0.0)
                for index, each in enumerate(loads):
                    change_in_excess(kind, i, each, levels[index], room, of_term)
                    weight = Real(problem.terms[index].weight)
                    for j in range(count):
                        change[j] += weight * of_term[j]
                if by_node:
                    _forbid_doubles(kind, i, layer, change)
                # Pricing and choosing are separate loops so that the first one vectorizes.
                better = 0
                for j in range(count):
                    inbound = here[j] - my_paid if kind != SPREAD else Real(0)
                    outbound = there[j] if kind != ADOPT else Real(0)
                    net = change[j] + inbound + outbound
                    change[j] = net if min(change[j], net) < -_LEAST_SAVING else _NEVER
                    better += change[j] < best
                for j in range(count if better else 0):
                    if change[j] < best:
                        best, move = change[j], (kind, i, j)
        if best < 0:
            break
    return move


@inner_kernel
def _focus(slots: np.ndarray, problem: Problem, loads: list[RankLoads]) -> list[int]:
    """The ranks to try: each other term's busiest, the first term's, and that of the most rent."""
    ranks, found = len(problem.times), [0 * len(slots)][:0]
    width, rents = len(slots) // ranks, np.zeros(ranks, Real)
    for turn in range(min(len(loads) - 1 + _FOCUS_RANKS, ranks)):
        busy, excess = -1, loads[turn + 1 if turn + 1 < len(loads) else 0].excess
        for rank in range(ranks):
            if (busy < 0 or excess[rank * width] > excess[busy * width]) and rank not in found:
                busy = rank
        found.append(busy)
    for j, expert in enumerate(slots):
        rents[j // width] += problem.rents[j // width, expert]
    dearest = int(rents.argmax())
    if rents[dearest] > 0 and dearest not in found:
        found.append(dearest)
    return found


@inner_kernel
def _forbid_doubles(kind: int, i: int, layer: Layer, change: np.ndarray) -> None:
    """Rule out a second replica on a node while another has none, as the estimates assume."""
    slots, on_node, nodes = layer.slots, layer.on_node, len(layer.on_node)
    holding = layer.nodes_holding
    mine, per_node = i * nodes // len(slots), len(slots) // nodes

    def crowds(expert: int, source: int, destination: int) -> bool:
        leaves_none = on_node[source, expert] == 1 if kind == SWAP else holding[expert] < nodes
        return on_node[destination, expert] > 0 and leaves_none

    for node in range(nodes):
        if kind == SWAP and node == mine:
            continue
        crowds_there = kind != ADOPT and crowds(slots[i], mine, node)
        for j in range(node * per_node, (node + 1) * per_node):
            if crowds_there or (kind != SPREAD and crowds(slots[j], node, mine)):
                change[j] = np.inf
