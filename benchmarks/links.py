"""Whether the busiest rank's link sets an exchange's time, as the model of time assumes.

    torchrun --nproc-per-node 8 -m benchmarks.links     # add --nnodes and the rest for a cluster

Every rank sends the same number of rows, at first in equal parts and then with more of them to
rank 0. The prices are fitted to equal parts alone. They then predict each skewed exchange, from
the busiest rank's rows and from the mean rank's.
"""

from __future__ import annotations

import argparse

import numpy as np
import torch
import torch.distributed as dist
from tabulate import tabulate

from benchmarks.common import join_ranks, timed
from moe_placement._support.nodes import count_nodes, node_name

SKEWS, REPEATS = (1.5, 2, 4), 20  # rank 0's rows, over the mean


def seconds_of(rows: np.ndarray, row_bytes: int, device: torch.device) -> float:
    """Of an all-to-all in which every rank sends `rows` [ranks]."""
    sent, received = rows.tolist(), [int(rows[dist.get_rank()])] * len(rows)
    leaving, arriving = (
        torch.zeros(sum(x), row_bytes, dtype=torch.uint8, device=device) for x in (sent, received)
    )

    def repeat() -> None:
        for _ in range(REPEATS):
            dist.all_to_all_single(arriving, leaving, received, sent)

    return min(timed(repeat) for _ in range(3)) / REPEATS


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=1024, help="that each rank sends")
    parser.add_argument("--row-bytes", type=int, default=14_336)
    args, device = parser.parse_args(), join_ranks()
    ranks, table = dist.get_world_size(), []
    names = [""] * ranks
    dist.all_gather_object(names, node_name(device, dist.get_rank()))
    equal = np.full(ranks, max(args.rows // ranks, 1))
    seconds_of(2 * equal, args.row_bytes, device)  # connections and buffers are made at first use
    once, twice = (seconds_of(n * equal, args.row_bytes, device) for n in (1, 2))
    for skew in (skew for skew in SKEWS if skew <= ranks > 1):
        rows = np.rint(equal * np.where(np.arange(ranks) == 0, skew, (ranks - skew) / (ranks - 1)))
        measured = seconds_of(rows.astype(int), args.row_bytes, device)
        by_busiest = once + (twice - once) * (rows[0] / equal[0] - 1)
        table.append([skew, 1e6 * measured, by_busiest / measured, once / measured])
    if dist.get_rank() == 0:
        print(f"{ranks} ranks on {count_nodes(names)} nodes")
        print("Each prediction is over the measured time, so 1 is right")
        print(
            tabulate(
                table,
                ["skew", "measured, µs", "by the busiest rank", "by the mean"],
                floatfmt=".2f",
            )
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
