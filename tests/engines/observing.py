"""What the tests put inside both engines' workers."""

import os

import torch


def note_work(own_slots):
    """Log a layer's tokens, and this rank's choices and active slots. Other ranks' slots are -1."""
    own = own_slots[own_slots >= 0]
    with open(f"{os.environ['WORK_LOG']}.{torch.distributed.get_rank()}", "a") as log:
        print(len(own_slots), len(own), len(own.unique()), file=log)


def spoil_the_choice(fault):
    if fault not in ("ranks choose differently", "the choice keeps to the first map"):
        return
    from moe_placement._engines.choosing import ReplicaChooser

    choose, follow = ReplicaChooser.choose, ReplicaChooser.follow
    if fault == "the choice keeps to the first map":
        ReplicaChooser.follow = lambda self, *maps: any(self.has_chosen) or follow(self, *maps)
    elif torch.distributed.get_rank() == 1:
        ReplicaChooser.choose = lambda self, layer, ids, *rest: choose(self, layer, ids[:1], *rest)
