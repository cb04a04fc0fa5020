import numpy as np

import moe_placement as mp


def random_placement(like, rng):
    """A placement of the same shape, reached by a long random walk."""
    slots = like.slots.copy()
    for layer in slots:
        for _ in range(6 * layer.size):
            (p, i), (q, j) = rng.integers(layer.shape, size=(2, 2))
            a, b = layer[p, i], layer[q, j]
            if b in layer[p]:
                continue
            if np.count_nonzero(layer == a) > 1 and rng.random() < 0.5:
                layer[p, i] = b
            elif a not in layer[q]:
                layer[p, i], layer[q, j] = b, a
    return mp.Placement(rng.permuted(slots, axis=2))


def drawn_layer(rng, experts, ranks, spare, most=2):
    """Slots [ranks, width], with at most `most` replicas of an expert."""
    while True:
        further = rng.permutation(np.repeat(np.arange(experts), most - 1))[:spare]
        slots = rng.permutation(np.append(np.arange(experts), further)).reshape(ranks, -1)
        if (np.diff(np.sort(slots)) > 0).all():
            return slots
