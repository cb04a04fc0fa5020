"""Saving a policy's memory as plain arrays, with no pickling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np


class ArrayState:
    """A base for classes whose whole memory is their public array attributes.

    Public attributes that are themselves ArrayState are saved under dotted names. The names are
    part of the saved-state format, so renaming one needs a migration.
    """

    def state_dict(self) -> dict[str, np.ndarray]:
        return {key: getattr(owner, name).copy() for key, owner, name in self._arrays("")}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """Take all of `state` or, if it does not fit, none of it."""
        arrays = list(self._arrays(""))
        for key, owner, name in arrays:
            shape = getattr(owner, name).shape
            if key not in state or np.shape(state[key]) != shape:
                raise ValueError(f"the saved policy state needs an array {key!r} of shape {shape}")
            if not np.isfinite(state[key]).all():
                raise ValueError(f"the saved policy state has non-finite values in {key!r}")
        for key, owner, name in arrays:
            setattr(owner, name, np.array(state[key], getattr(owner, name).dtype, order="C"))

    def _arrays(self, prefix: str) -> Iterator[tuple[str, ArrayState, str]]:
        for name, value in vars(self).items():
            if name.startswith("_"):
                continue
            if isinstance(value, np.ndarray):
                yield prefix + name, self, name
            elif isinstance(value, ArrayState):
                yield from value._arrays(f"{prefix}{name}.")
