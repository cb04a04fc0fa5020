"""EPLB's packing: replicate the hottest experts, then place the largest replicas first."""

from __future__ import annotations

import numpy as np

from moe_placement._support.jit import kernel
from moe_placement.placement import Placement
from moe_placement.policies.packing import EMPTY, refit

_OWN_TOKENS = 0.2  # what a token from a replica's own node weighs, beside one from another
_ROUNDS = 12


def pack_greedily(loads: np.ndarray, least: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """Slots [ranks, width] for `loads` [experts], with at least `least` [experts] replicas."""
    loads = np.ascontiguousarray(loads, np.float64)
    counts = _replicate_hottest(loads, np.array(least, np.int64), ranks, width)
    return _placed(loads, counts, ranks, width, 1)


def pack_as_eplb(loads: np.ndarray, held: Placement, nodes: int = 1, groups: int = 1) -> Placement:
    """EPLB's answer to `loads` [layers, experts]. A layer with none stays as it is `held`.

    Given several `groups`, it packs them onto the `nodes` first, and then each node by itself.
    """
    slots, nodes = held.slots.copy(), nodes if groups > 1 else 1
    members = np.arange(held.num_experts).reshape(groups, -1)
    sizes = held.num_ranks // nodes, held.slots_per_rank
    for layer in np.flatnonzero(loads.any(1)):
        row = loads[layer]
        homes = pack_greedily(row[members].sum(1), np.ones(groups), nodes, groups // nodes)
        by_node = members[homes].reshape(nodes, -1)
        slots[layer] = np.concatenate(
            [own[pack_greedily(row[own], np.ones(len(own)), *sizes)] for own in by_node]
        )
    return Placement(slots)


def pack_by_nodes(
    loads: np.ndarray, least: np.ndarray, ranks: int, width: int, nodes: int, largest: float
) -> np.ndarray:
    """The same for tokens that keep to their own node, where what crosses nodes takes the time.

    Each replica on a further node saves as much, so the hottest experts get one on every node.
    Before that, any expert gets as many as keep each below `largest` times a mean link's traffic.
    """
    hottest, holding = np.argsort(-loads, kind="stable"), np.arange(1, nodes + 1)
    from_afar, spare = loads[:, None] * (nodes - holding) / holding, ranks * width - least.sum()
    counts, most = least, np.inf
    for _ in range(_ROUNDS):  # the mean falls as the counts improve, and the limit with it
        needed = np.maximum(least, 1 + (from_afar > most).sum(1))
        if (left := spare - (needed - least).sum()) < 0:
            most *= 1.1
            continue
        room = np.maximum(nodes - needed[hottest], 0)
        counts = needed.copy()
        counts[hottest] += np.clip(left - (room.cumsum() - room), 0, room)
        most = largest * loads @ np.maximum(nodes - counts, 0) / ranks
    counts = _replicate_hottest(loads, counts.copy(), ranks, width)
    return _placed(
        loads * (np.maximum(nodes - counts, 0) + _OWN_TOKENS), counts, ranks, width, nodes
    )


def _placed(
    loads: np.ndarray, counts: np.ndarray, ranks: int, width: int, nodes: int
) -> np.ndarray:
    slots = _place_largest_first(loads, counts, ranks, width, nodes)
    # The last free slots may all be on ranks that already hold the last expert.
    return refit(slots, counts, loads) if (slots == EMPTY).any() else slots


def compile_greedy_packing() -> None:
    pack_greedily(np.ones(1), np.ones(1), 1, 1)


@kernel
def _replicate_hottest(loads: np.ndarray, counts: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """`counts`, after each slot that is left has gone to the largest load per replica."""
    for _ in range(ranks * width - counts.sum()):
        hottest, heat = 0, -1.0
        for expert in range(len(loads)):
            if counts[expert] < ranks and loads[expert] / counts[expert] > heat:
                hottest, heat = expert, loads[expert] / counts[expert]
        counts[hottest] += 1
    return counts


@kernel
def _place_largest_first(
    loads: np.ndarray, counts: np.ndarray, ranks: int, width: int, nodes: int
) -> np.ndarray:
    """Each replica goes to the lightest rank that can take it, on the nodes that have fewest.

    If none can, a slot stays EMPTY.
    """
    slots = np.full((ranks, width), EMPTY)
    filled, totals, newest = np.zeros(ranks, np.int64), np.zeros(ranks), np.full(ranks, EMPTY)
    unpacked = loads / counts
    for _ in range(len(loads)):
        expert = unpacked.argmax()
        unpacked[expert] = -1
        crowding = np.zeros(nodes)
        for _ in range(counts[expert]):
            lightest, least = -1, (np.inf, np.inf)
            for rank in range(ranks):
                key = crowding[rank * nodes // ranks], totals[rank]
                if key < least and filled[rank] < width and newest[rank] != expert:
                    lightest, least = rank, key
            if lightest >= 0:
                crowding[lightest * nodes // ranks] += 1
                slots[lightest, filled[lightest]] = newest[lightest] = expert
                filled[lightest] += 1
                totals[lightest] += loads[expert] / counts[expert]
    return slots
