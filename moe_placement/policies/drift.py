"""Telling drift from noise: how much of a recent departure from the regime's level will last.

A departure that is noise says nothing about later windows, and one that is drift carries on into
them. So each layer regresses what came later on the departures that it saw, once for each of a few
*spans* of windows ahead. The coefficients, its *persistence*, are 0 under pure noise and sum to 1
for a random walk. A mix that wanders and comes back persists over short spans only.
"""

from __future__ import annotations

import numpy as np

from moe_placement.policies.state import ArrayState

# The departures are those of two moving averages, which give the newest window these weights.
_GAINS = np.array([1.0, 0.3])
_SPANS = np.array([1.0, 4.0, 16.0])  # windows
_MEMORY = 32.0  # windows that the regression looks back over
# It starts from "nothing persists", worth this many windows.
_PRIOR_WINDOWS = 1.0
# No window counts for more than this many of the usual noise. Jumps are for `Regimes` to follow.
_OUTLIER = 3.0


class Drift(ArrayState):
    """Arrays run over [layers, spans, averages, experts], or the part of that which they need."""

    def __init__(self, layers: int, experts: int) -> None:
        shape = (layers, len(_SPANS), len(_GAINS))
        self.averages = np.zeros((layers, len(_GAINS), experts))
        # Past departures, fading over each span. A new window is compared with all of them at once,
        # so none has to be kept. The next two are their products with the levels that they departed
        # from, and with each other.
        self.past = np.zeros((*shape, experts))
        self.past_by_level = np.zeros(shape)
        self.past_by_past = np.zeros((*shape, len(_GAINS)))
        # The regression's normal equations, and their solution.
        self.gram = np.zeros((*shape, len(_GAINS)))
        self.cross = np.zeros(shape)
        self.persistence = np.zeros(shape)

    def begin(self, layers: np.ndarray | slice, shares: np.ndarray) -> None:
        """Take the first window of `layers`: `shares` [layers, experts]."""
        self.averages[layers] = shares[:, None]

    def observe(
        self,
        layers: np.ndarray | slice,
        shares: np.ndarray,
        level: np.ndarray,
        variance: np.ndarray,
        surprise: np.ndarray,
        windows: np.ndarray,
    ) -> None:
        """Take a later window of `layers`.

        `shares`, the regime's `level` and the noise's `variance` are [layers, experts]. `surprise`
        is the squared error over the usual one, and `windows` counts this one too; both [layers].
        """
        weight = _OUTLIER / np.maximum(surprise, _OUTLIER)[:, None, None]
        outcome = np.einsum("lsae,le->lsa", self.past[layers], shares) - self.past_by_level[layers]
        kept = 1 - 1 / _MEMORY
        self.cross[layers] = kept * self.cross[layers] + weight * outcome
        self.gram[layers] = kept * self.gram[layers] + weight[..., None] * self.past_by_past[layers]
        self.persistence[layers] = _regress(self.gram[layers], self.cross[layers])

        gains = np.maximum(_GAINS, 1 / windows[:, None])[..., None]
        self.averages[layers] += gains * (shares[:, None] - self.averages[layers])
        departures = self.averages[layers] - level[:, None]
        weighted = departures / (variance * shares.shape[1])[:, None]
        size = np.einsum("le,le->l", weighted[:, 0], departures[:, 0])
        weighted *= _OUTLIER / np.maximum(size, _OUTLIER)[:, None, None]
        for faded, newest in (
            (self.past, weighted),
            (self.past_by_level, np.einsum("lae,le->la", weighted, level)),
            (self.past_by_past, weighted @ departures.swapaxes(1, 2)),
        ):
            rates = (1 / _SPANS).reshape(-1, *[1] * (newest.ndim - 1))
            faded[layers] += rates * (newest[:, None] - faded[layers])

    def lasting(self, span: np.ndarray) -> np.ndarray:
        """The persistence [layers, averages] over the next `span` [layers] windows."""
        knots = np.log(_SPANS)
        mix = [np.interp(np.log(span), knots, one) for one in np.eye(len(knots))]
        return np.einsum("sl,lsa->la", mix, self.persistence)

    def shares(self, level: np.ndarray, lasting: np.ndarray) -> np.ndarray:
        """The regime's `level` [layers, experts], plus the departures that are `lasting`."""
        kept = np.einsum("la,lae->le", lasting, self.averages)
        return np.maximum(level * (1 - lasting.sum(1, keepdims=True)) + kept, 0)


def drift_gain(lasting: np.ndarray) -> np.ndarray:
    """The share of a new window's surprise by which drift moves the forecast [layers]."""
    return lasting @ _GAINS


def _regress(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Two coefficients [..., 2] by ridge regression. Neither is negative, nor their sum above 1."""
    diagonal, mutual = np.diagonal(gram, 0, -2, -1) + _PRIOR_WINDOWS, gram[..., 0, 1:]
    determinant = diagonal.prod(-1, keepdims=True) - mutual**2
    both = (diagonal[..., ::-1] * cross - mutual * cross[..., ::-1]) / determinant
    alone = np.maximum(cross, 0) / diagonal
    better_alone = alone * (np.arange(2) == (alone * cross).argmax(-1)[..., None])
    best = np.where((both >= 0).all(-1, keepdims=True), both, better_alone)
    return best / np.maximum(1, best.sum(-1, keepdims=True))
