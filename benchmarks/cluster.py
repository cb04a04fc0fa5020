"""A layer's whole time on a cluster, dispatch and combine included. All of it is modelled.

    python -m benchmarks.cluster decode [TRACE]     # DeepEP's low-latency mode
    python -m benchmarks.cluster prefill [TRACE]    # its normal mode

Every rank routes its own tokens, with DeepSeek-V3's experts and router on H200s. Tokens are drawn
one by one, by generated popularity or by the trace's, and their rows are counted one by one: only
the prices are the package's. The plugin learns from six windows and is scored on six more, with
its copies. EPLB packs once, from the first six and for free, and splits evenly.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tabulate import tabulate

import moe_placement as mp
from moe_placement._engines import EngineBalancer, Layout, ModelFacts
from moe_placement._engines.choosing import ReplicaChooser
from moe_placement.placement import Placement
from moe_placement.policies.greedy_packing import pack_as_eplb
from moe_placement.timing import hardware
from moe_placement.timing.copies import move_seconds
from moe_placement.timing.model import TimeModel, expert_work, with_rows

LAYOUTS = ((16, 18), (32, 9), (64, 5), (144, 2))  # ranks and slots
NODE, EXPERTS, TOP_K, GROUPS, GROUPS_PER_TOKEN, LAYERS, WINDOWS = 8, 256, 8, 8, 4, 3, 12
_POOL = 2**15  # tokens that are routed once, and drawn from


class Phase(NamedTuple):
    exchange: str
    tokens: tuple[int, ...]  # on each rank
    interval: int  # steps in a window
    played: int  # of those


PHASES = {
    "decode": Phase("choice", (4, 32, 128), 1024, 8),
    "prefill": Phase("node", (1024, 4096), 1024, 1),
}


class Cluster(NamedTuple):
    layers: int
    experts: int
    ranks: int
    width: int
    ranks_per_node: int = NODE
    top_k: int = TOP_K
    groups: int = GROUPS


class Design:
    """The engine plugin with replicas chosen, at its default prices, as an engine calls it."""

    chooses = True

    def __init__(self, cluster: Any, phase: Phase = PHASES["decode"]) -> None:
        layers, experts, ranks, width, per_node = cluster[:5]
        size, nodes = hardware.DEEPSEEK_V3, ranks // per_node
        facts = ModelFacts(
            size.parameters,
            int(size.bytes),
            passes=phase.interval,
            top_k=cluster.top_k,
            width=size.width,
            groups=(cluster.groups, max(cluster.groups // 2, 1)),
            exchange=phase.exchange,
            nodes=nodes,
        )
        self._balancer, self._per_node = EngineBalancer(__name__), per_node
        self._balancer.describe(layers, experts, facts)
        self._layout = Layout(ranks * width, ranks, nodes, cluster.groups)
        self.slots = mp.Placement.contiguous(layers, experts, ranks, ranks * width - experts).slots
        rule, cpu = facts.rule(self._balancer.settings, self.slots), torch.device("cpu")
        self.cost = facts.cost(self._balancer.settings, np.ones((1, 1)), ranks, width)
        self._top_k = cluster.top_k
        self._choosers = [  # a node's ranks have the same tables
            ReplicaChooser(self._map, ranks, rank, lambda: rule, cpu)
            for rank in range(0, ranks * self.chooses, per_node)
        ]

    def learn(self, counts: np.ndarray, weight: float) -> None:
        """`counts` is [steps, senders, layers, experts], and each step stands for `weight`."""
        self.plan(counts.sum(1), weight)

    def plan(self, summed: np.ndarray, weight: float) -> None:
        """The same, for counts that are summed over the senders."""
        steps = self._balancer.steps(summed, weight, self._layout.ranks, None)
        for chooser in self._choosers:
            chooser.has_chosen[:] = [True] * len(self.slots)  # also in windows that were not routed
            steps = self._balancer.steps(summed, weight, self._layout.ranks, chooser)
        answer = self._balancer.rebalance(weight * summed.sum(0), self._map, self._layout, steps)
        self.slots = answer.reshape(self.slots.shape)
        for chooser in self._choosers:
            chooser.follow(range(len(answer)), answer)

    def table(self, layer: int, sender: int, tokens: int) -> tuple[np.ndarray, np.ndarray]:
        """What the engine looks slots up in: [experts, replicas], and how many of those count."""
        if self.chooses:
            ids, chooser = (
                torch.empty(tokens, self._top_k),
                self._choosers[sender // self._per_node],
            )
            if choice := chooser.choose(layer, ids, None, self._layout.ranks):
                return choice.slots.numpy(), choice.replicas.numpy()
        return all_replicas(self.slots[layer])

    def route(self, layer: int, sender: int, tokens: int, counts: np.ndarray) -> np.ndarray:
        """Each slot's tokens [steps, slots], for one rank's `counts` [steps, experts]."""
        table, replicas = self.table(layer, sender, tokens)
        expert, place = np.nonzero(np.arange(table.shape[1]) < replicas[:, None])
        turn = (place + sender + np.arange(len(counts))[:, None]) % replicas[expert]
        sent = np.zeros((len(counts), self._layout.slots), np.int64)
        sent[:, table[expert, place]] = (counts[:, expert] + turn) // replicas[expert]
        return sent

    @property
    def _map(self) -> np.ndarray:
        return self.slots.reshape(len(self.slots), -1)


class MapsOnly(Design):
    chooses = False


def all_replicas(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    replicas = np.bincount(slots.ravel())
    table = np.zeros((len(replicas), replicas.max()), np.int64)
    table[np.arange(table.shape[1]) < replicas[:, None]] = slots.ravel().argsort(kind="stable")
    return table, replicas


def routed(popularity: np.ndarray, rng: np.random.Generator, tokens: int = _POOL) -> np.ndarray:
    """Ids [tokens, top_k]: the best experts of the groups whose two best experts are best."""
    scores = (np.log(popularity + 1e-9) + rng.gumbel(size=(tokens, EXPERTS))).reshape(
        tokens, GROUPS, -1
    )
    of_group = np.partition(scores, -2)[..., -2:].sum(-1)
    scores[of_group < np.sort(of_group)[:, -GROUPS_PER_TOKEN, None]] = -np.inf
    return np.argpartition(-scores.reshape(tokens, -1), TOP_K)[:, :TOP_K]


def counted_work(chosen: np.ndarray, width: int, exchange: str) -> np.ndarray:
    """[ranks, columns] of one step, for the slots `chosen` [ranks, tokens, top_k]."""
    ranks, sender = len(chosen), np.arange(len(chosen))[:, None, None]

    def sent(places: np.ndarray, count: int) -> np.ndarray:
        """Rows [senders, count], for each choice's place."""
        places = np.sort(places)
        is_a_row = (
            np.ones(places.shape) if exchange == "choice" else np.diff(places, prepend=-1) > 0
        )
        return np.bincount(
            (sender * count + places).ravel(), is_a_row.ravel(), ranks * count
        ).reshape(ranks, -1)

    node, rows = np.arange(ranks) // NODE, sent(chosen // width, ranks)
    far = rows
    if exchange == "node":  # to the rank that has the sender's position in that node
        is_peer = np.arange(ranks)[:, None] % NODE == np.arange(ranks) % NODE
        far = sent(chosen // width // NODE, ranks // NODE)[:, node] * is_peer
    far = far * (node[:, None] != node)
    work = expert_work(np.bincount(chosen.ravel(), minlength=ranks * width).reshape(ranks, -1))
    return with_rows(work, *(np.maximum(each.sum(0), each.sum(1)) for each in (rows, far)))


def eplb(loads: np.ndarray, ranks: int, width: int) -> np.ndarray:
    """As the engines run it: groups onto nodes if they divide, and then experts onto ranks."""
    nodes, layout = ranks // NODE, Placement.contiguous(1, EXPERTS, ranks, ranks * width - EXPERTS)
    return pack_as_eplb(loads[None], layout, nodes, 1 if GROUPS % nodes else GROUPS).slots[0]


def compare(
    pools: list[np.ndarray], ranks: int, width: int, tokens: int, phase: Phase
) -> list[float]:
    """Microseconds of a layer for EPLB; and over that, in order, maps only and replicas chosen."""
    rng, cluster = np.random.default_rng(0), Cluster(len(pools), EXPERTS, ranks, width)
    designs = [MapsOnly(cluster, phase), Design(cluster, phase)]
    weight = phase.interval / phase.played
    model, in_order = TimeModel(designs[0].cost, ranks, ranks // NODE), designs[0].slots
    learned, seconds = np.zeros((len(pools), EXPERTS)), np.zeros(4)
    for window in range(WINDOWS):
        ids = [pool[rng.integers(len(pool), size=(phase.played, ranks, tokens))] for pool in pools]
        counts = np.stack(
            [
                np.apply_along_axis(np.bincount, 2, x.reshape(*x.shape[:2], -1), minlength=EXPERTS)
                for x in ids
            ],
            2,
        )
        is_scored = window >= WINDOWS // 2
        learned += counts.sum((0, 1)) * (not is_scored)
        for layer, own in enumerate(ids if is_scored else ()):
            fixed = eplb(learned[layer], ranks, width), in_order[layer]
            tables = [[all_replicas(slots)] * ranks for slots in fixed]
            tables += [
                [each.table(layer, rank, tokens) for rank in range(ranks)] for each in designs
            ]
            turns = rng.integers(2**30, size=own.shape)
            for index, by_rank in enumerate(tables):
                chosen = np.stack(
                    [t[own[:, r], turns[:, r] % n[own[:, r]]] for r, (t, n) in enumerate(by_rank)],
                    1,
                )
                seconds[index] += weight * sum(
                    model.seconds(counted_work(x, width, phase.exchange)).sum() for x in chosen
                )
        for index, design in enumerate(designs, 2):
            before = design.slots
            design.learn(counts, weight)
            seconds[index] += is_scored * move_seconds(model.cost, before, design.slots, NODE)
    return [
        1e6 * seconds[0] / (WINDOWS // 2 * phase.interval * len(pools)),
        *seconds[1:] / seconds[0],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("phase", choices=PHASES)
    parser.add_argument("trace", nargs="?", type=Path, help=f"of {EXPERTS} experts")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    totals = (
        mp.read_trace(args.trace)[:30].sum(0)
        if args.trace
        else rng.lognormal(0, 0.7, (LAYERS, EXPERTS))
    )
    totals, phase = totals[totals.any(1)], PHASES[args.phase]
    pools = [routed(totals[n], rng) for n in np.linspace(0, len(totals) - 1, LAYERS).astype(int)]
    cases = [(*layout, tokens) for layout in LAYOUTS for tokens in phase.tokens]
    figures = np.array([compare(pools, *case, phase) for case in cases])
    rows = [
        ["{} x {}".format(*case), case[2], *row] for case, row in zip(cases, figures, strict=True)
    ]
    rows.append(["geometric mean", "", None, *np.exp(np.log(figures[:, 1:]).mean(0))])
    headers = [
        "ranks x slots",
        "tokens a rank",
        "EPLB, µs",
        "in order",
        "maps only",
        "replicas chosen",
    ]
    print(tabulate(rows, headers, floatfmt=("", "", ".0f", ".3f", ".3f", ".3f")))


if __name__ == "__main__":
    main()
