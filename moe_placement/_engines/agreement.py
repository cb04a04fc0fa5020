"""Keeping an engine's ranks on one map. The engines never compare, and hang if the maps differ.

All ranks ask the same question, since the engine has summed their loads. Its answer is whatever is
written first under that question in torch.distributed's key-value store: the leader's plan or, if
that does not come, another rank's fallback. Nothing counts calls, and no collective is made. So a
rank may miss any call, and the leader may be the only one to make it.
"""

from __future__ import annotations

import hashlib
import io
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

# Longer than a planner can take to compile, or than vLLM waits for its planning process.
_PATIENCE = 120.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.05
_KEPT_ANSWERS = 8  # ranks are never further apart than one rebalance's models


class Agreement:
    """One rank's part in it.

    Attributes:
        is_void: tells that the engine has given up the rebalance under way.
    """

    def __init__(self, store: Any, leads: bool, logger: logging.Logger) -> None:
        self._store, self._leads, self._logger = store, leads, logger
        self._keys: list[str] = []
        self.is_void: Callable[[], bool] = lambda: False

    def on(
        self,
        question: list[np.ndarray],
        propose: Callable[[], np.ndarray],
        fallback: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """The map for all. The `fallback` must be the same on every rank."""
        content = b"".join(
            repr(x.shape).encode() + x.astype(np.float64).tobytes() for x in question
        )
        key = f"moe_placement/map/{hashlib.sha256(content).hexdigest()}"
        proposal = propose() if self._leads else None
        try:
            if self._leads:
                self._forget_old_answers(key)
            elif self._arrives(key):
                return _unpacked(self._store.get(key))
            offered = _packed(fallback() if proposal is None else proposal)
            return _unpacked(self._store.compare_set(key, "", offered))
        except RuntimeError as error:  # its host has died, so the others find the same
            self._logger.error("moe_placement cannot reach the other ranks' store (%s)", error)
            return fallback()

    def _arrives(self, key: str) -> bool:
        """It polls, because a blocking call would hold up the engine's own use of the store."""
        began = time.monotonic()
        while not self._store.check([key]):
            if self.is_void():
                return False
            if (waited := time.monotonic() - began) > _PATIENCE:
                self._logger.error("moe_placement got no plan from the leading rank in time")
                return False
            time.sleep(min(max(waited / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE))
        return True

    def _forget_old_answers(self, key: str) -> None:
        self._keys = [*(each for each in self._keys if each != key), key]
        if len(self._keys) > _KEPT_ANSWERS:
            self._store.delete_key(self._keys.pop(0))


def _packed(slots: np.ndarray) -> bytes:
    np.save(file := io.BytesIO(), slots.astype(np.int32))
    return file.getvalue()


def _unpacked(content: bytes) -> np.ndarray:
    return np.load(io.BytesIO(content), allow_pickle=False).astype(np.int64)
