"""Memory runs out on one rank, at each allocation of a pass in turn."""

import pytest
import torch

import moe_placement as mp
from moe_placement.runtime.dispatch import packed_tokens
from moe_placement.runtime.moe_layer import shared_batch
from support import models
from support.device import FailingAllocation
from support.processes import everyone, on_ranks


class OnlyExperts(models.Routed):
    def forward(self, rows, ids):
        weights = torch.full(ids.shape, 0.5)
        for layer in self.layers:
            rows = layer(rows, ids, weights)
        return rows


@torch.no_grad()
def each_allocation(rank, tokens, options, lends):
    if tokens > 100:
        packed_tokens._RESERVE_BYTES = 64  # so that the exchange allocates its buffers
        shared_batch._MOST_REDUCED["cpu"] = 64  # and a shared batch goes to its tokens' owners
    model, reference = OnlyExperts(experts=4), OnlyExperts(experts=4)
    runtime = mp.attach(model, spare_slots=2, interval=10**6, cost=models.COST, **options)
    inputs = models.batch(tokens, 0 if "shared_batch" in options else rank, hot=[0], experts=4)
    expected = reference(*inputs)

    def attempt(nth):
        """What became of this rank's call, and how many allocations it made."""
        with FailingAllocation(nth if rank == 1 else 0) as memory:
            try:
                output = runtime.drain() if lends and rank == 1 else model(*inputs)
            except RuntimeError as error:
                output = error
        if lends and rank == 0:
            runtime.drain()
        return output, memory.allocations

    attempt(0)
    allocations = everyone(attempt(0)[1])[1]
    assert allocations > 20
    for nth in range(1, allocations + 1):
        output, _ = attempt(nth)
        if isinstance(output, Exception):
            assert ("injected" if rank == 1 else "rank 1 failed") in str(output), (nth, output)
        elif output is not None:
            torch.testing.assert_close(output, expected, atol=1e-5, rtol=0, msg=f"at {nth}")
        output, _ = attempt(0)
        if not (lends and rank == 1):
            torch.testing.assert_close(output, expected, atol=1e-5, rtol=0, msg=f"after {nth}")


@pytest.mark.parametrize(
    ("tokens", "options", "lends"),
    [
        (5, {}, False),
        pytest.param(300, {"split": "level"}, False, marks=pytest.mark.slow),
        (300, {"split": "level"}, True),
        pytest.param(300, {"load_first": True, "policy": "paper"}, False, marks=pytest.mark.slow),
        pytest.param(
            300,
            {"load_first": True, "policy": "paper", "shared_batch": True},
            False,
            marks=pytest.mark.slow,
        ),
        pytest.param(5, {"shared_batch": True}, False, marks=pytest.mark.slow),
        pytest.param(5, {"shared_batch": True, "exact": False}, False, marks=pytest.mark.slow),
        pytest.param(300, {"exact": False}, False, marks=pytest.mark.slow),
        pytest.param(300, {"shared_batch": True, "split": "level"}, False, marks=pytest.mark.slow),
    ],
)
def test_no_rank_hangs_or_answers_wrongly_and_serving_resumes(tokens, options, lends):
    on_ranks(2, each_allocation, tokens, options | {"timeout": 10}, lends)
