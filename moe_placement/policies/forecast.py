"""What the coming windows will bring: each expert's load, its noise, and what moves together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.policies.peak import FIRST_FACTOR, MEAN, VARIANCE, Real
from moe_placement.policies.regimes import Regimes, Surprise, noise_scale
from moe_placement.policies.state import ArrayState

# Experts that rise and fall together belong on different ranks. This many principal components of
# the noise are tracked, which keeps time and memory linear in the number of experts.
_FACTORS = 8
# Estimates of the noise start from "independent and alike", worth this many windows.
_PRIOR_WINDOWS = 4
# After a shift, what was learned about the noise is worth at most this many windows.
_WINDOWS_KEPT = 32
# The share of a regime's expected lifetime in which a move must pay for itself.
_PAYBACK = 0.7
# Scales the band of inaction in `_horizon`.
_CAUTION = 0.3
# However cheap, a copy must save this share of a rank's load, divided by the number of ranks (each
# then bears less on the peak). No cost model resolves less.
_LEAST_HURDLE = 4e-3
# Factors no stronger than chance are phased out over about this many windows. Early on even weak
# ones help; in the long run they would only keep cheap copies from dying out.
_SCEPTICISM_WINDOWS = 512


class Outlook(NamedTuple):
    """A forecast in units of a rank's mean load in one window."""

    moments: np.ndarray  # [layers, moments, experts], as peak.py defines them
    unit: np.ndarray  # [layers]: tokens in one unit
    horizon: np.ndarray  # [layers]: windows in which a move must pay for itself


class Forecast(ArrayState):
    """Learns from each window's counts. A layer with no tokens learns nothing."""

    def __init__(self, layers: int, experts: int) -> None:
        self.regimes = Regimes(layers, experts)
        self.windows = np.zeros(layers)
        self.volume = np.ones(layers)  # tokens in a usual window
        self.samples = np.zeros(layers)
        # All four are of residuals divided by the square root of `noise_scale`.
        self.variance = np.zeros((layers, experts))
        self.factors = np.zeros((layers, _FACTORS, experts))
        self.residual = np.zeros((layers, experts))
        self.lag_covariance = np.zeros(layers)

    def observe(self, loads: np.ndarray) -> None:
        """Take one window's counts [layers, experts]."""
        tokens = loads.sum(1)
        shares = loads / np.where(tokens > 0, tokens, 1)[:, None]
        first = np.flatnonzero((tokens > 0) & (self.windows == 0))
        known = (tokens > 0) & (self.windows > 0)
        self.windows += tokens > 0
        self.volume += (tokens > 0) * (tokens - self.volume) / np.clip(self.windows, 1, 64)
        if first.size:
            self.volume[first] = tokens[first]
            counted = np.maximum(tokens[first], loads.shape[1])
            self.regimes.begin(first, shares[first], counted)
            self.variance[first] = 2 / counted[:, None]
        if known.any():
            layers = slice(None) if known.all() else np.flatnonzero(known)  # a slice copies nothing
            mass = np.maximum(tokens[layers] / self.volume[layers], 1e-9)
            self._learn_noise(layers, self.regimes.observe(layers, shares[layers], mass))

    def outlook(self, ranks: int, tokens_per_copy: float) -> Outlook:
        """The forecast for moves that cost as much as serving `tokens_per_copy` tokens."""
        regimes, samples = self.regimes, self.samples[:, None]
        scale = ranks * np.sqrt(noise_scale(regimes.shares))
        unit = self.volume / ranks
        rank_variance = (self.variance * scale**2).sum(1) / ranks
        horizon = self._horizon(tokens_per_copy / unit, rank_variance, ranks)

        # Part of the last residual lingers, and matters more the shorter the horizon.
        echo = np.clip(self.lag_covariance / (self.variance.sum(1) + 1e-30), 0, 0.9)
        span = np.maximum(horizon, 1)
        lingering = echo * (1 - echo**span) / (1 - echo) / span
        mean = np.maximum(ranks * regimes.shares + lingering[:, None] * self.residual * scale, 0)

        trust = samples / (samples + _PRIOR_WINDOWS)
        total = trust * self.variance + (1 - trust) * self.variance.mean(1, keepdims=True)
        strength = np.einsum("lke,lke->lk", self.factors, self.factors) + 1e-30
        # The strongest factor that independent noise would show (Marchenko-Pastur).
        edge = (1 + np.sqrt(mean.shape[1] / np.maximum(samples, 1))) ** 2
        chance = (
            self.variance.mean(1, keepdims=True)
            * edge
            * 2
            * samples
            / (samples + _SCEPTICISM_WINDOWS)
        )
        factors = self.factors * np.sqrt(trust * np.maximum(1 - chance / strength, 0))[..., None]
        shared = np.einsum("lke,lke->le", factors, factors)
        level_error = (regimes.weights / regimes.masses).sum(1, keepdims=True)
        own = np.maximum(total - shared, 0.05 * total) * (1 + np.minimum(level_error, 1))

        moments = np.empty((len(mean), FIRST_FACTOR + _FACTORS, mean.shape[1]), Real)
        moments[:, MEAN], moments[:, VARIANCE] = mean, own * scale**2
        np.multiply(factors, scale[:, None], out=moments[:, FIRST_FACTOR:])
        return Outlook(moments, unit, horizon)

    def _horizon(self, price: np.ndarray, rank_variance: np.ndarray, ranks: int) -> np.ndarray:
        """Price over the least saving per window that is worth acting on [layers].

        A move must pay back before the regime ends. It should also wait while the forecast is still
        being revised: for a saving that drifts by sigma per window, the best band of inaction grows
        as the cube root of price * sigma^2. That is what keeps cheap copies from chasing noise.
        """
        regimes = self.regimes
        revision = rank_variance * (regimes.weights / (regimes.masses + 1) ** 2).sum(1)
        hurdle = price / (_PAYBACK * regimes.lifetime) + _CAUTION * np.cbrt(price * revision)
        return price / np.maximum(np.minimum(hurdle, price), _LEAST_HURDLE / ranks)

    def _learn_noise(self, layers: np.ndarray | slice, surprise: Surprise) -> None:
        residual, shift, weight = surprise
        samples = self.samples[layers] + weight
        samples -= shift * np.maximum(samples - _WINDOWS_KEPT, 0)
        self.samples[layers] = samples
        rate = (weight / np.maximum(samples, 1))[:, None]
        self.variance[layers] += rate * (residual**2 - self.variance[layers])
        lagged = (residual * self.residual[layers]).sum(1)
        self.lag_covariance[layers] += rate[:, 0] * (lagged - self.lag_covariance[layers])
        self.residual[layers] = residual * (1 - shift[:, None])

        # Append the residual as one more factor, then drop the weakest direction.
        rows = np.concatenate(
            [
                self.factors[layers] * np.sqrt(1 - rate)[..., None],
                (np.sqrt(rate) * residual)[:, None],
            ],
            axis=1,
        )
        _, directions = np.linalg.eigh(rows @ rows.swapaxes(1, 2))
        self.factors[layers] = directions[..., 1:].swapaxes(1, 2) @ rows
