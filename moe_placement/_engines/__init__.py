"""What the vLLM and SGLang plugins share.

An engine imports its plugins in every process, at a time when Numba's compiler can crash it. So
nothing here imports the planner until a rank is about to plan.
"""

from moe_placement._engines.balancer import EngineBalancer
from moe_placement._engines.facts import Layout, ModelFacts, expert_parameters
from moe_placement._engines.settings import opted_in, require_version

__all__ = [
    "EngineBalancer",
    "Layout",
    "ModelFacts",
    "expert_parameters",
    "opted_in",
    "require_version",
]
