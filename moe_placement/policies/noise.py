"""How far windows fall from their forecast: in all, for each expert, and for experts together.

The overall *size* of the noise follows the last few windows, because traffic calms down and flares
up. Its *shape* takes far more windows to learn, and is kept in units of that size.
"""

from __future__ import annotations

import numpy as np

from moe_placement.policies.state import ArrayState

# Experts that rise and fall together belong on different ranks. This many principal components of
# the noise are tracked, which keeps time and memory linear in the number of experts.
_FACTORS = 8
_SIZE_MEMORY, _SHAPE_MEMORY = 5.0, 48.0  # windows
# The shape starts from "independent and alike", worth this many windows.
_PRIOR_WINDOWS = 4
# After a shift, what was learned about the shape is worth at most this many windows.
_WINDOWS_KEPT = 8
# No window counts for more than this many times the usual squared error.
_OUTLIER = 12.0
# Factors no stronger than chance are phased out over about this many windows. Early on even weak
# ones help; in the long run they would only keep cheap copies from dying out.
_SCEPTICISM_WINDOWS = 512
_LEAST_SIZE = 1e-18


class Noise(ArrayState):
    """Of errors in shares, each divided by the square root of `regimes.noise_scale`."""

    def __init__(self, layers: int, experts: int) -> None:
        self.size = np.ones(layers)  # the mean squared error
        self.variance = np.ones((layers, experts))
        self.factors = np.zeros((layers, _FACTORS, experts))
        self.samples = np.zeros(layers)  # that the shape was learned from, since the last shift

    def observe(
        self,
        layers: np.ndarray | slice,
        errors: np.ndarray,
        weight: np.ndarray,
        shift: np.ndarray,
        count: np.ndarray,
    ) -> np.ndarray:
        """Take `errors` [layers, experts], each layer's `count`-th. Returns their surprise.

        They count as `weight` samples, and `shift` is the chance that a new regime began. The
        surprise is the mean squared error over the usual one. All of those are [layers].
        """
        squared, size = (errors**2).mean(1) + _LEAST_SIZE, self.size[layers]
        rate = weight / np.minimum(count, _SIZE_MEMORY)
        size = size + rate * (np.minimum(squared, _OUTLIER * size) - size)
        self.size[layers] = size = np.where(count > 1, size, squared)
        errors = errors / np.sqrt(np.maximum(size, squared / _OUTLIER))[:, None]

        samples = self.samples[layers] + weight
        samples -= shift * np.maximum(samples - _WINDOWS_KEPT, 0)
        self.samples[layers] = samples
        rate = (weight / _remembered(samples))[:, None]
        self.variance[layers] += rate * (errors**2 - self.variance[layers])

        # Append the errors as one more factor, then drop the weakest direction.
        faded = self.factors[layers] * np.sqrt(1 - rate)[..., None]
        rows = np.concatenate([faded, (np.sqrt(rate) * errors)[:, None]], axis=1)
        _, directions = np.linalg.eigh(rows @ rows.swapaxes(1, 2))
        self.factors[layers] = directions[..., 1:].swapaxes(1, 2) @ rows
        return squared / size

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Experts' own variances [layers, experts], and exposures [layers, factors, experts]."""
        samples, usual = self.samples[:, None], self.variance.mean(1, keepdims=True) + 1e-9
        trust = samples / (samples + _PRIOR_WINDOWS)
        total = trust * self.variance + (1 - trust) * usual
        strength = np.einsum("lke,lke->lk", self.factors, self.factors) + 1e-30
        # The strongest factor that independent noise would show (Marchenko-Pastur).
        edge = usual * (1 + np.sqrt(total.shape[1] / _remembered(samples))) ** 2
        chance = 2 * edge * samples / (samples + _SCEPTICISM_WINDOWS)
        believed, to_size = trust * np.maximum(1 - chance / strength, 0), self.size[:, None] / usual
        exposures = self.factors * np.sqrt(believed * to_size)[..., None]
        shared = np.einsum("lke,lke->le", exposures, exposures)
        return np.maximum(total * to_size - shared, 0.05 * total * to_size), exposures


def _remembered(samples: np.ndarray) -> np.ndarray:
    """The windows that the shape averages over: more of them, the longer a regime has lasted."""
    return np.clip(samples, 1, np.maximum(_SHAPE_MEMORY, samples / 4))
