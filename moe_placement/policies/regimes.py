"""Online change-point detection: where each layer's expert shares stand, and since when.

Each layer keeps a few hypotheses of the form "traffic last changed n windows ago", each with the
mean shares since then and a posterior weight. Steady traffic moves the weight to long memories, and
a shift to short ones, so there is no half-life to choose. Hypothesis 0 is the long-run mean.
"""

from __future__ import annotations

import numpy as np

from moe_placement.policies.state import ArrayState

_HYPOTHESES = 8
# Before any shift is seen, a regime is expected to last this many windows.
_FIRST_LIFETIME = 64.0
# A shift may be of any size, so it explains one particular jump this much less well than its best
# fit does.
_SHIFT_EVIDENCE = 0.2
# "Regimes" as short as this are over before a move can follow them, so they count as noise.
_SHORTEST_REGIME = 3.0
_NOISE_MEMORY = 64  # windows


def noise_scale(shares: np.ndarray) -> np.ndarray:
    """How variance depends on share: in proportion, as for counts, plus a little for cold ones."""
    return shares + 0.25 / shares.shape[-1]


class Regimes(ArrayState):
    """The hypotheses of every layer. Masses count windows of usual volume."""

    def __init__(self, layers: int, experts: int) -> None:
        self.levels = np.full((layers, _HYPOTHESES, experts), 1 / experts)
        self.masses = np.ones((layers, _HYPOTHESES))
        self.weights = np.eye(1, _HYPOTHESES).repeat(layers, 0)
        self.shares = np.full((layers, experts), 1 / experts)
        # The noise is the scaled squared distance from a window to its regime's level.
        self.log_noise = np.zeros(layers)
        self.log_noise_variance = np.full(layers, 0.1)
        self.noise_samples = np.zeros(layers)
        self.age = np.ones(layers)
        self.past_lifetime = np.full(layers, _FIRST_LIFETIME)

    @property
    def lifetime(self) -> np.ndarray:
        """Windows that the present regime can be expected to last [layers]."""
        return self.past_lifetime + self.age

    def begin(self, layers: np.ndarray, shares: np.ndarray, tokens: np.ndarray) -> None:
        """Take the first window of `layers` (indices). Its noise is guessed from its size."""
        self.levels[layers] = shares[:, None]
        self.log_noise[layers] = np.log(2 / tokens)
        self._summarize(layers)

    def observe(
        self, layers: np.ndarray | slice, shares: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a later window of `layers`: `shares` [layers, experts] and `mass` [layers].

        Returns the chance that a new regime began, and how far the window counts as a sample of the
        noise, both [layers].
        """
        masses, scale = self.masses[layers], noise_scale(self.shares[layers])
        errors = shares[:, None] - self.levels[layers]
        distances = np.einsum("lhe,lhe,le->lh", errors, errors, 1 / scale) / shares.shape[1]
        distances = distances * mass[:, None] + 1e-12
        # A young level is itself noisy, and is expected to miss by this much more.
        inflation = 1 + mass[:, None] / masses
        log_misses = np.log(distances / inflation)
        unmeasured = self.noise_samples[layers] == 0
        self.log_noise[layers] = np.where(unmeasured, log_misses[:, 0], self.log_noise[layers])

        posterior, shift = self._weigh(layers, distances, inflation)
        fleeting = np.minimum(1, _SHORTEST_REGIME / self.age[layers]) ** 2
        noise_weight = 1 - shift * (1 - fleeting)
        self._learn_noise(layers, (posterior * log_misses).sum(1), noise_weight)

        self.masses[layers] = masses + mass[:, None]
        errors *= (mass[:, None] / self.masses[layers])[..., None]
        self.levels[layers] += errors
        self.weights[layers] = posterior * (1 - shift[:, None])
        self._add_hypothesis(layers, shares, mass, shift)
        self._learn_lifetime(layers, shift)
        self._summarize(layers)
        return shift, noise_weight

    def _weigh(
        self, layers: np.ndarray | slice, distances: np.ndarray, inflation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bayes' rule: the weights if no shift happened just now, and the chance that one did.

        The likelihood is a Student t. Experts are far from independent, so its dimension is not
        their number: it is read from how much the distance varies between windows.
        """
        uncertainty = 1 + 1 / np.maximum(self.noise_samples[layers], 1)
        dimension = 2 / (self.log_noise_variance[layers] * uncertainty)[:, None]
        relative = distances / np.exp(self.log_noise[layers])[:, None]
        weights, hazard = self.weights[layers], 1 / self.lifetime[layers]

        # The last column is the shift, which may inflate the noise as much as suits it.
        jump = np.minimum((weights * relative).sum(1), relative[:, 0])
        relative = np.column_stack([relative, jump])
        inflation = np.column_stack([inflation, np.maximum(jump, 2)])
        prior = np.column_stack([weights * (1 - hazard[:, None]), hazard * _SHIFT_EVIDENCE])
        prior[:, 0] += hazard / 2  # traffic may also go back to its long-run mix
        log_likelihood = -dimension * (np.log(inflation) / 2 + np.log1p(relative / inflation))
        log_likelihood -= log_likelihood.max(1, keepdims=True)
        joint = prior * np.exp(np.maximum(log_likelihood, -300))
        stay = joint[:, :-1].sum(1)
        odds = joint[:, -1] / stay
        return joint[:, :-1] / stay[:, None], odds / (1 + odds)

    def _learn_noise(
        self, layers: np.ndarray | slice, log_miss: np.ndarray, weight: np.ndarray
    ) -> None:
        samples = np.minimum(self.noise_samples[layers] + weight, _NOISE_MEMORY)
        deviation, variance = log_miss - self.log_noise[layers], self.log_noise_variance[layers]
        self.noise_samples[layers] = samples
        self.log_noise[layers] += weight / np.maximum(samples, 1) * deviation
        variance = variance + weight / (samples + 2) * (deviation**2 - variance)
        self.log_noise_variance[layers] = np.maximum(variance, 1e-4)

    def _learn_lifetime(self, layers: np.ndarray | slice, shift: np.ndarray) -> None:
        """A geometric average, so that one long calm is soon outweighed by many short regimes."""
        age, past = self.age[layers], self.past_lifetime[layers]
        self.past_lifetime[layers] = past * (age / past) ** (shift**2 / 2)
        self.age[layers] = 1 + age * (1 - shift**2)
        self.masses[layers, 0] = np.minimum(self.masses[layers, 0], 8 * self.lifetime[layers])

    def _add_hypothesis(
        self, layers: np.ndarray | slice, shares: np.ndarray, mass: np.ndarray, weight: np.ndarray
    ) -> None:
        """Make room by merging the two nearest in age, which keeps memories of every scale."""
        rows = np.arange(len(self.masses))[layers]
        by_age = 1 + np.argsort(self.masses[layers, 1:], axis=1, kind="stable")
        ages = self.masses[rows[:, None], by_age]
        pair = (ages[:, 1:] / ages[:, :-1]).argmin(1)
        younger, older = (by_age[np.arange(len(rows)), pair + step] for step in (0, 1))
        # The older one stays unless the evidence is for the younger; else none would grow old.
        backed = self.weights[rows, younger] > np.maximum(self.weights[rows, older], 0.05)
        kept, freed = np.where(backed, younger, older), np.where(backed, older, younger)
        self.weights[rows, kept] += self.weights[rows, freed]
        self.weights[rows, freed], self.masses[rows, freed] = weight, mass
        self.levels[rows, freed] = shares

    def _summarize(self, layers: np.ndarray | slice) -> None:
        self.shares[layers] = np.einsum("lh,lhe->le", self.weights[layers], self.levels[layers])
