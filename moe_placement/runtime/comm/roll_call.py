"""Reading a roll call: a row from each rank, which says what it is about to do.

A row has a fixed size, so ranks that fall out of step read an explanation rather than each other's
tensors.
"""

from __future__ import annotations

import numpy as np

from moe_placement.runtime.comm.world import RankError, Step

STEP, KEY, FLAGS, COLUMNS = range(4)
ANY_KEY = -1  # from a rank that cannot tell its key

_FOLLOWERS = {Step.IDLE, Step.LEAVING, Step.LENDING}  # they take part in any rank's own pass

_DIFFERENT_KEYS = {
    Step.SHARED_PASS: "are at different MoE layers, or give it different shapes or dtypes",
    Step.END_OF_PASS: "routed a shared batch differently: it must be the same on all",
    Step.PLACE: "are at different MoE layers",
    Step.APPLY: "were given different placements",
}


def steps_of(heard: np.ndarray) -> set[Step]:
    return set(map(Step, set(heard[:, STEP].tolist())))


def is_void(steps: set[Step]) -> bool:
    """Whether nothing comes of this roll call, because a rank is not there for it yet."""
    return Step.AWAY in steps or (Step.LENDING in steps and not starts_own_pass(steps))


def starts_own_pass(steps: set[Step]) -> bool:
    return steps - _FOLLOWERS == {Step.OWN_PASS}


def absent_too_long(heard: np.ndarray, seconds: float) -> RankError:
    rank = int(np.isin(heard[:, STEP], (Step.AWAY, Step.LENDING)).argmax())
    remedy = "All ranks must make the same calls"
    if Step.OWN_PASS in steps_of(heard):
        remedy = "A rank with no request must wait in drain(), unless attach() is given lend=True"
    return RankError(f"rank {rank} is alive, but did not join within {seconds:g} s. {remedy}")


def agreed_flags(heard: np.ndarray) -> int:
    """The flags that any rank set. Raises, on every rank alike, unless all are in step."""
    rows = heard.tolist()
    if rows.count(rows[0]) == len(rows) and rows[0][STEP] != Step.FAILED:
        return rows[0][FLAGS]
    _require_one_step([Step(row[STEP]) for row in rows])
    keyed = [rank for rank, row in enumerate(rows) if row[STEP] not in _FOLLOWERS and row[KEY] >= 0]
    for rank in keyed:
        if rows[rank][KEY] != rows[keyed[0]][KEY]:
            raise RankError(f"ranks {keyed[0]} and {rank} {_DIFFERENT_KEYS[rows[rank][STEP]]}")
    return int(np.bitwise_or.reduce(heard[:, FLAGS]))


def rank_failed(rank: int) -> RankError:
    return RankError(f"rank {rank} failed, so this call is abandoned; see its traceback")


def _require_one_step(steps: list[Step]) -> None:
    if Step.FAILED in steps:
        raise rank_failed(steps.index(Step.FAILED))
    leading = set(steps) - _FOLLOWERS
    if leading == {Step.SHARED_PASS} != set(steps):
        raise RankError(
            "with shared_batch every rank must run every pass, but one is draining or exiting"
        )
    if leading <= {Step.OWN_PASS}:
        return
    for rank, step in enumerate(steps):
        if step != steps[0]:
            raise RankError(
                f"the ranks are out of step: rank 0 is at {steps[0].name} and rank {rank} at "
                f"{step.name}. All ranks must make the same calls"
            )
