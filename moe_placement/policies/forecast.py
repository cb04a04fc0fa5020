"""What the coming windows will bring, and for how many of them a move will stay useful.

Three models share the work. `Regimes` follows jumps, `Drift` the slow movement between them, and
`Noise` describes what neither foresaw.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from moe_placement.policies.drift import Drift, drift_gain
from moe_placement.policies.noise import Noise
from moe_placement.policies.regimes import Regimes, noise_scale
from moe_placement.policies.search.peak import FIRST_FACTOR, MEAN, VARIANCE, Real
from moe_placement.policies.state import ArrayState

# The share of a regime's expected lifetime in which a move must pay for itself.
_PAYBACK = 0.8
# Scale the margins in `_horizon`: for a forecast that drifts, for one that is still settling after
# a shift, and for a short and noisy history.
_DRIFT_MARGIN, _SETTLING_MARGIN, _NOVICE_MARGIN = 0.2, 0.7, 0.5
# A rank's load that varies by this share between windows makes a history fully noisy.
_NOISY = 0.14
# However cheap, a copy must save this share of a rank's load, divided by the number of ranks (each
# then bears less on the peak). No cost model resolves less.
_LEAST_SAVING = 4e-3


class Outlook(NamedTuple):
    """A forecast in units of a rank's mean load in one window."""

    moments: np.ndarray  # [layers, moments, experts], as peak.py defines them
    unit: np.ndarray  # [layers]: tokens in one unit
    horizon: np.ndarray  # [layers]: windows in which a move must pay for itself
    gain: np.ndarray  # [layers]: the share of the next window's error that the mean will take up


class Forecast(ArrayState):
    """Learns from each window's counts. A layer with no tokens learns nothing."""

    def __init__(self, layers: int, experts: int) -> None:
        self.regimes = Regimes(layers, experts)
        self.drift = Drift(layers, experts)
        self.noise = Noise(layers, experts)
        self.windows = np.zeros(layers)
        self.volume = np.ones(layers)  # tokens in a usual window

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
            self.drift.begin(first, shares[first])
            self.noise.size[first] = 2 / counted
        if known.any():
            layers = slice(None) if known.all() else np.flatnonzero(known)  # a slice copies nothing
            mass = np.maximum(tokens[layers] / self.volume[layers], 1e-9)
            self._compare(layers, shares[layers], mass)

    def _compare(self, layers: np.ndarray | slice, shares: np.ndarray, mass: np.ndarray) -> None:
        """Learn from `shares` [layers, experts], in a window of `mass` times the usual volume."""
        expected, windows = self._next_shares()[layers], self.windows[layers]
        scale = noise_scale(expected)
        shift, noise_weight = self.regimes.observe(layers, shares, mass)
        # A forecast from n windows errs by 1 + 1/n times the noise.
        errors = (shares - expected) * np.sqrt((mass * (1 - 1 / windows))[:, None] / scale)
        surprise = self.noise.observe(layers, errors, noise_weight, shift, windows - 1)
        variance = scale * self.noise.size[layers][:, None]
        self.drift.observe(layers, shares, self.regimes.shares[layers], variance, surprise, windows)

    def _next_shares(self) -> np.ndarray:
        return self.drift.shares(self.regimes.shares, self.drift.persistence[:, 0])

    def gain(self) -> np.ndarray:
        """The share of the forecast that the latest window makes up, [layers]."""
        lasting = self.drift.lasting(np.full(len(self.windows), 4.0))
        averaging = (self.regimes.weights / np.maximum(self.regimes.masses, 1)).sum(1)
        return drift_gain(lasting) + averaging * (1 - lasting.sum(1))

    def outlook(self, ranks: int, tokens_per_copy: float | np.ndarray) -> Outlook:
        """The forecast for moves that cost as much as serving `tokens_per_copy` tokens."""
        regimes, unit = self.regimes, self.volume / ranks
        scale = ranks**2 * noise_scale(self._next_shares())
        shape = self.noise.variance
        rank_variance = (shape * scale).sum(1) / (shape.mean(1) + 1e-9) * self.noise.size / ranks
        # How much drift lasts depends on the horizon, and the horizon on that. Two rounds will do.
        horizon = np.full(len(unit), 4.0)
        for _ in range(2):
            lasting = self.drift.lasting(horizon)
            horizon = self._horizon(tokens_per_copy / unit, rank_variance, lasting, ranks)

        own, exposures = self.noise.parts()
        moments = np.empty((len(own), FIRST_FACTOR + exposures.shape[1], own.shape[1]), Real)
        lasting = self.drift.lasting(horizon)
        moments[:, MEAN] = ranks * self.drift.shares(regimes.shares, lasting)
        moments[:, VARIANCE] = own * scale
        np.multiply(exposures, np.sqrt(scale)[:, None], out=moments[:, FIRST_FACTOR:])
        averaging = (regimes.weights / (regimes.masses + 1)).sum(1)
        return Outlook(
            moments, unit, horizon, drift_gain(lasting) + averaging * (1 - lasting.sum(1))
        )

    def _horizon(
        self, price: np.ndarray, rank_variance: np.ndarray, lasting: np.ndarray, ranks: int
    ) -> np.ndarray:
        """Price over the least saving per window that is worth acting on [layers].

        A move must pay back before the regime ends, and by a margin while the forecast is moving:
        that keeps cheap copies from chasing noise. Noisy windows are seldom independent, so a few
        of them are trusted only about as far ahead as they reach back.
        """
        regimes, deviation = self.regimes, np.sqrt(rank_variance)
        # How far the next window is expected to revise a rank's forecast load, for either reason.
        drifting = deviation * drift_gain(lasting)
        revision = np.sqrt((regimes.weights / (regimes.masses + 1) ** 2).sum(1))
        settling = deviation * revision * (1 - lasting.sum(1))
        least_saving = (
            price / (_PAYBACK * np.maximum(regimes.past_lifetime, regimes.age))
            + np.sqrt(price) * (_DRIFT_MARGIN * np.sqrt(drifting) + _SETTLING_MARGIN * settling)
            + price * _NOVICE_MARGIN * np.minimum(deviation / _NOISY, 1) / (self.windows + 3)
        )
        return price / np.maximum(np.minimum(least_saving, price), _LEAST_SAVING / ranks)
