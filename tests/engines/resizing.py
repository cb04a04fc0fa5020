"""What the programs that resize an engine share. They run on four gloo ranks."""

import numpy as np
import torch
import torch.distributed as dist

LAYERS, EXPERTS, WIDTH = 3, 32, 12
POPULARITY = np.random.default_rng(0).lognormal(0, 0.7, (LAYERS, EXPERTS))


def loads(step):
    return torch.tensor(np.random.default_rng(step).poisson(1e5 * POPULARITY))


def weights_for(slots):
    """This rank's tensor in each layer, whose values say which expert each slot should hold."""
    mine = slots[:, dist.get_rank() * WIDTH :][:, :WIDTH]
    return [[(100.0 * layer + experts)[:, None].repeat(1, 4)] for layer, experts in enumerate(mine)]


def check(what, before, after, weights, alive, group):
    """The `alive` ranks hold one map, which is level and near the last, and the weights for it."""
    torch.testing.assert_close(weights, weights_for(after), atol=0, rtol=0)
    everyone = [torch.empty_like(after) for _ in alive]
    dist.all_gather(everyone, after.contiguous(), group=group)
    assert all(torch.equal(each, after) for each in everyone), f"{what}: the maps differ"
    old, new = (np.asarray(x).reshape(LAYERS, -1, WIDTH) for x in (before, after))
    old = np.pad(old, [(0, 0), (0, 4 - old.shape[1]), (0, 0)], constant_values=-1)[:, alive]
    held = (new[:, alive, :, None] == np.arange(EXPERTS)).sum(2)
    tokens = (held * (loads(99).numpy() / held.sum(1))[:, None]).sum(2)
    imbalance = (tokens.max(1) / tokens.mean(1)).max()
    copies = (new[:, alive, :, None] != old[:, :, None]).all(3).mean()
    assert imbalance < 1.03 and copies < 0.4, (what, imbalance, copies)
    if dist.get_rank() == alive[0]:
        print(f"{what}: imbalance {imbalance:.3f}, after copying {copies:.0%} of the slots")
