"""A term's load on each slot, now and were its expert to gain or lose a replica.

Slots are flat and rank-major here. The present loads follow the split that will serve. The others
are estimates, and the search finds out by making the move.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from moe_placement._support.jit import inner_kernel
from moe_placement.policies.search.peak import MEAN, VARIANCE, Real
from moe_placement.policies.search.problem import Problem
from moe_placement.routing.candidates import by_expert
from moe_placement.routing.levelling import even_counts, level
from moe_placement.routing.rule import Split
from moe_placement.timing.model import FAR_ROWS, READS

_NOW, _WITH_MORE, _ADDED, _WITH_FEWER = range(4)
_CHANGES = 0, 1, 1, -1  # in the expert's replicas, for each of those
_STEPS = 1024  # levelling works in whole numbers: this many to a slot's mean load


class Layer(NamedTuple):
    """The placement that is being tried."""

    slots: np.ndarray
    replicas: np.ndarray  # [slots]: how many the slot's expert has
    is_primary: np.ndarray  # [slots]
    is_first_on_node: np.ndarray  # [slots]
    on_node: np.ndarray  # [nodes, experts]: replicas
    nodes_holding: np.ndarray  # [experts]


class SlotLoads(NamedTuple):
    """Each is [moments, slots]."""

    now: np.ndarray
    with_more: np.ndarray  # were the slot's expert to gain a replica
    added: np.ndarray  # that replica's
    with_fewer: np.ndarray  # were it to lose another


@inner_kernel
def empty_loads(moments: int, slots: int) -> SlotLoads:
    each = np.zeros((4, moments, slots), Real)
    return SlotLoads(each[0], each[1], each[2], each[3])


@inner_kernel
def measure_now(layer: Layer, problem: Problem, index: int, loads: SlotLoads) -> None:
    """For the term `index`."""
    _fill(layer, problem, index, _NOW * index, loads.now)  # a literal would compile anew
    if _follows_the_batch(problem.terms[index]):
        _level(layer, problem, index, loads.now[MEAN])


@inner_kernel
def measure_changes(
    layer: Layer, problem: Problem, index: int, loads: SlotLoads, rank_loads: np.ndarray
) -> None:
    """The other three, after `measure_now`. `rank_loads` [ranks] are the means."""
    slots, replicas = layer.slots, layer.replicas
    for case in range(_WITH_MORE, len(loads)):
        _fill(layer, problem, index, case, loads[case])
    term, now = problem.terms[index], loads.now[MEAN]
    if not _follows_the_batch(term):
        return

    # Each replica would hand a new one enough to meet the lightest rank half way. It would take an
    # equal part of what another, of average size, leaves behind.
    width, lightest = len(slots) // len(rank_loads), rank_loads.min()
    handed = np.zeros(len(problem.loads), Real)
    for j, expert in enumerate(slots):
        n, fewer = replicas[j], max(1, replicas[j] - 1)
        kept = now[j] * _kept(term, n + 1) / _kept(term, n)
        part = min(kept, max(rank_loads[j // width] - now[j] + kept - lightest, 0) / (n + 1))
        handed[expert] += part
        loads.with_more[MEAN, j] = kept - part
        whole = problem.moments[index, MEAN, expert] * _kept(term, fewer)
        loads.with_fewer[MEAN, j] = now[j] + (whole - now[j]) / fewer**2
    for j, expert in enumerate(slots):
        loads.added[MEAN, j] = handed[expert]


@inner_kernel
def _follows_the_batch(term: Any) -> bool:
    """Whether the split is chosen for each batch, so as to level the ranks."""
    return term.split == Split.LEVELLED.value or term.split == Split.BEST.value


@inner_kernel
def _fill(layer: Layer, problem: Problem, index: int, case: int, out: np.ndarray) -> None:
    """One of SlotLoads' arrays, under a fixed split."""
    term, moments, slots = problem.terms[index], problem.moments[index], layer.slots
    parts, change = np.zeros(len(slots), Real), _CHANGES[case]
    # Reading a tuple's array inside a loop would count a reference each time.
    counts, is_primary, is_first, on_node, holding = layer[1:]
    loads, per_node = problem.loads, len(slots) // len(on_node)
    for node in range(len(on_node)):
        for j in range(node * per_node, (node + 1) * per_node):
            expert, replicas = slots[j], max(1, counts[j] + change)
            if loads[expert] < term.hot_load:  # one replica serves it all
                parts[j] = case != _ADDED and (is_primary[j] or replicas == 1)
            elif term.node_load > 0:
                parts[j] = holding[expert] < len(on_node) if case == _ADDED else is_first[j]
            elif keeps_to_nodes(term):
                held = counts[j], holding[expert], on_node[node, expert]
                parts[j] = _part_by_node(term.column, len(on_node), held, change)
            else:
                parts[j] = _kept(term, replicas) / replicas
    for row in range(len(out)):
        for j in range(len(slots)):
            out[row, j] = moments[row, np.uint64(slots[j])] * parts[j]
    smoothing = Real(term.smoothing * len(problem.times) / len(slots))
    start = Real(term.node_load * problem.nodes / len(slots))
    for j in range(len(slots)):
        out[MEAN, j] += start
        out[VARIANCE, j] = out[VARIANCE, j] * parts[j] + smoothing

    if term.column == READS and not _follows_the_batch(term):
        for j, expert in enumerate(slots):
            if 0 < parts[j] < 1:  # a replica is read if it gets any of its part of the tokens
                idle = max(1 - moments[MEAN, expert] / term.unit, 1e-4) ** parts[j]
                out[MEAN, j] = (1 - idle) * term.unit
                out[VARIANCE, j] = (1 - idle) * idle * term.unit**2 + smoothing


@inner_kernel
def keeps_to_nodes(term: Any) -> bool:
    return term.split == Split.HOT_NEARBY.value or term.split == Split.NEAREST.value


@inner_kernel
def _part_by_node(column: int, nodes: int, held: tuple[int, int, int], change: int) -> float:
    """Of its expert's load, as nearby.py has it. Replicas go to nodes that have none, first."""
    replicas, holding, here = held  # in all; the nodes that have any; and on this node
    neighbours = float(here)
    if (holding < nodes and change > 0) or (holding == replicas > 1 and change < 0):
        holding += change
    else:
        neighbours = max(1.0, here + change / holding)
    from_afar = (nodes - holding) / max(1, replicas + change)
    return from_afar / (nodes - 1) if column == FAR_ROWS else (from_afar + 1 / neighbours) / nodes


@inner_kernel
def _level(layer: Layer, problem: Problem, index: int, means: np.ndarray) -> None:
    term, slots = problem.terms[index], layer.slots
    width, loads = len(slots) // len(problem.times), np.zeros(len(problem.loads) + 1, np.int64)
    for j, expert in enumerate(slots):
        load = problem.moments[index, MEAN, expert] * _kept(term, layer.replicas[j])
        loads[expert] = int(load * _STEPS * width + 0.5)
    replicas, starts = by_expert(slots)
    zero = 0 * width  # a literal would make Numba compile the kernels again
    parts = even_counts(loads, replicas, starts, zero)
    level(parts, loads, replicas, starts, (0.0, 0.0), problem.speeds[term.phase], zero)
    for j in range(len(slots)):
        means[j] = parts[j] / (_STEPS * width)


@inner_kernel
def _kept(term: Any, replicas: int) -> float:
    """The share of an expert's load that counts. A second replica brings most of the discount."""
    if replicas < 2:
        return 1.0
    return (1 - term.discount) * (1 - term.discount * (0.5 - 1 / replicas))
