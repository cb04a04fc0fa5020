"""Prices from the size of an expert, for when nothing has been measured."""

from __future__ import annotations

import re
from typing import NamedTuple

from moe_placement.cost import CostModel

# No table has copies, so these are round assumptions: bytes per second, and seconds.
NODE_LINK_BYTES, NETWORK_BYTES, COPY_LATENCY = 150e9, 25e9, 50e-6
# The Triton kernel's, estimated from the instructions that it runs for 256 experts on 32 ranks.
CHOOSING_SECONDS = 20e-6


class ExpertSize(NamedTuple):
    parameters: int
    bytes: float


DEEPSEEK_V3 = ExpertSize(3 * 7168 * 2048, 3 * 7168 * 2048)


class Gpu(NamedTuple):
    """What expert kernels achieve on it."""

    name: str
    read_bytes: float  # of weights, per second
    flops: float  # in FP8. Other formats are taken to get half
    call_seconds: float
    held_share: float  # of an expert's reading time, which each slot adds to a call, even if idle

    def cost(
        self, expert: ExpertSize, slots_per_rank: int, link_bytes: float = NODE_LINK_BYTES
    ) -> CostModel:
        is_fp8 = round(expert.bytes / expert.parameters, 1) == 1
        read = expert.bytes / self.read_bytes
        return CostModel(
            2 * expert.parameters / (self.flops if is_fp8 else self.flops / 2),
            seconds_per_copy(expert.bytes, link_bytes),
            seconds_per_replica=read,
            seconds_per_call=self.call_seconds + self.held_share * read * slots_per_rank,
            overlap=1,
            parallel_copies=True,
            seconds_to_choose=CHOOSING_SECONDS,
        )


# benchmarks/fit_gpus.py fits these to NVIDIA's measurements in ai-dynamo/aiconfigurator.
GPUS = {
    "h100": Gpu("H100", 2.84e12, 1019e12, 21.3e-6, 0.034),
    "h200": Gpu("H200", 4.10e12, 1108e12, 20.2e-6, 0.068),
    "gb200": Gpu("GB200", 6.34e12, 1938e12, 21.1e-6, 0.079),
}
DEFAULT_GPU = "h200"


def gpu_called(device_name: str) -> Gpu | None:
    """The one that a driver's name, such as "NVIDIA H100 80GB HBM3", stands for."""
    kinds = {"h100": "h100", "h800": "h100", "h200": "h200", "gh200": "h200", "gb200": "gb200"}
    words = re.split(r"\W+", device_name.lower())
    return next((GPUS[kinds[word]] for word in words if word in kinds), None)


def seconds_per_copy(expert_bytes: float, link_bytes: float) -> float:
    return COPY_LATENCY + expert_bytes / link_bytes
