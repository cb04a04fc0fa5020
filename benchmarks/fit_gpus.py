"""Fit the figures of the named GPUs in timing/hardware.py to NVIDIA's measurements.

    python -m benchmarks.fit_gpus FOLDER

The tables are from ai-dynamo/aiconfigurator at 095f58a (Apache-2.0), converted to CSV, and are not
distributed here. The fit uses SGLang's DeepEP kernels on DeepSeek-V3's FP8 experts, with uniform
routing. To judge it, each expert-parallel size is predicted from a fit to the others.
"""

from __future__ import annotations

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from tabulate import tabulate

from moe_placement.timing import hardware
from moe_placement.timing.model import EXPERTS, TimeModel, work_of

PREFIXES = {"h100": "h100_sxm", "h200": "h200_sxm", "gb200": "gb200"}
# Prefill kernels have a floor of their own. A token's price comes from rows well above it.
_LEAST_PREFILL_TOKENS = 16_384


class Rows(NamedTuple):
    """One rank's calls."""

    ranks: np.ndarray
    tokens: np.ndarray
    slots: np.ndarray
    active_slots: np.ndarray
    seconds: np.ndarray

    def where(self, chosen: np.ndarray) -> Rows:
        return Rows(*(column[chosen] for column in self))


def read_rows(folder: Path, gpu: str, phase: str) -> Rows:
    (path,) = folder.glob(f"{PREFIXES[gpu]}__moe__sglang__*__wideep_{phase}_moe_perf.csv")
    names = "moe_ep_size", "num_tokens", "topk", "num_experts", "latency"
    with path.open() as file:
        uniform = (row for row in csv.DictReader(file) if row["distribution"] == "uniform")
        ranks, tokens, top_k, experts, ms = np.array(
            [[float(r[n]) for n in names] for r in uniform]
        ).T
    choices = tokens * top_k / ranks
    return Rows(ranks, choices, experts / ranks, np.minimum(choices, experts / ranks), ms / 1e3)


def errors(gpu: hardware.Gpu, rows: Rows) -> np.ndarray:
    costs = (gpu.cost(hardware.DEEPSEEK_V3, int(slots)) for slots in rows.slots)
    each = zip(costs, work_of(rows.tokens, rows.active_slots), strict=True)
    seconds = [TimeModel(cost, 1).usual_seconds(work)[EXPERTS] for cost, work in each]
    return np.array(seconds) / rows.seconds - 1


def fit(name: str, decode: Rows, prefill: Rows) -> hardware.Gpu:
    large = prefill.where(prefill.tokens >= _LEAST_PREFILL_TOKENS)
    per_token = np.polyfit(large.tokens, large.seconds, 1, w=1 / large.seconds)[0]
    flops = float(2 * hardware.DEEPSEEK_V3.parameters / per_token)

    def gpu(x: np.ndarray) -> hardware.Gpu:
        return hardware.Gpu(name, 1e12 * x[0], flops, 1e-6 * x[1], x[2])

    robust = {"bounds": (1e-3, np.inf), "loss": "soft_l1", "f_scale": 0.01}
    return gpu(least_squares(lambda x: errors(gpu(x), decode), [3, 20, 0.05], **robust).x)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder, table = parser.parse_args().folder, []
    for name in PREFIXES:
        decode, prefill = (read_rows(folder, name, phase) for phase in ("generation", "context"))
        left_out = np.abs(
            np.concatenate(
                [
                    errors(
                        fit(name, *(rows.where(rows.ranks != ranks) for rows in (decode, prefill))),
                        decode.where(decode.ranks == ranks),
                    )
                    for ranks in np.unique(decode.ranks)
                ]
            )
        )
        gpu, shipped = fit(name, decode, prefill), hardware.GPUS[name]
        figures = gpu.read_bytes / 1e12, gpu.flops / 1e12, gpu.call_seconds * 1e6, gpu.held_share
        large = prefill.where(prefill.tokens >= _LEAST_PREFILL_TOKENS)
        medians = [np.median(np.abs(errors(shipped, rows))) for rows in (decode, large)]
        table.append([name, *figures, np.median(left_out), left_out.max(), *medians])
    headers = [
        "GPU",
        "TB/s",
        "TFLOP/s",
        "µs a call",
        "idle slot",
        "decode left out: median error",
        "worst",
    ]
    formats = "", ".2f", ".0f", ".1f", *[".1%"] * 5
    print(tabulate(table, [*headers, "as shipped: decode", "large prefill"], floatfmt=formats))


if __name__ == "__main__":
    main()
