"""moe_placement as SGLang's EPLB algorithm. MOE_PLACEMENT=1 switches it on."""

import os

__all__ = ["register"]


def register() -> None:
    """The `sglang.srt.plugins` entry point."""
    if os.environ.get("MOE_PLACEMENT"):  # otherwise not even the planner is imported
        from moe_placement_sglang._hooks import install

        install()
