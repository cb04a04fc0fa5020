"""Our controller beside vLLM's and vllm-ascend's balancers, each running its own code.

    python -m benchmarks.peers                       # on generated traffic
    python -m benchmarks.peers my.npz --layouts 8x9  # on your own counts

Cost is the busiest rank's tokens plus the price of the copies. The best peer is chosen in hindsight
for each case and price: never moving, or any balancer, run at any of a few intervals or just once.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tabulate import tabulate
from tqdm import tqdm

import moe_placement as mp
from benchmarks import peer_policies, traffic
from benchmarks.peer_policies import Peer, holdings
from moe_placement.offline.replay import merge_steps

PRICES = (0.01, 0.1, 1.0)  # of a copy, in units of a rank's mean load in one window
INTERVALS = (1, 3, 10, 30)
GENERATED = ((64, "8x9"), (64, "80x1"), (256, "32x9"), (256, "144x2"))  # experts and layout

# From a window's number and the slots so far, to the slots that serve that window.
Chooser = Callable[[int, np.ndarray], np.ndarray]


def play(loads: np.ndarray, slots: np.ndarray, choose: Chooser) -> tuple[float, int]:
    """The busiest ranks' tokens and the copies, over all of `loads` [windows, layers, experts]."""
    held, tokens, copies = holdings(slots), 0.0, 0
    for index, window in enumerate(loads):
        slots = choose(index, slots)
        before, held = held, holdings(slots)
        copies += int(((held > 0) & (before == 0)).sum())
        tokens += np.einsum("lre,le->lr", held, window / held.sum(1)).max(1).sum()
    return tokens, copies


def on_a_timer(peer: Peer, loads: np.ndarray, interval: int, once: bool, ahead: int) -> Chooser:
    """`ahead` is 1 if the peer sees a window before serving it."""

    def choose(index: int, slots: np.ndarray) -> np.ndarray:
        seen = index + ahead
        is_due = seen == interval if once else seen > 0 and seen % interval == 0
        return peer(loads[seen - interval : seen], slots) if is_due else slots

    return choose


def play_peers(loads: np.ndarray, start: mp.Placement, ahead: int) -> dict[str, tuple[float, int]]:
    makers = [peer_policies.vllm, peer_policies.vllm_matched]
    if start.slots_per_rank > 1:  # vllm-ascend's do not support one
        makers += [peer_policies.swift, peer_policies.flashlb]
    results = {"never moving": play(loads, start.slots, lambda _, slots: slots)}
    for make in makers:
        for interval in INTERVALS:
            for once in (False, True):
                choose = on_a_timer(make(start.num_ranks), loads, interval, once, ahead)
                name = f"{make.__name__} {'once at' if once else 'every'} {interval}"
                results[name] = play(loads, start.slots, choose)
    return results


def play_ours(
    loads: np.ndarray, start: mp.Placement, tokens_per_copy: float, seed: int, ahead: int
) -> tuple[float, int]:
    controller = mp.Controller(
        start, mp.CostModel(1, tokens_per_copy), seed=seed, load_first=bool(ahead)
    )
    ours = on_a_timer(lambda seen, _: controller.step(seen[0]).slots, loads, 1, False, ahead)
    return play(loads, start.slots, ours)


def layout_of(text: str, layers: int, experts: int) -> mp.Placement:
    ranks, width = map(int, text.split("x"))
    return mp.Placement.contiguous(layers, experts, ranks, ranks * width - experts)


def layouts_for(loads: np.ndarray, args: argparse.Namespace) -> list[str]:
    return args.layouts or [f"8x{loads.shape[2] // 8 + 1}"]


def cases(args: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, str]]:
    for path in args.traces:
        loads = merge_steps(mp.read_trace(path), args.merge)
        loads = loads[:, loads.any((0, 2))]
        chosen = np.unique(np.linspace(0, loads.shape[1] - 1, args.layers).astype(int))
        for layout in layouts_for(loads, args):
            yield path.stem, loads[:, chosen], layout
    rng = np.random.default_rng(args.seed)
    for name, kind in () if args.traces else traffic.KINDS.items():
        for experts, layout in GENERATED:
            yield name, kind(rng, (64, args.layers, experts)), layout


