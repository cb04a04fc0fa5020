"""How the planner's inner loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from moe_placement._support.kernel_cache import KernelCache, one_process_at_a_time

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it would let results depend on the processor's vector width, and every rank of an
# engine must reach the same plan. NumPy's error model drops the checks that stop vectorization.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL while running, and keep the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = KernelCache(function)
        compiled.compile = one_process_at_a_time()(compiled.compile)
    return compiled


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call. Without a way in from Python it compiles sooner."""
    return numba.njit(**_INNER_OPTIONS)(function)
