"""Fit the two constants of attention's time in timing/step.py to NVIDIA's measurements.

    python -m benchmarks.fit_attention FOLDER

The tables are from ai-dynamo/aiconfigurator at 095f58a (Apache-2.0), converted to CSV, and are not
distributed here. They time one layer of DeepSeek-V3's attention with all its heads on one GPU, as
under data parallelism. The fit uses the H100's, so the H200's are predicted.
"""

from __future__ import annotations

import argparse
import csv
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from tabulate import tabulate

from benchmarks.published import DEEPSEEK_V3
from moe_placement.formats.model_config import fields, trunk
from moe_placement.timing import hardware, step

PHASES = {"decode": "generation", "prefill": "context"}
# A prefill of fewer tokens is timed without CUDA graphs there, and so waits for the host.
_LEAST_PREFILL_TOKENS = 2048
_SHORTEST_PROMPT = 128  # a batch of shorter ones pays for each prompt, which the model leaves out


def read_rows(folder: Path, gpu: str, phase: str) -> list[tuple[int, int, float]]:
    """Tokens, context and seconds."""
    (path,) = folder.glob(f"{gpu}_sxm__mla__*_{PHASES[phase]}_mla_perf.csv")
    with path.open() as file:
        whole = [
            r
            for r in csv.DictReader(file)
            if (r["num_heads"], r["kernel_source"]) == ("128", "fa3")
        ]
    rows = [
        (int(r["batch_size"]), int(r["isl"]) + int(r["step"]), float(r["latency"]) / 1e3)
        for r in whole
    ]
    if phase == "decode":
        return rows
    rows = [row for row in rows if row[1] >= _SHORTEST_PROMPT]
    return [(n * size, size, took) for n, size, took in rows if n * size >= _LEAST_PREFILL_TOKENS]


def errors(
    rows: list[tuple[int, int, float]], gpu: str, phase: str, fitted: tuple[float, float]
) -> np.ndarray:
    model = trunk.read_trunk(DEEPSEEK_V3, fields.read_fields(DEEPSEEK_V3))
    assert model is not None
    one = step.StepModel(model, hardware.GPUS[gpu], 1, 0 if phase == "prefill" else np.inf)
    return np.array(
        [
            one._replace(context=context).attention_seconds(
                model.attention[0], np.array(tokens), fitted
            )
            / seconds
            - 1
            for tokens, context, seconds in rows
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    rows = {
        (gpu, phase): read_rows(folder, gpu, phase) for gpu in ("h100", "h200") for phase in PHASES
    }

    def on_the_h100(x: np.ndarray) -> np.ndarray:
        each = (errors(rows["h100", phase], "h100", phase, (1e-6 * x[0], x[1])) for phase in PHASES)
        return np.concatenate(list(each))

    small, share = least_squares(on_the_h100, [40, 0.6], loss="soft_l1", f_scale=0.05).x
    print(f"small kernels {small:.0f} µs, and {share:.2f} of the experts' FP8 rate\n")
    shipped, table = (step.SMALL_KERNELS_SECONDS, step.ATTENTION_SHARE), []
    for (gpu, phase), each in rows.items():
        off = np.abs(errors(each, gpu, phase, shipped))
        table.append([gpu, phase, len(each), np.median(off), off.max()])
    print(
        tabulate(
            table, ["GPU", "phase", "rows", "as shipped: median error", "worst"], floatfmt=".1%"
        )
    )


if __name__ == "__main__":
    main()