def compare_costs(args: argparse.Namespace) -> None:
    rows, ratios, ahead = [], [], int(args.load_first)
    for name, loads, layout in tqdm(list(cases(args)), disable=None):
        start = layout_of(layout, *loads.shape[1:])
        peers, unit = play_peers(loads, start, ahead), loads.sum(2).mean() / start.num_ranks
        for price in PRICES:
            tokens, copies = play_ours(loads, start, price * unit, args.seed, ahead)
            best, peer = min((t + price * unit * c, peer) for peer, (t, c) in peers.items())
            ratios.append((tokens + price * unit * copies) / best)
            rows.append([name, layout, price, ratios[-1], peer, copies, peers["vllm every 1"][1]])
    headers = ["traffic", "layout", "price", "cost / best peer's", "best peer", "copies", "vLLM's"]
    print(tabulate(rows, headers, floatfmt=("", "", "g", ".3f")))
    print(
        f"\nGeometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.3f}, "
        f"lower in {sum(ratio < 1 for ratio in ratios)} of {len(ratios)}\n"
    )


def whole_models(args: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, str]]:
    """Like `cases`, with all layers. Generated traffic has DeepSeek-V3's size."""
    for path in args.traces:
        loads = merge_steps(mp.read_trace(path), args.merge)
        yield from ((path.stem, loads, layout) for layout in layouts_for(loads, args))
    rng = np.random.default_rng(args.seed)
    for kind in () if args.traces else (traffic.shifting, traffic.blending):
        yield from ((kind.__name__, kind(rng, (48, 58, 256)), each) for each in ("32x9", "144x2"))


def compare_times(args: argparse.Namespace) -> None:
    """A step for all layers, taking turns with vLLM's policy."""
    rows = []
    for name, loads, layout in whole_models(args):
        start = layout_of(layout, *loads.shape[1:])
        unit, peer = loads.sum(2).mean() / start.num_ranks, peer_policies.vllm(start.num_ranks)
        ours = [mp.Controller(start, mp.CostModel(1, price * unit)) for price in PRICES]
        slots, clock = start.slots, []
        for window in loads:
            clock.append(time.perf_counter())
            slots = peer(window[None], slots)
            for controller in ours:
                clock.append(time.perf_counter())
                controller.step(window)
        times = np.diff([*clock, time.perf_counter()]).reshape(len(loads), -1)
        figures = (f(times, axis=0) for f in (np.median, np.max))
        rows.append([name, layout, *(str((t[1:] / t[0]).round(2)) for t in figures)])
    print(tabulate(rows, ["traffic", "layout", f"median step / vLLM's at {PRICES}", "slowest"]))


def compare_layer_times(args: argparse.Namespace) -> None:
    """Deciding one layer inside a pass, over vLLM's time for each of its layers."""
    rows = []
    for (name, loads, layout), price in itertools.product(whole_models(args), PRICES):
        start = layout_of(layout, *loads.shape[1:])
        cost = mp.CostModel(1, price * loads.sum(2).mean() / start.num_ranks)
        ours = mp.Controller(start, cost, load_first=True)
        peer = peer_policies.vllm(start.num_ranks)
        slots, is_levelled = start.slots.copy(), start.slots_per_rank > 1
        ratios: tuple[list[float], ...] = [], []  # when nothing moves, and when something does
        for window in loads[:40].astype(float):
            begin = time.perf_counter()
            peer(window[None], slots)
            theirs = (time.perf_counter() - begin) / len(window)
            for layer, counts in enumerate(window):
                begin = time.perf_counter()
                placed = ours.place_layer(layer, counts, slots[layer], 0, is_levelled=is_levelled)
                ratios[placed is not None].append((time.perf_counter() - begin) / theirs)
                slots[layer] = slots[layer] if placed is None else placed
            ours.learn(window)
        rows.append([name, layout, price, *(np.median(each) if each else None for each in ratios)])
    headers = ["traffic", "layout", "price", "median / vLLM's: no move", "a move"]
    print(tabulate(rows, headers, floatfmt=".2f"))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("traces", type=Path, nargs="*", help="files of counts")
    parser.add_argument("--layouts", nargs="+", help="for the traces, as RANKSxSLOTS")
    parser.add_argument("--merge", type=int, default=1, help="steps of a trace in one window")
    parser.add_argument("--layers", type=int, default=3, help="evenly spaced layers to use")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--load-first", action="store_true", help="all see a window, then serve it")
    parser.add_argument("--only", choices=("cost", "time"))
    parser.add_argument("--scratch", type=Path, default=Path(".venv-peers"), help="for the peers")
    args = parser.parse_args()
    peer_policies.install(args.scratch.resolve())
    if args.only != "time":
        compare_costs(args)
    if args.only != "cost":
        (compare_layer_times if args.load_first else compare_times)(args)


if __name__ == "__main__":
    main()
