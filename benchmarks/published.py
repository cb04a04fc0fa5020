"""Predict the throughput that SGLang's team published for DeepSeek-V3, and time the commands.

    python -m benchmarks.published [--prefill COUNTS --decode COUNTS]

The deployments are those of lmsys.org/blog/2025-05-05-large-scale-ep. Without their recorded
counts, counts are generated that are as unbalanced as theirs, before and after EPLB's packing.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from tabulate import tabulate

from moe_placement.formats import write_placement
from moe_placement.placement import Placement
from moe_placement.policies.greedy_packing import pack_as_eplb

DEEPSEEK_V3: dict[str, Any] = {
    **{"model_type": "deepseek_v3", "num_hidden_layers": 61, "first_k_dense_replace": 3},
    **{"hidden_size": 7168, "intermediate_size": 18432, "vocab_size": 129280},
    **{"n_routed_experts": 256, "n_shared_experts": 1, "moe_intermediate_size": 2048},
    **{"num_experts_per_tok": 8, "n_group": 8, "topk_group": 4, "num_attention_heads": 128},
    **{"q_lora_rank": 1536, "kv_lora_rank": 512, "v_head_dim": 128},
    **{"qk_nope_head_dim": 128, "qk_rope_head_dim": 64},
    "quantization_config": {"quant_method": "fp8"},
}
LAYERS, EXPERTS, GROUPS, SLOTS = 58, 256, 8, 288


class Deployment(NamedTuple):
    ranks: int
    options: str
    imbalance: float  # where slot s holds expert s mod 256
    packed_imbalance: float | None  # if groups are kept inside nodes, and so limit it
    throughput: float  # with EPLB, of one GPU
    gain: float  # of EPLB


PUBLISHED = {
    "prefill": Deployment(
        32, "--tokens-per-rank 16384 --context 4096 --prefill", 2.4, 1.3, 50_302 / 8, 1.49
    ),
    "decode": Deployment(72, "--tokens-per-rank 256 --context 2000", 2.6, None, 22_282 / 8, 2.54),
}


def unplaced(ranks: int) -> Placement:
    return Placement(np.tile(np.arange(SLOTS) % EXPERTS, (LAYERS, 1)).reshape(LAYERS, ranks, -1))


def imbalance(placement: Placement, loads: np.ndarray) -> float:
    tokens = placement.rank_loads(loads)
    return float((tokens.max(1) / tokens.mean(1)).mean())


def generated_counts(deployment: Deployment, seed: int = 0) -> np.ndarray:
    """[layers, experts]. Popularity is log-normal, times a heavier-tailed factor for each group."""
    rng, start = np.random.default_rng(seed), unplaced(deployment.ranks)
    own, of_group = rng.normal(size=(LAYERS, EXPERTS)), rng.exponential(size=(LAYERS, GROUPS))

    def counts(group_skew: float) -> np.ndarray:
        def at(skew: float) -> np.ndarray:
            weights = np.exp(skew * own + group_skew * of_group.repeat(EXPERTS // GROUPS, 1))
            return np.rint(1e8 * weights / weights.sum(1, keepdims=True))

        return at(brentq(lambda x: imbalance(start, at(x)) - deployment.imbalance, 0, 3))

    def excess(group_skew: float) -> float:
        packed = pack_as_eplb(loads := counts(group_skew), start, deployment.ranks // 8, GROUPS)
        return imbalance(packed, loads) - (deployment.packed_imbalance or 0)

    return counts(brentq(excess, 0, 0.5, xtol=1e-3) if deployment.packed_imbalance else 0)


def command_line(deployment: Deployment, counts: Path | None, folder: Path) -> list[str]:
    """The options that describe it. Their files are written into `folder`."""
    (folder / "config.json").write_text(json.dumps(DEEPSEEK_V3))
    write_placement(
        folder / "start.json", unplaced(deployment.ranks), layer_ids=range(3, 3 + LAYERS)
    )
    if counts is None:
        np.save(counts := folder / "counts.npy", generated_counts(deployment))
    cluster = (
        f"--ranks {deployment.ranks} --ranks-per-node 8 --gpu h100 {deployment.options} --json"
    )
    files = [counts, "--model-config", folder, "--start", folder / "start.json"]
    return [*map(str, files), *cluster.split()]


def run(*words: str) -> tuple[dict[str, float], float]:
    """Each row's tokens a second on a GPU, and the command's CPU seconds."""

    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = spent()
    output = subprocess.check_output([sys.executable, "-m", "moe_placement", *words])
    return json.loads(output)["tokens_per_second_per_gpu"], spent() - before


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name in PUBLISHED:
        parser.add_argument(f"--{name}", type=Path, metavar="COUNTS")
    args, table = parser.parse_args(), []
    for name, deployment in PUBLISHED.items():
        with tempfile.TemporaryDirectory() as folder:
            line = command_line(deployment, getattr(args, name), Path(folder))
            serial, _ = run("replay", *line)
            line.append("--two-batch-overlap")
            rows, replaying = run("replay", *line)
            _, planning = run("plan", *line, "-o", f"{folder}/plan.json")
        for what, predicted, published in (
            ("tokens/s on a GPU, with EPLB", rows["eplb"], deployment.throughput),
            ("EPLB's gain", rows["eplb"] / rows["now"], deployment.gain),
        ):
            table.append([name, what, predicted, published, f"{predicted / published - 1:+.0%}"])
        print(
            f"{name}: overlap is worth {rows['eplb'] / serial['eplb'] - 1:.0%}; over now, "
            + ", ".join(f"{row} {value / rows['now']:.2f}" for row, value in rows.items())
            + f"; CPU seconds: replay {replaying:.1f}, plan {planning:.1f}"
        )
    print(tabulate(table, ["", "", "predicted", "published", "error"], floatfmt=".4g"))


if __name__ == "__main__":
    main()
