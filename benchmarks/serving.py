"""All the runtime's measurements, each as a ratio to a peer within one interleaved run.

python -m benchmarks.serving --trace TRACE.npz                   # two CPU processes
torchrun --nproc-per-node 8 -m benchmarks.serving --width 4096   # GPUs
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import torch.distributed as dist

from benchmarks import decode_time, overheads, real_routing, throughput, token_gaps
from benchmarks.common import Row, join_ranks, relaunch

PARTS = ("memory", "transfer", "throughput", "gaps", "watch", "decode", "routing")


def show(rows: Iterable[Row]) -> None:
    for measure, result in rows:
        if int(os.environ["RANK"]) == 0:
            print(f"{measure:80} {result}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--trace", type=Path, help="recorded top-k choices, for `routing` and `decode`"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--case", default="", help="only throughput cases with this in their name")
    parser.add_argument("--width", type=int, default=512, help="the model's hidden size")
    parser.add_argument("--split", choices=("auto", "even", "level"), default="auto")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        return relaunch("benchmarks.serving", 2)

    device = join_ranks()
    show([(f"on {dist.get_world_size()} {device.type} ranks", "result (range over quarters)")])
    if "memory" in args.only:  # first, while the process has freed nothing that it could reuse
        show(overheads.loading(device, args.width))
    if "transfer" in args.only:
        show(overheads.transferring(device, args.width))
    if "throughput" in args.only:
        show(throughput.measure(device, args.width, args.split, args.case))
    if "gaps" in args.only:
        show(token_gaps.measure(device, args.width))
    leads = dist.get_rank() == 0
    dist.destroy_process_group()
    if leads and "watch" in args.only:
        show(overheads.watching(device, args.width))
    if leads and "decode" in args.only:
        show(decode_time.measure(device, args.trace))
    if leads and "routing" in args.only and args.trace:
        show(real_routing.measure(args.trace, args.split))
    return 0


if __name__ == "__main__":
    sys.exit(main())
