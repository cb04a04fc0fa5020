"""From the kill of one rank to the next served pass, under torchrun.

    python -m benchmarks.restart [--kills 4]

Two ranks serve a small Qwen3-MoE with autosave. The baseline is the same script without
moe_placement, in which each rank has the whole model and needs no other. No library that shards
experts could restart faster than that.
"""

from __future__ import annotations

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from tabulate import tabulate

_PHASES = "the others stop", "Python and the model", "attach", "the first pass"


def serve(folder: Path, attaches: bool) -> None:
    """It notes when each phase ended, and then serves until it is stopped."""
    ends = [time.time()]
    import torch
    from transformers import AutoModelForCausalLM

    model, ids = AutoModelForCausalLM.from_pretrained(folder), torch.arange(64).view(2, -1)
    ends.append(time.time())
    if attaches:
        import moe_placement as mp

        mp.attach(model, spare_slots=2, autosave=folder / "state", interval=2)
    ends.append(time.time())
    with torch.no_grad():
        model(ids)
        with open(folder / f"rank{os.environ['RANK']}", "a") as notes:
            print(json.dumps([os.getpid(), *ends, time.time()]), file=notes)
        while True:
            model(ids)


def restarts(folder: Path, attaches: bool, kills: int) -> list[float]:
    """The median seconds of each phase."""
    (notes := folder / "rank1").write_text("")
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --max-restarts {kills}"
    program = "--master-addr 127.0.0.1 --master-port 29551 -m benchmarks.restart"
    command = [sys.executable, *f"{torchrun} {program}".split(), "--serve", str(folder)]
    job = subprocess.Popen(command + ["--attach"] * attaches, stderr=subprocess.DEVNULL)

    def start(number: int) -> list[float]:
        while len(lines := notes.read_text().splitlines()) <= number:
            if job.poll() is not None:
                raise RuntimeError("the job has ended")
            time.sleep(0.05)
        return list(json.loads(lines[number]))

    try:
        rows = []
        for number in range(kills):
            process = int(start(number)[0])
            time.sleep(1)
            killed = time.time()
            os.kill(process, signal.SIGKILL)
            ends = start(number + 1)[1:]
            rows.append([end - began for began, end in zip([killed, *ends], ends, strict=False)])
    finally:
        job.terminate()
        job.wait()
    return [median(phase) for phase in zip(*rows, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--kills", type=int, default=4)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--attach", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.serve, args.attach)
    import torch

    from benchmarks.common import qwen

    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        qwen(torch.device("cpu"), 512, 16, 2).save_pretrained(folder)
        ours, bare = (restarts(Path(folder), each, args.kills) for each in (True, False))
    rows = [*zip(_PHASES, ours, bare, strict=True), ("all", sum(ours), sum(bare))]
    print(tabulate(rows, ["seconds", "with moe_placement", "without"], floatfmt=".2f"))
    print(f"over the script without it: {sum(ours) / sum(bare):.2f}")


if __name__ == "__main__":
    main()
