"""Four processes on two nodes, which are network namespaces joined by a slow link. It is measured.

    python -m benchmarks.slow_link [--megabits 200]      # needs root and iproute2

Each rank has its own batch, and `attach` is told neither the nodes nor the link. A model with the
default settings and a spare slot on each rank takes turns with one that never moves. Tokens choose
two experts each, by generated popularity. The second half of the run is scored.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

import moe_placement as mp
from benchmarks.common import against_prediction, join_ranks, ratio, timed
from benchmarks.real_routing import Layers

RANKS, EXPERTS, TOKENS, WIDTH, PASSES, LINK = 4, 16, 256, 256, 96, "link0"
TURN = 6  # passes in a row, so that the barriers around them count for little
_ADDRESSES = "192.0.2.1", "192.0.2.2"  # they exist only inside the namespaces
_LOGGED = "cross_node_bytes", "modelled_exchange_seconds", "measured_exchange_seconds"


@contextlib.contextmanager
def two_nodes(megabits: int) -> Iterator[list[str]]:
    def run(*commands: str) -> None:
        for command in commands:
            subprocess.run(command.split(), check=True)

    with contextlib.ExitStack() as made:
        nodes = [f"moe-placement-{os.getpid()}-{number}" for number in range(2)]
        for node in nodes:
            run(f"ip netns add {node}")
            made.callback(run, f"ip netns delete {node}")
        run(f"ip -n {nodes[0]} link add {LINK} type veth peer name {LINK} netns {nodes[1]}")
        for node, address in zip(nodes, _ADDRESSES, strict=True):
            run(
                f"ip -n {node} address add {address}/24 dev {LINK}",
                *(f"ip -n {node} link set {device} up" for device in ("lo", LINK)),
                f"tc -n {node} qdisc add dev {LINK} root tbf rate {megabits}mbit burst 9k limit 9m",
            )
        yield nodes


def launch(megabits: int) -> int:
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LINK, "OMP_NUM_THREADS": "1"}
    torchrun = f"-m torch.distributed.run --nnodes 2 --nproc-per-node {RANKS // 2}".split()
    torchrun += ["--master-addr", _ADDRESSES[0]]
    with two_nodes(megabits) as nodes:
        launchers = []
        for number, node in enumerate(nodes):
            program = [*torchrun, f"--node-rank={number}", "-m", "benchmarks.slow_link"]
            command = ["ip", "netns", "exec", node, sys.executable, *program]
            launchers.append(subprocess.Popen(command, env=environment))
        return max(abs(each.wait()) for each in launchers)


def bytes_on_link() -> int:
    counters = psutil.net_io_counters(pernic=True)[LINK]
    return int(counters.bytes_sent + counters.bytes_recv)


def _batch(popularity: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    ids = torch.stack([torch.multinomial(x.expand(TOKENS, -1), 2) for x in popularity], 1)
    return torch.randn(TOKENS, WIDTH), ids


def _serve_all(model: Layers, batches: list[tuple[torch.Tensor, torch.Tensor]]) -> None:
    for batch in batches:
        model(*batch)


@torch.no_grad()
def serve(trace: Path) -> None:
    models = []
    for _ in range(2):
        torch.manual_seed(0)
        models.append(Layers(EXPERTS))
    runtimes = (
        mp.attach(models[0], spare_slots=RANKS),
        mp.attach(models[1], policy="fixed", trace=trace),
    )
    popularity, sent = (1.2 * torch.randn(2, EXPERTS)).exp(), [0, 0]
    seconds: tuple[list[float], list[float]] = [], []
    torch.manual_seed(dist.get_rank())
    for step in range(0, PASSES, TURN):
        batches = [_batch(popularity) for _ in range(TURN)]
        if step == PASSES // 2:
            before = runtimes[0].summary()
        for index, model in enumerate(models):
            start, took = bytes_on_link(), timed(functools.partial(_serve_all, model, batches))
            if step >= PASSES // 2:
                seconds[index].append(took)
                sent[index] += bytes_on_link() - start
    for runtime in runtimes:
        runtime.detach()
    logged = {name: runtimes[0].summary()[name] - before[name] for name in _LOGGED}
    if dist.get_rank() == 0:
        print(
            f"over never moving: time {ratio(*seconds)}, bytes on the link {sent[0] / sent[1]:.2f}"
        )
        print(
            f"logged bytes over the link's {logged[_LOGGED[0]] / sent[0]:.2f}; "
            f"modelled exchange over measured {logged[_LOGGED[1]] / logged[_LOGGED[2]]:.2f}"
        )
        print(f"tokens/s over never moving: {against_prediction(trace, RANKS, *seconds[::-1])}")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--megabits", type=int, default=200, help="per second, in each direction")
    if "RANK" not in os.environ:
        return launch(parser.parse_args().megabits)
    join_ranks()
    with tempfile.TemporaryDirectory() as folder:
        serve(Path(folder, "loads.safetensors"))
    dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(main())
