"""The policy that never moves."""

from __future__ import annotations

from moe_placement.placement import Placement
from moe_placement.policies.base import Window


class Fixed:
    """Keeps whatever placement it is given."""

    def plan(self, window: Window) -> Placement:
        return window.placement
