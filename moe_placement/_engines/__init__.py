"""What the vLLM and SGLang plugins share.

An engine imports its plugins in every process, at a time when Numba's compiler can crash it. So
nothing here imports that until a rank is about to plan, or to choose replicas.
"""

from moe_placement._engines.balancer import EngineBalancer
from moe_placement._engines.facts import Layout, ModelFacts
from moe_placement._engines.interfaces import Interface, Release
from moe_placement._engines.settings import opted_in
from moe_placement._engines.steps import Steps, sampled
from moe_placement._engines.survivors import Survivors

__all__ = [
    "EngineBalancer",
    "Interface",
    "Layout",
    "ModelFacts",
    "Release",
    "Steps",
    "Survivors",
    "opted_in",
    "sampled",
]
