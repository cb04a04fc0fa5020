"""Policies: replica counts and their packing onto ranks."""

from moe_placement.policies.base import Policy, Window

__all__ = ["Policy", "Window"]
