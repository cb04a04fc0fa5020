"""Fit the prices of dispatch and combine in timing/hardware.py to NVIDIA's measurements of DeepEP.

    python -m benchmarks.fit_exchange FOLDER

The tables are those of fit_gpus.py, with uniform routing on nodes of 8. To judge the fit, the rows
of each batch size are predicted from all other sizes, and those of each number of nodes from the
other numbers. The last lines try the shipped prices on tables that were not fitted at all.
"""

from __future__ import annotations

import argparse
import csv
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from tabulate import tabulate

from moe_placement.cost import CostModel
from moe_placement.timing import hardware
from moe_placement.timing.exchange import Router
from moe_placement.timing.hardware import Wire
from moe_placement.timing.model import EXCHANGE, TimeModel

_NODE, _USUAL_SMS = 8, "20"  # GPUs; and the streaming processors that DeepEP takes by default


class Row(NamedTuple):
    nodes: int
    tokens: int  # on each rank
    top_k: int
    width: int
    seconds: float


def read_rows(folder: Path, pattern: str) -> list[Row]:
    (path,) = folder.glob(pattern)
    with path.open() as file:
        rows = [
            row for row in csv.DictReader(file) if row.get("dispatch_sms", _USUAL_SMS) == _USUAL_SMS
        ]
    sizes = "node_num", "num_token", "num_topk", "hidden_size"
    return [
        Row._make(
            [
                *(int(row[name]) for name in sizes),
                1e-6 * sum(float(row[k]) for k in row if k.endswith("_us")),
            ]
        )
        for row in rows
    ]


def errors(
    rows: list[Row], exchange: str, wire: Wire | None = None, gpu: str = "h200"
) -> np.ndarray:
    def predicted(row: Row) -> float:
        ranks, size = _NODE * row.nodes, hardware.DEEPSEEK_V3._replace(width=row.width)
        cost = hardware.GPUS[gpu].with_exchange(
            CostModel(1, 1), size, exchange, ranks, row.nodes, wire
        )
        model = TimeModel(cost, ranks, row.nodes, Router(row.top_k))
        slots = np.arange(ranks)[:, None]
        work = model.expected_work(np.full(slots.shape, row.tokens * row.top_k), slots, 1)
        return float(model.seconds(work)[EXCHANGE])

    return np.array([predicted(row) / row.seconds - 1 for row in rows])


def low_latency(x: np.ndarray) -> Wire:
    return Wire((x[0], *[x[1]] * 3), x[2], (x[3],) * 3)


def normal(x: np.ndarray) -> Wire:
    return Wire(tuple(x[:4]), x[4], tuple(x[5:]))


def fit(
    rows: list[Row], exchange: str, wire: Callable[[np.ndarray], Wire], guess: list[float]
) -> np.ndarray:
    options = {
        "x_scale": guess,
        "bounds": (0, np.inf),
        "loss": "soft_l1",
        "f_scale": 0.05,
        "ftol": 1e-3,
    }
    return np.asarray(least_squares(lambda x: errors(rows, exchange, wire(x)), guess, **options).x)


def across_nodes(rows: list[Row], exchange: str, fitted: Wire) -> np.ndarray:
    """Errors of rows on several nodes, at the mean prices of the other such numbers of nodes."""
    found = []
    for index, nodes in enumerate((2, 4, 8)):
        start, far = (
            float(np.delete(each, index).mean()) for each in (fitted.start[1:], fitted.far_row)
        )
        wire = Wire((start,) * 4, fitted.row, (far,) * 3)
        found.append(errors([row for row in rows if row.nodes == nodes], exchange, wire))
    return np.concatenate(found)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder, found = parser.parse_args().folder, {}
    for mode, exchange, wire, guess in (
        ("ll", "choice", low_latency, [30, 50, 0.1, 0.5]),
        ("normal", "node", normal, [100, 150, 200, 250, 0.06, 0.6, 0.5, 1]),
    ):
        rows = read_rows(folder, f"h200*0.5.6*_{mode}_perf.csv")
        whole, sizes = fit(rows, exchange, wire, guess), sorted({row.tokens for row in rows})
        print(exchange, whole.round(3))
        left_out = []
        for fold in (sizes[n::4] for n in range(4)):
            others = fit(
                [row for row in rows if row.tokens not in fold], exchange, wire, whole.tolist()
            )
            left_out.append(
                errors([row for row in rows if row.tokens in fold], exchange, wire(others))
            )
        found[f"{mode}: sizes left out"] = np.concatenate(left_out)
        found[f"{mode}: as shipped"] = errors(rows, exchange)
        if mode == "normal":  # the other mode has the same prices on any several nodes
            found[f"{mode}: numbers of nodes left out"] = across_nodes(rows, exchange, wire(whole))
    for gpu in ("h200", "b200"):
        rows = read_rows(folder, f"{gpu}*0.5.12*_ll_perf.csv")
        found[f"ll: other models on one node of {gpu}"] = errors(rows, "choice", gpu=gpu)
    table = [
        [name, len(each), np.median(np.abs(each)), np.abs(each).max()]
        for name, each in found.items()
    ]
    print(tabulate(table, ["", "rows", "median error", "worst"], floatfmt=".1%"))


if __name__ == "__main__":
    main()
