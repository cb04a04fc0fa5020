"""moe_placement as vLLM's EPLB policy. MOE_PLACEMENT=1 switches it on."""

import os

__all__ = ["register"]


def register() -> None:
    """The `vllm.general_plugins` entry point. It runs in every vLLM process, maybe repeatedly."""
    if os.environ.get("MOE_PLACEMENT"):  # otherwise not even the planner is imported
        from moe_placement_vllm._hooks import install

        install()
