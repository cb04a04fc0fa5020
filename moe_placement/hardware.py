"""Prices from the size of an expert, for when nothing has been measured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

# Round figures for a current datacentre GPU, per second.
FLOPS, MEMORY_BYTES, NODE_LINK_BYTES, NETWORK_BYTES = 400e12, 3e12, 150e9, 25e9
COPY_LATENCY = 50e-6  # seconds

_INNER_SIZES = ("moe_intermediate_size", "expert_ffn_hidden_size", "intermediate_size")


def count_parameters(field: Callable[[str], Any]) -> int:
    """Of a gated expert's three matrices, or 0. `field` looks a name up in a model's config."""
    hidden = field("moe_latent_size") or field("hidden_size")
    inner = next((size for size in map(field, _INNER_SIZES) if size), None)
    inner = inner[0] if isinstance(inner, list) else inner
    return 3 * hidden * inner if isinstance(hidden, int) and isinstance(inner, int) else 0


def seconds_per_token(parameters: int) -> float:
    return 2 * parameters / FLOPS


def seconds_per_copy(expert_bytes: float, link_bytes: float) -> float:
    return COPY_LATENCY + expert_bytes / link_bytes
