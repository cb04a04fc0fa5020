"""All torch code: finding experts, counting tokens, dispatch, weight transfer and timing."""

from moe_placement.runtime.attaching import attach
from moe_placement.runtime.model.adapter import ExpertsAdapter
from moe_placement.runtime.watching import watch

__all__ = ["ExpertsAdapter", "attach", "watch"]
