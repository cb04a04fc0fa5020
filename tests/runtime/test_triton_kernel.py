"""The kernel that chooses replicas, in Triton's interpreter and in its compiler. No GPU runs it."""

import sys

import numpy as np
import pytest
import torch

from moe_placement.routing.candidates import make_choices
from moe_placement.routing.device import fused_choice
from moe_placement.routing.device.candidate_tables import CandidateTables, SharedTables
from moe_placement.routing.rule import Split
from support import routing
from support.scripts import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")
CPU = torch.device("cpu")
SHAPES = [(16, 4, 5), (64, 8, 10), (256, 32, 9), (256, 144, 2), (6, 9, 1)]


def interpreting():
    from moe_placement.routing.device import triton_kernel as kernel

    rng = np.random.default_rng(0)
    for experts, ranks, width in SHAPES:
        slots = np.resize(rng.permutation(experts), ranks * width)
        times = rng.integers(16, 40, ranks)
        tables = CandidateTables(SharedTables(experts, ranks, width, CPU))
        tables.shared.load(torch.from_numpy(times))
        tables.load(torch.from_numpy(make_choices(slots, times)))
        for tokens, dtype in (
            (0, torch.int64),
            (1, torch.int32),
            (9, torch.int16),
            (300, torch.int32),
        ):
            ids = torch.randint(-2, experts + 2, (tokens, 4), dtype=dtype)
            weights = (torch.randint(6, (tokens, 8)) / 5).to(
                torch.half if tokens == 9 else torch.float
            )[:, ::2]
            expected = fused_choice.by_choice(tables, ids, weights)
            torch.testing.assert_close(kernel.by_choice(tables, ids, weights), expected)
            real = torch.tensor(2 * tokens // 3, dtype=dtype)
            expected = fused_choice.by_expert(tables, ids, real)
            torch.testing.assert_close(kernel.by_expert(tables, ids, real), expected)
    compiled = torch.compile(kernel.by_expert, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(tables, ids, real), expected)

    choosers = fused_choice.checked_kernel(SharedTables(*SHAPES[0], CPU))
    assert choosers.by_choice is kernel.by_choice
    for layout in routing.LAYOUTS:
        routing.hold_the_device_to_the_host(Split.BEST, *layout, senders=1, choosers=choosers)

    kernel.ON_PRIMARY = -2
    assert fused_choice.checked_kernel(SharedTables(*SHAPES[1], CPU)) is fused_choice.IN_PYTORCH


def test_it_chooses_as_pytorch_does_and_a_wrong_one_is_not_used(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")  # which Triton reads as it is imported
    assert python(__file__) == "agreed\n"


def test_one_that_cannot_run_is_not_used_and_that_is_said(caplog):
    assert fused_choice.checked_kernel(SharedTables(16, 4, 5, CPU)) is fused_choice.IN_PYTORCH
    assert "the Triton kernel that chooses replicas is not used" in caplog.text


@pytest.mark.parametrize(
    "shape", [SHAPES[0], *(pytest.param(each, marks=pytest.mark.slow) for each in SHAPES[1:])]
)
@pytest.mark.parametrize("by_expert", [False, True])
def test_it_compiles_for_an_h100(shape, by_expert, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from moe_placement.routing.device import triton_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = triton_kernel.constants(*shape, SharedTables(*shape, CPU).thresholds.shape[1]) | {
        "BY_EXPERT": by_expert
    }
    types = dict.fromkeys(triton_kernel.choose.arg_names, "*i64")
    types |= {"weights_at": "*i32" if by_expert else "*bf16", "thresholds_at": "*i32"}
    types |= {"choices": "i32", "top_k": "i32"}
    types |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(triton_kernel.choose, types, constants)
    built = triton.compile(source, GPUTarget("cuda", 90, 32), {"num_warps": triton_kernel.WARPS})
    assert built.asm["cubin"]
    assert built.metadata.shared <= 227 * 1024  # bytes that a block may have there


if __name__ == "__main__":
    interpreting()
    print("agreed")
