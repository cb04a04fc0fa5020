"""The paper, in its own symbols: m experts, k spare GPUs, workloads r and spare-GPU counts x."""

from moe_placement.allocation.certificate import Certificate
from moe_placement.allocation.exact import exact_dynamic, exact_static
from moe_placement.allocation.greedy import regularized_greedy_step
from moe_placement.allocation.offline import solve_dynamic
from moe_placement.allocation.problem import Solution
from moe_placement.allocation.static import solve_static

__all__ = [
    "Certificate",
    "Solution",
    "exact_dynamic",
    "exact_static",
    "regularized_greedy_step",
    "solve_dynamic",
    "solve_static",
]
