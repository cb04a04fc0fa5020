"""What both engine programs share."""

import numpy as np
import torch
import torch.distributed as dist

LAYERS, EXPERTS, SLOTS = 3, 16, 20
PER_RANK = SLOTS // 2


def loads(step):
    """Counts [layers, experts] whose hot experts, all neighbours, change every six steps."""
    popularity = np.ones((LAYERS, EXPERTS))
    popularity[:, [4, 5, 6] if step < 6 else [10, 11, 12]] = 10
    return torch.tensor(np.random.default_rng(step).poisson(1e5 * popularity))


def weights_for(slots):
    """This rank's two tensors per layer, whose values say which expert each slot should hold."""
    mine = slots[:, dist.get_rank() * PER_RANK :][:, :PER_RANK]
    rows = [100.0 * layer + experts for layer, experts in enumerate(mine)]
    return [[row[:, None].repeat(1, 6), -row[:, None].repeat(1, 2)] for row in rows]


def check(slots, weights):
    torch.testing.assert_close(weights, weights_for(slots), atol=0, rtol=0)
    both = [torch.empty_like(slots) for _ in range(2)]
    dist.all_gather(both, slots.contiguous())
    assert torch.equal(*both), "the ranks planned differently"


def check_run(maps, name):
    """`maps` are the one before the first step and the one after each of twelve."""
    from moe_placement import Placement

    path = [Placement(slots.numpy().reshape(-1, 2, PER_RANK)[-LAYERS:]) for slots in maps]
    copies = [path[t + 1].copies_from(path[t]).sum() for t in range(12)]
    for step in (5, 11):
        ranks = path[step + 1].rank_loads(loads(step).numpy())
        assert (ranks.max(1) < 1.03 * ranks.mean(1)).all(), ranks
        assert copies[step - 5] > 0 == copies[step], copies
    if dist.get_rank() == 0:
        print(f"{name}: weights right after {sum(copies)} copies")
