"""Bringing the default policy's memory, and the mix of batches, up from released formats.

    version 1    no drift, and the noise's size and shape as one
    version 2    no mix of batches, no stalls of recent moves, and no speeds
    version 3    the mix covered small batches only, and did not keep each kind's split apart

A state, a `state_dict` and a pickle all come through here. The names tell the version.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from moe_placement.cost import CostModel
from moe_placement.routing.batch_mix import LARGE, BatchMix
from moe_placement.routing.rule import Split

Arrays = dict[str, np.ndarray]
_SPLITS_OF_VERSION_3 = np.array([Split.EVEN, Split.BEST, Split.PRIMARY])


def upgraded_policy(state: Mapping[str, np.ndarray], fresh: Arrays) -> Arrays:
    """`state` in today's form. `fresh` is that of a policy which has learned nothing.

    What is not a whole state of any version comes back as it is, for the policy to refuse.
    """
    arrays = dict(state)
    try:
        if "forecast.variance" in arrays:
            arrays = _policy_from_1(arrays, fresh)
        if not any(name.startswith(("activity.", "speed_change.", "stalls")) for name in arrays):
            arrays |= _named(fresh, "activity.", "speed_change.", "stalls")
        return _policy_from_3(arrays) if "activity.sharing" in arrays else arrays
    except (LookupError, ValueError):
        return dict(state)


def upgraded_mix(old: Arrays, loads: np.ndarray, passes: int) -> BatchMix:
    """From the `old` arrays, if any, that go with `loads` [layers, experts] over `passes`."""
    if not old:
        return BatchMix.of_total(loads, max(passes, 1), CostModel(1, 1))
    tokens, large = loads.sum(1), np.maximum(passes - old["passes"].sum(1), 0)
    return _mix_from_3(old, old["unsplit_loads"].sum(1), old["levelled_tokens"], tokens, large)


def _policy_from_1(old: Arrays, fresh: Arrays) -> Arrays:
    """Its last error echoed into the next window, which drift does once it has seen a few."""
    new, variance = _named(fresh, "forecast.drift.", "stuck_peak"), old["forecast.variance"]
    new["forecast.drift.averages"] = (
        0 * new["forecast.drift.averages"] + old["forecast.regimes.shares"][:, None]
    )
    is_measured = variance.sum(1) > 0
    size = np.where(is_measured, variance.mean(1), 1)
    return (
        old
        | new
        | {
            "forecast.noise.size": size,
            "forecast.noise.variance": np.where(is_measured[:, None], variance / size[:, None], 1),
            "forecast.noise.factors": old["forecast.factors"] / np.sqrt(size)[:, None, None],
            "forecast.noise.samples": old["forecast.samples"],
        }
    )


def _policy_from_3(old: Arrays) -> Arrays:
    """It did not count large batches. One in a window is taken for them, until some are seen."""
    activity = {name.removeprefix("activity."): old[name] for name in _named(old, "activity.")}
    unsplit, levelled = activity["unsplit_share"], activity["levelled_share"]
    whole = 1.0 * (old["forecast.windows"] > 0)
    mix = _mix_from_3(activity, unsplit, levelled, whole, whole * (unsplit < 1 - 1e-9))
    return old | {
        "activity.passes": mix.passes,
        "activity.token_shares": mix.tokens,
        "activity.active": mix.active,
        "activity.evidence": np.pad(activity["evidence"], [(0, 0), (0, 1)]),
    }


def _mix_from_3(
    old: Arrays, unsplit: np.ndarray, levelled: np.ndarray, tokens: np.ndarray, large: np.ndarray
) -> BatchMix:
    """Of all `tokens`, the `unsplit` ones were in small batches, and so were all if none was
    `large`. Those are [layers]."""
    small, layers = old["passes"], np.arange(len(tokens))
    mix = BatchMix.empty(len(tokens), old["active"].shape[2])
    mix.active[:, :LARGE] = old["active"]
    in_small = np.where(large > 0, unsplit, tokens)
    split = _SPLITS_OF_VERSION_3[old["sharing"].argmax(1)]
    mix.passes[layers, :LARGE, split] = small
    by_kind = small / np.maximum(small.sum(1, keepdims=True), 1e-12)
    mix.tokens[layers, :LARGE, split] = by_kind * in_small[:, None]
    split = np.where(2 * levelled > tokens - in_small, Split.LEVELLED, Split.EVEN)
    mix.passes[layers, LARGE, split], mix.tokens[layers, LARGE, split] = large, tokens - in_small
    return mix


def _named(arrays: Arrays, *prefixes: str) -> Arrays:
    return {name: array for name, array in arrays.items() if name.startswith(prefixes)}
