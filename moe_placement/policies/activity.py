"""The usual mix of batches, and how often each expert is active in them."""

from __future__ import annotations

import numpy as np

from moe_placement.policies.state import ArrayState
from moe_placement.policies.terms import UsualWindow
from moe_placement.routing.batch_mix import KINDS, BatchMix
from moe_placement.routing.rule import Split

# The mix of batch sizes is averaged over about this many windows, and activity over at most these.
_MIX_WINDOWS, _MOST_WINDOWS = 16, 64
_TINY = 1e-12


class Activity(ArrayState):
    """Averages over windows."""

    def __init__(self, layers: int, experts: int) -> None:
        self.passes = np.zeros((layers, KINDS, len(Split)))  # in a usual window
        self.token_shares = np.zeros((layers, KINDS, len(Split)))
        self.active = np.zeros((layers, KINDS, experts))  # passes that used each expert
        self.evidence = np.zeros((layers, KINDS))  # the passes that those are out of

    def observe(self, mix: BatchMix, windows: np.ndarray, gain: np.ndarray) -> None:
        """Take each layer's `windows`-th window.

        `gain` [layers] is how far the forecast of tokens went towards it: after a shift, far.
        """
        tokens, passes = mix.tokens.sum((1, 2), keepdims=True), mix.passes.sum(2)
        rate = (tokens > 0) / np.clip(windows, 1, _MIX_WINDOWS)[:, None, None]
        self.passes += rate * (mix.passes - self.passes)
        self.token_shares += rate * (mix.tokens / np.maximum(tokens, _TINY) - self.token_shares)
        # The past may weigh as much against this window as it does in that forecast.
        trusted = passes * (1 / np.clip(gain, 1 / _MOST_WINDOWS, 1) - 1)[:, None]
        kept = np.where(passes > 0, np.minimum(trusted / np.maximum(self.evidence, 1), 1), 1)
        self.active = kept[..., None] * self.active + mix.active
        self.evidence = kept * self.evidence + passes

    def usual(self, volume: np.ndarray) -> UsualWindow:
        """`volume` [layers] is the tokens in a usual window."""
        shares = self.token_shares.sum(2)
        tokens = volume[:, None] * shares / np.maximum(shares.sum(1, keepdims=True), _TINY)
        chances = np.minimum(self.active / np.maximum(self.evidence, _TINY)[..., None], 1)
        return UsualWindow(self.passes.sum(2), tokens, self.token_shares.argmax(2), chances)
