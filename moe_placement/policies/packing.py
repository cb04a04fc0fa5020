"""Giving experts the replicas they must have while changing as few slots as possible."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from moe_placement._support.jit import inner_kernel, kernel
from moe_placement.placement import Placement

EMPTY = -1


def refit(
    slots: np.ndarray, least: np.ndarray, loads: np.ndarray, allowed: np.ndarray | None = None
) -> np.ndarray:
    """A valid layer [ranks, slots], close to `slots`, with at least `least` [experts] replicas.

    `slots` may hold EMPTY or repeat an expert on a rank. `loads` [experts] breaks ties towards
    balance, and `allowed` [ranks, experts] says where an expert may be. Experts that stay on a rank
    keep their slot.
    """
    if allowed is None:
        allowed = np.ones((len(slots), len(least)), dtype=np.bool_)
    fitted = refit_quickly(slots, least, loads, allowed)
    return _refit_by_flow(slots, least, allowed) if fitted is None else fitted


def refit_quickly(
    slots: np.ndarray, least: np.ndarray, loads: np.ndarray, allowed: np.ndarray
) -> np.ndarray | None:
    """`refit`, or None in the rare case that needs a solver."""
    fitted = np.array(slots, dtype=np.int64, order="C")
    least, loads = np.array(least, dtype=np.int64), np.array(loads, dtype=np.float64)
    return fitted if _refit_directly(fitted, least, loads, allowed) else None


def repaired(slots: np.ndarray, experts: int) -> Placement:
    """The nearest valid placement to another engine's `slots` [layers, ranks, slots]."""
    ones = np.ones(experts)
    return Placement([refit(layer, ones, ones) for layer in slots])


def compile_packing() -> None:
    """Run `refit` once, so that no serving step waits for the compiler."""
    refit(np.array([[0]]), np.ones(1), np.ones(1))


@kernel
def _refit_directly(
    slots: np.ndarray, least: np.ndarray, loads: np.ndarray, allowed: np.ndarray
) -> bool:
    """Refit in place with one copy per missing replica; False if this greedy order gets stuck."""
    ranks, width = slots.shape
    experts = len(least)
    counts = np.zeros(experts, np.int64)
    open_to = allowed.copy()
    for rank in range(ranks):
        for slot in range(width):
            expert = slots[rank, slot]
            if expert != EMPTY and open_to[rank, expert]:
                open_to[rank, expert] = False
                counts[expert] += 1
            else:
                slots[rank, slot] = EMPTY

    for expert in range(experts):
        while counts[expert] < least[expert]:
            rank, slot = _cheapest_slot(slots, counts, least, loads, open_to[:, expert])
            if rank < 0:
                return False
            if slots[rank, slot] != EMPTY:
                counts[slots[rank, slot]] -= 1
            slots[rank, slot], open_to[rank, expert] = expert, False
            counts[expert] += 1

    for rank in range(ranks):
        for slot in range(width):
            if slots[rank, slot] == EMPTY:
                hottest, heat = EMPTY, -1.0
                for expert in range(experts):
                    if open_to[rank, expert] and loads[expert] / counts[expert] > heat:
                        hottest, heat = expert, loads[expert] / counts[expert]
                if hottest == EMPTY:
                    return False
                slots[rank, slot], open_to[rank, hottest] = hottest, False
                counts[hottest] += 1
    return True


@inner_kernel
def _cheapest_slot(
    slots: np.ndarray, counts: np.ndarray, least: np.ndarray, loads: np.ndarray, ranks: np.ndarray
) -> tuple[int, int]:
    """Among `ranks` (a mask), an empty slot or else the surplus replica that is missed least."""
    best, best_rank, best_slot = np.inf, -1, -1
    for rank in range(len(slots)):
        if not ranks[rank]:
            continue
        rank_load = 0.0
        for expert in slots[rank]:
            if expert != EMPTY:
                rank_load += loads[expert] / counts[expert]
        for slot in range(slots.shape[1]):
            expert = slots[rank, slot]
            if expert == EMPTY:
                harm = -1 / (1 + rank_load)  # below any replica's, and lowest on the lightest rank
            elif counts[expert] > least[expert]:
                harm = rank_load + loads[expert] * (1 / (counts[expert] - 1) - 1 / counts[expert])
            else:
                continue
            if harm < best:
                best, best_rank, best_slot = harm, rank, slot
    return best_rank, best_slot


def _refit_by_flow(slots: np.ndarray, least: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The fewest copies exactly, as a transport problem. Needed when a replica must make way."""
    ranks, width = slots.shape
    experts = len(least)
    held = (slots[:, :, None] == np.arange(experts)).any(1)
    per_rank = sparse.kron(sparse.eye(ranks), np.ones((1, experts)))
    per_expert = sparse.kron(np.ones((1, ranks)), sparse.eye(experts))
    result = optimize.milp(
        c=(~held).ravel().astype(float),
        integrality=np.ones(held.size),
        bounds=optimize.Bounds(0, allowed.ravel().astype(float)),
        constraints=[
            optimize.LinearConstraint(per_rank, width, width),
            optimize.LinearConstraint(per_expert, least, np.inf),
        ],
    )
    if not result.success:
        raise ValueError(f"{ranks} ranks of {width} slots cannot hold the replicas asked for")
    fitted = np.full(slots.shape, EMPTY, dtype=np.int64)
    for rank, chosen in enumerate(result.x.reshape(ranks, experts) > 0.5):
        for expert in np.flatnonzero(chosen & held[rank]):
            fitted[rank, np.argmax(slots[rank] == expert)] = expert
        fitted[rank, fitted[rank] == EMPTY] = np.flatnonzero(chosen & ~held[rank])
    return fitted
