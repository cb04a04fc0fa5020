"""The rows that dispatch and combine carry. A row is one token's, there and back.

    exchange   a token travels                                      as in
    choice     once for each expert that it chose                   DeepEP's low-latency mode
    rank       once to each rank that holds any of those            this runtime, with exact=False
    exact      the same, but each choice comes back by itself       this runtime
    node       once to each node, and from there once to each rank  DeepEP's normal mode
    all        to every rank, whatever the placement                an all-reduce or all-gather

Counts do not tell which choices are one token's. So a token is taken to draw its groups of experts,
and then its experts in each, independently by their shares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The share of a row's trip that all of a token's choices on one rank make together.
_TOGETHER = {"choice": 0.0, "exact": 0.5, "rank": 1.0, "node": 1.0}
_STEP, _TINY = 1e-3, 1e-12


class Router(NamedTuple):
    """How a model's tokens choose."""

    top_k: int = 1
    groups: int = 1  # equal runs of consecutive experts
    groups_per_token: int = 1  # that its experts come from
    shared: int = 0  # the last experts, which every token uses

    def group_of(self, slots: np.ndarray) -> np.ndarray:
        routed = int(slots.max()) + 1 - self.shared
        return np.minimum(slots * self.groups // routed, self.groups - 1)


def depends_on_placement(exchange: str | None) -> bool:
    return exchange in _TOGETHER


def joins_choices(exchange: str | None) -> bool:
    """Whether a token's choices travel together where they have the same destination."""
    return bool(_TOGETHER.get(exchange or "", 0))


def rows_per_choice(
    exchange: str | None, router: Router, ranks: int, nodes: int
) -> tuple[float, float]:
    """All rows, and those that cross nodes, if experts lie at random. It traces as plain floats."""
    if exchange not in _TOGETHER:
        return 0.0, 0.0

    def reached(places: int) -> float:
        return places * (1 - (1 - 1 / places) ** router.top_k) / router.top_k

    rows = 1 + _TOGETHER[exchange] * (reached(ranks) - 1)
    return rows, (reached(nodes) if exchange == "node" else rows) * (1 - 1 / nodes)


def rows_of(
    exchange: str,
    router: Router,
    nodes: int,
    flows: np.ndarray,
    slots: np.ndarray,
    sharing: tuple[int, int] = (1, 1),
) -> tuple[np.ndarray, np.ndarray]:
    """The more of what each rank sends and receives, [..., ranks]: in all, and across nodes.

    `flows` [..., nodes, ranks, width] has the choices that each node has for each of `slots`.
    For each of the two, runs of `sharing` ranks share the carrying, and so each has their mean.
    """
    choices, per_node = flows.sum(-1), flows.shape[-2] // nodes
    if exchange == "all":
        tokens = np.broadcast_to(choices.sum((-2, -1))[..., None], choices[..., 0, :].shape)
        return tokens / router.top_k, tokens / router.top_k * (1 - 1 / nodes)
    rows = far = choices
    if together := _TOGETHER[exchange]:
        by_group = _by_group(flows, slots, router)
        rows = far = choices + together * (_tokens_reaching(by_group, router) - choices)
    if exchange == "node":  # all of a node's ranks share the receiving
        far = _tokens_reaching(_by_node(by_group, nodes), router).repeat(per_node, -1) / per_node
    far = far * ~np.eye(nodes, dtype=np.bool_).repeat(per_node, 1)

    def busier_way(each: np.ndarray, run: int) -> np.ndarray:
        ways = each.sum(-2), each.sum(-1).repeat(per_node, -1) / per_node
        return np.maximum(*(_mean_of_runs(way, run) for way in ways))

    return busier_way(rows, sharing[0]), busier_way(far, sharing[1])


def _mean_of_runs(by_rank: np.ndarray, run: int) -> np.ndarray:
    if run == 1:
        return by_rank
    return by_rank.reshape(*by_rank.shape[:-1], -1, run).mean(-1).repeat(run, -1)


def reach_of_nodes(
    router: Router, nodes: int, slots: np.ndarray, slot_counts: np.ndarray
) -> np.ndarray:
    """The share of tokens that each gets, [nodes]. The arrays are [layers, ranks, width]."""
    by_group = _by_node(_by_group(slot_counts[:, None], slots, router), nodes)
    return _tokens_reaching(by_group, router).sum((0, 1)) * router.top_k / slot_counts.sum()


def added_rows(
    exchange: str,
    router: Router,
    nodes: int,
    slots: np.ndarray,
    shares: np.ndarray,
    ids: np.ndarray | None = None,
) -> np.ndarray:
    """The rows per choice that each expert adds by being on each rank, [ranks, experts].

    It adds least where its tokens go anyway. `slots` is one layer's, and `shares` [experts] sum to
    1. `ids` [tokens, top_k], if known, show exactly which experts are chosen together.
    """
    ranks = len(slots)
    places = nodes if exchange == "node" and nodes > 1 else ranks
    held = np.zeros((ranks, len(shares)))
    held[np.arange(ranks)[:, None], slots] = 1
    parts = _by_node(held.T, places) / held.sum(0)[:, None]  # of each expert, in each place
    if ids is None:
        group = router.group_of(np.arange(len(shares)))
        by_group = np.eye(router.groups)[group].T @ (shares[:, None] * parts)
        of_group = by_group.sum(1) + _TINY
        now = by_group / of_group[:, None]
        more = now + _STEP * np.eye(router.groups)[:, :, None]
        chances = [_chance_of_reaching(each, of_group, router) for each in (now, more)]
        slopes = (chances[1] - chances[0]) / _STEP / of_group[:, None]
        added = (slopes[group] * shares[:, None]).T / router.top_k
    else:
        misses, added = np.maximum(1 - parts[ids], _TINY), np.zeros(parts.shape)
        np.add.at(added, ids, misses.prod(1, keepdims=True) / misses)  # by all its other choices
        added = added.T / ids.size
    return _TOGETHER[exchange] * added.repeat(ranks // places, 0)


def _by_group(flows: np.ndarray, slots: np.ndarray, router: Router) -> np.ndarray:
    """[..., nodes, groups, ranks]"""
    if router.groups == 1:
        return flows.sum(-1)[..., None, :]
    is_of_group = np.eye(router.groups, dtype=flows.dtype)[router.group_of(slots)]
    return np.moveaxis(flows.swapaxes(-3, -2) @ is_of_group, -3, -1)


def _by_node(by_rank: np.ndarray, nodes: int) -> np.ndarray:
    return by_rank.reshape(*by_rank.shape[:-1], nodes, -1).sum(-1)


def _tokens_reaching(choices: np.ndarray, router: Router) -> np.ndarray:
    """[..., places], for `choices` [..., groups, places]."""
    of_group = choices.sum(-1) + _TINY
    chance = _chance_of_reaching(choices / of_group[..., None], of_group, router)
    return chance * of_group.sum(-1)[..., None] / router.top_k


def _chance_of_reaching(parts: np.ndarray, loads: np.ndarray, router: Router) -> np.ndarray:
    """[..., places], if each place has `parts` [..., groups, places] of `loads` [..., groups]."""
    chosen = router.groups_per_token
    chances = np.minimum(chosen * loads / loads.sum(-1, keepdims=True), 0.99)
    odds = (chances / (1 - chances))[..., None]
    misses = np.maximum(1 - parts, 0) ** (router.top_k / chosen)

    def over_all_draws(weights: np.ndarray) -> np.ndarray:
        """The sum, over every set of `chosen` groups, of the product of their weights."""
        sums: list = [1.0] + [0.0] * chosen
        for group in range(router.groups):
            for size in range(chosen, 0, -1):
                sums[size] = sums[size] + sums[size - 1] * weights[..., group, :]
        return np.asarray(sums[-1])

    return 1 - over_all_draws(odds * misses) / np.maximum(over_all_draws(odds), 1e-30)
