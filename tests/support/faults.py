"""Making each stage of a move fail."""

import contextlib
import itertools

import pytest
import torch

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.weights.mover import Mover

STAGES = ["staging", "before sending", "after sending", "corruption", "commit"]


@contextlib.contextmanager
def injected(stage, active=True):
    """Fail once: in reserving staging, or else in the second round, when the move is part done."""

    def fail(*args):
        raise MemoryError("injected")

    def corrupt(world, messages):
        next(m for m in messages if m.received).received[0][0] ^= 1

    def scribble(mover, copies, messages):
        for layer, rank, slot, _ in copies:
            if rank in mover._shards[layer]:
                mover._shards[layer][rank].storage.parts(slot)[0].fill_(255)  # NaN
        fail()

    world = ProcessWorld if torch.distributed.is_initialized() else World
    owner, name, before, after = {
        "staging": (Mover, "_reserve_staging", fail, None),
        "before sending": (world, "exchange", fail, None),
        "after sending": (world, "exchange", None, fail),
        "corruption": (world, "exchange", None, corrupt),
        "commit": (Mover, "_write_slots", scribble, None),
    }[stage]
    original, calls = getattr(owner, name), itertools.count(1)

    def patched(*args):
        now = active and next(calls) == (1 if stage == "staging" else 2)
        if now and before:
            before(*args)
        result = original(*args)
        if now and after:
            after(*args)
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, patched)
        yield
