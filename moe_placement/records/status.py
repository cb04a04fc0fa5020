"""Whether a runtime can serve, as an operator wants to know it."""

from __future__ import annotations

from typing import Literal, NamedTuple

State = Literal["serving", "degraded", "finished"]


class Status(NamedTuple):
    """Degraded still answers requests, or may again. Finished never will."""

    state: State
    reason: str | None = None  # None while serving


def describe_slow_rank(rank: int, speed: float) -> str:
    return f"rank {rank} is slow: it computes at {speed:.0%} of the usual speed"
