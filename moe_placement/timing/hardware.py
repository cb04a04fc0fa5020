"""Prices from the size of an expert and the kind of GPU, for when nothing has been measured."""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from moe_placement.cost import CostModel

# No table has copies, so these are round assumptions: a copy's latency in seconds, and the share
# that it reaches of a node's links and of the network.
COPY_LATENCY, _COPY_IN_NODE, _COPY_ACROSS = 50e-6, 1 / 3, 1 / 2
MOST_LOW_LATENCY = 256  # tokens on a rank, above which a step is taken to use DeepEP's normal mode


class ExpertSize(NamedTuple):
    parameters: int
    bytes: float
    width: int = 0  # of a token's row; 0 if unknown

    @property
    def bits(self) -> float:
        return 8 * self.bytes / self.parameters

    @property
    def row_bytes(self) -> float:
        """A token's, there and back. Experts of 8 bits or fewer are sent it in 8."""
        width = self.width or (self.parameters * 7168 / 2048 / 3) ** 0.5  # DeepSeek-V3's shape
        return width * (3 if self.bits < 9 else 4)


DEEPSEEK_V3 = ExpertSize(3 * 7168 * 2048, 3 * 7168 * 2048, 7168)


class Wire(NamedTuple):
    """An exchange's microseconds on H200s, for DeepSeek-V3's rows. Two depend on the nodes."""

    start: tuple[float, ...]  # for 1, 2, 4 and 8 or more nodes
    row: float
    far_row: tuple[float, ...]  # for 2, 4 and 8 or more


# benchmarks/fit_exchange.py fits these to NVIDIA's measurements in ai-dynamo/aiconfigurator, as
# fit_gpus.py does the first three GPUs.
LOW_LATENCY = Wire((25.6, 49.6, 49.6, 49.6), 0.087, (0.467, 0.467, 0.467))
NORMAL = Wire((86.7, 152.2, 213.9, 253.0), 0.064, (0.696, 0.481, 0.998))


class Gpu(NamedTuple):
    """What expert kernels achieve on it, and its links' peaks in one direction."""

    name: str
    read_bytes: float  # of weights, per second
    flops: float  # in FP8, or twice those in 16 bits
    call_seconds: float
    held_share: float  # of an expert's reading time, which each slot adds to a call, even if idle
    link_bytes: float = 450e9  # inside a node, per second
    network_bytes: float = 50e9
    fewest_bits: int = 8  # that it computes in
    is_fitted: bool = True

    @property
    def copy_rates(self) -> tuple[float, float]:
        """Bytes per second inside a node, and between two."""
        return _COPY_IN_NODE * self.link_bytes, _COPY_ACROSS * min(
            self.network_bytes, self.link_bytes / 2
        )

    def flops_in(self, bits: float) -> float:
        """Integers of 4 bits are computed in 16, as is any format that the GPU lacks."""
        bits = 8 if round(bits) == 8 else 4 if bits < 5 else 16
        return self.flops * 8 / (bits if bits >= self.fewest_bits else 16)

    def cost(
        self,
        expert: ExpertSize,
        slots_per_rank: int,
        link_bytes: float | None = None,
        experts: int = 256,
    ) -> CostModel:
        """In a layer of `experts`. Copies go at `link_bytes`, by default as inside a node."""
        read = expert.bytes / self.read_bytes
        return CostModel(
            2 * expert.parameters / self.flops_in(expert.bits),
            seconds_per_copy(expert.bytes, link_bytes or self.copy_rates[0]),
            seconds_per_replica=read,
            seconds_per_call=self.call_seconds + self.held_share * read * slots_per_rank,
            overlap=1,
            parallel_copies=True,
            seconds_to_choose=seconds_to_choose(experts, experts / max(slots_per_rank, 1)),
        )

    def with_exchange(
        self,
        cost: CostModel,
        expert: ExpertSize,
        exchange: str,
        ranks: int,
        nodes: int,
        wire: Wire | None = None,
    ) -> CostModel:
        """`cost` with an `exchange`'s prices, scaled by the row's bytes and the links' peaks."""
        wire, usual = wire or (NORMAL if exchange == "node" else LOW_LATENCY), GPUS[DEFAULT_GPU]
        scale, doublings = 1e-6 * expert.row_bytes / DEEPSEEK_V3.row_bytes, np.log2(nodes)
        slowness = usual.network_bytes / self.network_bytes
        far = scale * slowness * np.interp(doublings, [1, 2, 3], wire.far_row)
        return dataclasses.replace(
            cost,
            exchange=exchange,
            seconds_per_exchange=1e-6 * np.interp(doublings, range(4), wire.start),
            seconds_per_sent_token=scale * wire.row * usual.link_bytes / self.link_bytes,
            # In a ring, a node's ranks share what it receives.
            seconds_per_cross_node_token=far * (nodes / ranks if exchange == "all" else 1),
        )


def _from_peaks(
    name: str, memory: float, flops: float, link: float, network: float, bits: int = 8
) -> Gpu:
    """From TB/s, dense 16-bit TFLOP/s and GB/s. It reaches the shares that Hopper GPUs do."""
    rates = 0.85e12 * memory, 0.54e12 * 2 * flops
    return Gpu(name, *rates, 21e-6, 0.05, 1e9 * link, 1e9 * network, bits, is_fitted=False)


GPUS = {
    "h100": Gpu("H100", 2.84e12, 1019e12, 21.3e-6, 0.034),
    "h200": Gpu("H200", 4.10e12, 1108e12, 20.2e-6, 0.068),
    "gb200": Gpu("GB200", 6.34e12, 1938e12, 21.1e-6, 0.079, 900e9, fewest_bits=4),
    "a100": _from_peaks("A100", 2.039, 312, 300, 25, bits=16),
    "h100-pcie": _from_peaks("H100 PCIe", 2.0, 756, 64, 25),
    "h800": _from_peaks("H800", 3.35, 989, 200, 50),
    "h20": _from_peaks("H20", 4.0, 148, 450, 25),
    "b200": _from_peaks("B200", 8.0, 2250, 900, 50, bits=4),
    "mi300x": _from_peaks("MI300X", 5.3, 1307, 7 * 64, 50),
    "l40s": _from_peaks("L40S", 0.864, 362, 32, 25),
}
DEFAULT_GPU = "h200"


def gpu_called(device_name: str) -> Gpu | None:
    """The one that a driver's name, such as "NVIDIA H100 80GB HBM3", stands for."""
    words = re.split(r"\W+", device_name.lower().replace("gh200", "h200"))
    kinds = (kind for kind in GPUS if set(kind.split("-")) <= set(words))
    return GPUS.get(max(kinds, key=len, default=""))


def seconds_to_choose(experts: int, ranks: float) -> float:
    """The Triton kernel's, estimated from the instructions that it runs."""
    return 1e-6 * (3 + (12 + 0.25 * ranks) * experts / 256)


def seconds_per_copy(expert_bytes: float, link_bytes: float) -> float:
    return COPY_LATENCY + expert_bytes / link_bytes
