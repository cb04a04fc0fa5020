"""Which expert each slot of each rank holds."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from moe_placement._support.checks import whole_number


class Placement:
    """An immutable assignment of experts to slots.

    `slots` is an integer array [layers, ranks, slots] of expert ids. In every layer each of the
    experts 0..E-1 has a slot, and no rank holds an expert twice.
    """

    def __init__(self, slots: ArrayLike) -> None:
        self._slots, self._counts = _checked_slots(slots)
        self._slots.flags.writeable = False

    @classmethod
    def contiguous(cls, layers: int, experts: int, ranks: int, spare_slots: int = 0) -> Placement:
        """Experts in order across the ranks; spare slots take the lowest ids that fit.

        `spare_slots` is rounded up until every rank has the same number of slots.
        """
        width = slots_per_rank(experts, ranks, spare_slots)
        rows = [part.tolist() for part in np.array_split(np.arange(experts), ranks)]
        candidate = 0
        for row in rows:
            while len(row) < width:
                if candidate not in row:
                    row.append(candidate)
                candidate = (candidate + 1) % experts
        return cls(np.tile(rows, (whole_number("layers", layers, 1), 1, 1)))

    @property
    def slots(self) -> np.ndarray:
        """Expert ids, int64 [layers, ranks, slots], read-only."""
        return self._slots

    @property
    def num_layers(self) -> int:
        return self._slots.shape[0]

    @property
    def num_ranks(self) -> int:
        return self._slots.shape[1]

    @property
    def slots_per_rank(self) -> int:
        return self._slots.shape[2]

    @property
    def num_experts(self) -> int:
        return self._counts.shape[1]

    def replica_counts(self) -> np.ndarray:
        """How many slots hold each expert, int64 [layers, experts]."""
        return self._counts.copy()

    def rank_loads(self, loads: ArrayLike) -> np.ndarray:
        """Tokens per rank [..., layers, ranks] when replicas share `loads` evenly.

        `loads` is [..., layers, experts].
        """
        return even_shares(self.slots, loads).sum(-1)

    def copies_from(self, previous: Placement) -> np.ndarray:
        """Experts that arrive on a rank that did not hold them, int64 [layers]."""
        require_same_layout(self, previous)
        return (~held_in(self._slots, previous.slots)).sum((1, 2))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Placement) and np.array_equal(self._slots, other._slots)

    def __hash__(self) -> int:
        return hash((self._slots.shape, self._slots.tobytes()))

    def __reduce__(self) -> tuple[type[Placement], tuple[np.ndarray]]:
        return Placement, (self._slots,)

    def __repr__(self) -> str:
        return (
            f"Placement({self.num_layers} layers, {self.num_experts} experts, "
            f"{self.num_ranks} ranks of {self.slots_per_rank} slots)"
        )


def slots_per_rank(experts: int, ranks: int, spare_slots: int) -> int:
    """Slots on each rank once `spare_slots` is rounded up to give all ranks the same number."""
    experts = whole_number("experts", experts, 1)
    ranks = whole_number("ranks", ranks, 1)
    width = -(-(experts + whole_number("spare_slots", spare_slots, 0)) // ranks)
    if width > experts:
        raise ValueError(
            f"{spare_slots} spare slots would put an expert twice on a rank: {experts} experts "
            f"on {ranks} ranks leave room for at most {experts * (ranks - 1)}"
        )
    return width


def spare_slots_of(placement: Placement) -> int:
    """Those that were asked for, as far as it shows: none, if rounding up explains them all."""
    experts, width = placement.num_experts, placement.slots_per_rank
    is_least = width == slots_per_rank(experts, placement.num_ranks, 0)
    return 0 if is_least else placement.num_ranks * width - experts


def even_shares(slots: np.ndarray, loads: ArrayLike) -> np.ndarray:
    """Each slot's share of `loads` [..., layers, experts], as [..., layers, ranks, slots]."""
    loads, expected = np.asarray(loads), (len(slots), int(slots.max()) + 1)
    if loads.shape[-2:] != expected:
        raise ValueError(f"loads must end in (layers, experts) = {expected}, got {loads.shape}")
    return (loads / _count_ids(slots, expected[1]))[
        ..., np.arange(len(slots))[:, None, None], slots
    ]


def require_same_layout(placement: Placement, reference: Placement) -> None:
    """Refuse a placement with other layers, experts, ranks or slots than `reference`."""
    if not isinstance(placement, Placement):
        raise TypeError(f"expected a Placement, got {type(placement).__name__}")
    for field in ("num_layers", "num_experts", "num_ranks", "slots_per_rank"):
        given, expected = getattr(placement, field), getattr(reference, field)
        if given != expected:
            raise ValueError(
                f"the placement has another shape: {field} is {given}, expected {expected}"
            )


def held_in(slots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each slot's expert is on the same rank in `others`; all are [..., ranks, slots]."""
    held = np.ones(slots.shape, dtype=np.bool_)
    changed = (slots != others).any(-1)
    mine, theirs = slots[changed], others[changed]
    row = np.arange(len(mine))[:, None]
    present = np.zeros((len(mine), max(slots.max(), others.max()) + 1), dtype=np.bool_)
    present[row, theirs] = True
    held[changed] = present[row, mine]
    return held


def keep_slots(target: Placement, previous: Placement) -> Placement:
    """`target`, reordered within each rank so that an expert that stays keeps its slot."""
    slots = previous.slots.copy()
    # Both masks select the same number of slots in every rank, and in the same rank order.
    slots[~held_in(previous.slots, target.slots)] = target.slots[
        ~held_in(target.slots, previous.slots)
    ]
    return target if np.array_equal(slots, target.slots) else Placement(slots)


def _count_ids(slots: np.ndarray, experts: int) -> np.ndarray:
    layers = len(slots)
    offset = np.arange(layers)[:, None, None] * experts
    return np.bincount((slots + offset).ravel(), minlength=layers * experts).reshape(layers, -1)


def _checked_slots(slots: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A valid copy of `slots`, and its replica counts."""
    try:
        array = np.asarray(slots)
    except ValueError:
        raise ValueError("slots is ragged: every rank needs the same number of slots") from None
    if array.ndim != 3 or array.size == 0:
        raise ValueError(f"slots must have a non-empty shape [layers, ranks, slots]: {array.shape}")
    if array.dtype.kind not in "iu":
        raise ValueError(f"slots must hold integer expert ids, got dtype {array.dtype}")
    if array.min() < 0:
        raise ValueError(f"slots holds the negative expert id {array.min()}")
    if array.max() >= array[0].size:
        raise ValueError(
            f"slots names expert {array.max()}, but a layer has only {array[0].size} slots, "
            "so some expert has no slot"
        )
    array = np.array(array, dtype=np.int64, order="C")
    counts = _count_ids(array, int(array.max()) + 1)
    if not counts.all():
        layer, expert = np.argwhere(counts == 0)[0]
        raise ValueError(f"expert {expert} has no slot in layer {layer}")
    ordered = np.sort(array, axis=2)
    repeated = ordered[..., 1:] == ordered[..., :-1]
    if repeated.any():
        layer, rank, slot = np.argwhere(repeated)[0]
        raise ValueError(
            f"rank {rank} holds expert {ordered[layer, rank, slot]} twice in layer {layer}"
        )
    return array, counts
