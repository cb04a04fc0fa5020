"""One layer's search: the peaks that are to be low, and what a copy costs.

Loads are in units of a rank's mean load, and prices in units of the layer's time. peak.py explains
moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moe_placement.policies.search.peak import FIRST_FACTOR, MEAN, VARIANCE, Real
from moe_placement.routing.candidates import relative_times
from moe_placement.routing.rule import BY_NODE, Split
from moe_placement.timing.model import EXPERTS, FAR_ROWS, READS, TOKENS, TimeModel

# A search that starts far from balance smooths the ranks' loads, by this share of the gap.
SMOOTHING = 0.3
_OF_TOKENS = 0.15  # of the time


class Term(NamedTuple):
    """One column of work, in one kind of batch."""

    moments: np.ndarray  # [moments, experts]: each expert's whole load
    weight: float = 1.0  # of its peak
    joins_peak: bool = False  # whether it shares the last term's, so that only the higher counts
    phase: int = EXPERTS
    column: int = TOKENS
    split: int = Split.EVEN
    hot_load: float = 0.0  # of `Problem.loads`, from which a fixed split uses all replicas
    unit: float = 1.0  # the load of one unit of work
    discount: float = 0.0  # the share of its load that an expert loses by having a choice of ranks
    # If above 0, the load is on nodes, and starts from this. An expert's counts once on each.
    node_load: float = 0.0


# A Term as the kernels take it. `rows` counts its moments, and `smoothing` is variance that is
# added to each rank's load.
_INTEGERS = ("joins_peak", "phase", "column", "split", "rows")
_RECORD = np.dtype(
    [
        (name, "i8" if name in _INTEGERS else "f8")
        for name in (*Term._fields[1:], "rows", "smoothing")
    ]
)


Prices = tuple[np.ndarray, float]  # a Problem's `prices` and `far_price`


class Problem(NamedTuple):
    terms: np.ndarray  # records [terms], the one that matters most first
    moments: np.ndarray  # [terms, at most rows, experts]
    loads: np.ndarray  # [experts]: the tokens that are expected
    least: np.ndarray  # [experts]: replica counts are not lowered below these
    prices: np.ndarray  # [ranks, experts]: of holding; 0 if held at the start, inf if forbidden
    far_price: float  # of a copy between nodes, where `prices` forbid it
    speeds: np.ndarray  # [phases, ranks]
    times: np.ndarray  # [ranks], as `relative_times` gives them
    nodes: int
    groups: int  # of experts, each of which gains from being on one node; else 1
    rents: np.ndarray  # [ranks, experts]: of holding, whether that takes a copy or not

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        loads: np.ndarray,
        least: np.ndarray,
        prices: Prices,
        model: TimeModel,
    ) -> Problem:
        records = np.array([(*term[1:], len(term.moments), 0) for term in terms], _RECORD)
        moments = np.zeros((len(terms), max(FIRST_FACTOR, *records["rows"]), len(least)), Real)
        for rows, term in zip(moments, terms, strict=True):
            rows[: len(term.moments)] = term.moments
        speeds, groups = model.speeds, model.router.groups if model.cost.exchange == "node" else 1
        times = relative_times(speeds[EXPERTS])
        return cls(
            records,
            moments,
            loads.astype(np.float64),
            least,
            *prices,
            speeds,
            times,
            model.nodes,
            groups,
            np.zeros_like(prices[0]),
        )

    def smoothed(self, variances: np.ndarray | float) -> Problem:
        terms = self.terms.copy()
        terms["smoothing"] = variances
        return self._replace(terms=terms)

    def smoothing_for(self, slots: np.ndarray) -> np.ndarray:
        """The variance [terms] to add while searching from `slots` [ranks, slots].

        With little noise, the busiest ranks soon tie far above the mean, and no single move lowers
        the peak. Smoothing them in proportion to that gap credits each move with its share of the
        joint gain. It fades as the gap closes, and never covers a replica that is too large alone.
        """
        replicas = self.moments[:, MEAN] / np.bincount(slots.ravel())
        loads = replicas[:, slots].sum(2)
        gaps = loads.max(1) - np.maximum(loads.mean(1), replicas.max(1))
        noise = self.moments[:, VARIANCE].sum(1) / len(slots)
        return np.maximum((SMOOTHING * np.maximum(gaps, 0)) ** 2 - noise, 0)

    def keeps_to_nodes(self) -> bool:
        """Whether the traffic between nodes counts, and a replica on a further node lessens it."""
        terms = self.terms
        return bool((np.isin(terms["split"], BY_NODE) & (terms["column"] == FAR_ROWS)).any())

    def is_about_tokens(self) -> bool:
        """Whether a greedy packing, which knows nothing of active slots, is worth a try."""
        peaks = self.terms[self.terms["joins_peak"] == 0]
        return bool(
            peaks["weight"] @ (peaks["column"] != READS) > _OF_TOKENS * peaks["weight"].sum()
        )

    def seconds_by_expert(self) -> np.ndarray:
        """What each adds to its ranks, [experts], in the units of the prices."""
        return self.terms["weight"] @ self.moments[:, MEAN]
