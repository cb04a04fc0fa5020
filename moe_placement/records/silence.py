"""Saying so when work goes uncounted, which would otherwise look like perfect balance."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

logger = logging.getLogger(__name__)

_NAMES_SHOWN = 3


class SilenceCheck:
    """Each warning is given once."""

    def __init__(self, layer_names: Sequence[str]) -> None:
        self._names = layer_names
        self._has_warned_of_layers = self._has_warned_of_calls = False

    def check(self, counts: np.ndarray) -> None:
        """`counts` [layers, experts] are of a window that had passes."""
        silent = [name for name, row in zip(self._names, counts, strict=True) if not row.any()]
        if silent and not self._has_warned_of_layers:
            self._has_warned_of_layers = True
            more = len(silent) - _NAMES_SHOWN
            logger.warning(
                "forward passes were made, but %s counted no token. Either the passes do not use "
                "them, or the model reaches their experts by a way that is not known",
                ", ".join(silent[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else ""),
            )

    def note_call_outside_a_pass(self, layer: int) -> None:
        if not self._has_warned_of_calls:
            self._has_warned_of_calls = True
            logger.warning(
                "%s was called outside the model's forward pass, so its tokens are not counted. "
                "Call the model, or hand over the module that your code does call",
                self._names[layer],
            )
