"""Sending to a replica on the sender's own node. Three nodes, and an expert with three replicas:

replicas on      node 0    node 0    node 1
node 0 sends     1/2       1/2       0
node 1           0         0         1
node 2           1/3       1/3       1/3
"""

from __future__ import annotations

import numpy as np


def nearby_parts(slots: np.ndarray, nodes: int) -> np.ndarray:
    """Each slot's part of what each node has for its expert, [nodes, slots]. `slots` is flat."""
    is_own = _is_own(slots, nodes)
    is_used = is_own | (_per_expert(slots, is_own) == 0)
    return is_used / _per_expert(slots, is_used)


def nearest_parts(slots: np.ndarray, nodes: int, ranks: int) -> np.ndarray:
    """The same under SGLang's static dispatch.

    A rank uses its own replica. Failing that it uses the first on its node, unless that has all.
    """
    is_own, per_node = _is_own(slots, nodes), ranks // nodes
    on_node, everywhere = _per_expert(slots, is_own), np.bincount(slots)[slots]
    is_first = np.zeros(is_own.shape)
    for row, own in zip(is_first, np.split(np.arange(len(slots)), nodes), strict=True):
        row[own[np.unique(slots[own], return_index=True)[1]]] = 1
    fallback = np.where((on_node > 0) & (on_node < everywhere), is_first, 1 / everywhere)
    holders = np.maximum(on_node, per_node)  # more, if a rank has the expert twice
    return is_own / holders + fallback * (1 - on_node / holders)


def _is_own(slots: np.ndarray, nodes: int) -> np.ndarray:
    return np.eye(nodes, dtype=np.bool_).repeat(len(slots) // nodes, 1)


def _per_expert(slots: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """For each slot, the sum of `amounts` [nodes, slots] over its expert's replicas."""
    return np.array([np.bincount(slots, row)[slots] for row in amounts])
