"""What routing one layer costs the host, as one rank of many. The other ranks are simulated.

    python -m benchmarks.host_time

PyTorch's fake process group lets this process be one rank of 32 or 320, and sends nothing. On a CPU
the host would also do the device's work. So one pass records what each tensor operation and
collective returns, and the timed passes are handed those results at once. That leaves what the host
does besides queueing work; the calls that queue it are counted. To compare with another version of
the package, put it first on PYTHONPATH and run this file by its path.
"""

from __future__ import annotations

import statistics
import time
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from tabulate import tabulate
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.testing._internal.distributed.fake_pg import FakeStore

import moe_placement as mp

TOKENS, EXPERTS, TOP_K, WIDTH, LAYERS, PASSES = 4096, 256, 8, 8, 8, 30
COST = mp.CostModel(seconds_per_token=1.1e-7, seconds_per_copy=1.8e-3)  # as in the projection


class Experts(nn.Module):
    """Does next to nothing, so that only the routing is measured."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(EXPERTS, 1, WIDTH))

    def forward(self, rows: Tensor, ids: Tensor, weights: Tensor) -> Tensor:
        return rows * weights.sum(1, keepdim=True)


class Layers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Experts() for _ in range(LAYERS))

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        return [layer(*inputs) for layer in self.layers]


def metadata_bytes(model: nn.Module, inputs: tuple[Tensor, ...]) -> int:
    """The bytes of whole numbers that a pass hands to collectives. Rows are floating-point."""
    total, originals = 0, {n: getattr(dist, n) for n in ("all_to_all_single", "all_reduce")}

    def counting(collective: Any) -> Any:
        def call(tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            nonlocal total
            total += 0 if tensor.is_floating_point() else tensor.nbytes
            return collective(tensor, *args, **kwargs)

        return call

    vars(dist).update({name: counting(function) for name, function in originals.items()})
    model(*inputs)
    vars(dist).update(originals)
    return total


class Recording(TorchFunctionMode):
    def __init__(self) -> None:
        self.results: list[Any] = []
        self.operations = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.results.append(result.copy() if isinstance(result, np.ndarray) else result)
        self.operations += result is None or isinstance(result, Tensor) or func == Tensor.sort
        return result


class InstantDevice(TorchFunctionMode):
    def __init__(self, recording: Recording) -> None:
        self._results = iter(recording.results)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return next(self._results)


def host_seconds(model: nn.Module, inputs: tuple[Tensor, ...], recording: Recording) -> float:
    with InstantDevice(recording):
        start = time.perf_counter()
        model(*inputs)
        return time.perf_counter() - start


@torch.no_grad()
def measure(ranks: int, slots: int) -> list[float]:
    dist.init_process_group("fake", rank=0, world_size=ranks, store=FakeStore())
    torch.manual_seed(0)
    model = Layers().eval()
    options: dict[str, Any] = {"policy": "fixed", "cost": COST, "interval": 10 * PASSES}
    mp.attach(model, spare_slots=ranks * slots - EXPERTS, **options)
    ids = torch.multinomial(torch.rand(EXPERTS).exp().expand(TOKENS, -1), TOP_K)
    inputs = torch.randn(TOKENS, WIDTH), ids, torch.rand(TOKENS, TOP_K)
    sent = metadata_bytes(model, inputs)
    with Recording() as recording:
        model(*inputs)
    host = statistics.median(host_seconds(model, inputs, recording) for _ in range(PASSES))
    dist.destroy_process_group()
    per_pass = 1e3 * host, recording.operations, sent / 1e3
    return [ranks, *(value / LAYERS for value in per_pass)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    headers = ["ranks", "a layer's host ms", "tensor operations", "metadata KB"]
    print(tabulate([measure(32, 9), measure(320, 1)], headers, floatfmt=("", ".2f", ".0f", ",.0f")))
