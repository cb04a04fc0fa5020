"""Made-up routing with a known answer."""

import numpy as np


def choices(tokens, layers=4, experts=32, top_k=4, seed=0):
    """Ids [tokens, layers, top_k], with some experts more popular than others."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(0, 0.7, (layers, experts)) + rng.gumbel(size=(tokens, layers, experts))
    return np.argsort(-scores)[..., :top_k]


def counted(ids, experts=32, steps=1):
    """[steps, layers, experts]. `steps` is their number, or the tokens at which they begin."""
    return np.array(
        [(x[..., None] == np.arange(experts)).sum((0, 2)) for x in np.split(ids, steps)]
    )


def level_map(totals, ranks, spare=False):
    """[layers, ranks, slots]: dealt to and fro by load, and perhaps with a replica on each rank."""
    dealt = np.argsort(-totals).reshape(len(totals), -1, ranks)
    dealt[:, 1::2] = dealt[:, 1::2, ::-1]
    held = dealt.swapaxes(1, 2)
    return np.dstack([held, np.roll(held[:, :, :1], 1, 1)]) if spare else held


def by_slot(counts, held):
    """`counts` [steps, layers, experts] shared out over the slots of `held`, with none lost."""
    held = held.reshape(len(held), -1)
    left, result = counts.copy(), np.zeros((len(counts), *held.shape), int)
    for (layer, slot), expert in np.ndenumerate(held):
        result[:, layer, slot] = left[:, layer, expert] // (held[layer, slot:] == expert).sum()
        left[:, layer, expert] -= result[:, layer, slot]
    return result
