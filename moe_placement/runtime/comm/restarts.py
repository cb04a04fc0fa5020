"""Meeting the other ranks after torchrun has restarted them.

torchrun keeps one key-value store through all its restarts, and PyTorch files each group's
addresses there under the same names every time. A restarted rank could read a dead rank's address,
and wait for it in vain. The count of restarts is no help, since it differs between nodes.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from datetime import timedelta

import torch.distributed as dist

from moe_placement.runtime.comm.world import RankError

_POLL_SECONDS = 0.02


def store_outlives_processes() -> bool:
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def unused_part_of(
    store: dist.Store, members: Sequence[int], rank: int, seconds: float
) -> dist.Store:
    """A part of `store` that all `members` agree on, and that no earlier process has written to.

    Each draws a ticket that was never drawn before. The first member answers the others' tickets
    with its own, which names the part. Answering a dead process's ticket does no harm.
    """
    desk = dist.PrefixStore("moe_placement", store)
    ticket, deadline = str(desk.add("tickets", 1)), time.monotonic() + seconds
    if rank != members[0]:
        desk.set(f"asks/{members[0]}/{rank}", ticket)
        desk.wait([f"answer/{ticket}"], timedelta(seconds=seconds))
        name = desk.get(f"answer/{ticket}").decode()
        desk.set(f"answered/{name}/{rank}", "")
        return dist.PrefixStore(name, desk)
    waiting = list(members[1:])
    while waiting := [each for each in waiting if not desk.check([f"answered/{ticket}/{each}"])]:
        if time.monotonic() > deadline:
            raise RankError(f"rank {waiting[0]} did not attach within {seconds:g} s")
        for question in (f"asks/{rank}/{each}" for each in waiting):
            if desk.check([question]):
                desk.set(f"answer/{desk.get(question).decode()}", ticket)
        time.sleep(_POLL_SECONDS)
    return dist.PrefixStore(ticket, desk)
