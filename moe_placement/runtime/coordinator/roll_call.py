"""Reading a roll call, in which every rank says what it wants to do next.

All ranks read the same answers with the same function, so they cannot disagree on what follows.

    rank 0         rank 1                 what follows
    OWN_PASS a     OWN_PASS a             both go
    OWN_PASS a     OWN_PASS b, lends a    one goes while the other lends; then they swap
    OWN_PASS a     DRAIN, lends a         rank 0 goes and rank 1 lends
    OWN_PASS a     AWAY                   both wait: rank 1 is alive, but its script is elsewhere
    SHARED_PASS a  SHARED_PASS b          a stalemate, which another thread may yet resolve
    SHARED_PASS a  DETACH a               both raise
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import NamedTuple

from moe_placement.runtime.comm.world import RankError

ANY_KEY = NO_MODEL = -1


class Intent(enum.IntEnum):
    AWAY = 0  # the script is busy with something else
    DRAIN = 1
    LEAVE = 2  # the script has ended
    ATTACH = 3
    APPLY = 4
    DETACH = 5
    OWN_PASS = 6  # it needs the other ranks' experts, but not their scripts
    SHARED_PASS = 7
    LAUNCH = 8  # a graph is about to be captured or replayed


# These say that a rank has no more requests for now. They wait for the others without limit.
OUT_OF_WORK = frozenset({Intent.DRAIN, Intent.LEAVE, Intent.ATTACH, Intent.APPLY, Intent.DETACH})

_DIFFERENT_KEYS = {
    Intent.SHARED_PASS: "give a shared batch different shapes",
    Intent.LAUNCH: "give a shared batch different shapes",
    Intent.APPLY: "were given different placements",
}


class Answer(NamedTuple):
    """A row of integers. Its size is fixed, so ranks that are out of step can still read it."""

    intent: Intent
    model: int = NO_MODEL
    key: int = ANY_KEY  # what must be equal on all ranks for the step to make sense
    lends: int = 0  # a bit for each model whose pass this rank would serve with no tokens
    refuses: int = 0  # the call cannot be made on this rank


class Verdict(enum.Enum):
    GO = enum.auto()
    LEND = enum.auto()
    WAIT = enum.auto()  # for a rank that is not there yet
    STALEMATE = enum.auto()  # all are there, and want different models


class Decision(NamedTuple):
    verdict: Verdict
    model: int = NO_MODEL  # the one to lend to


def decide(answers: Sequence[Answer], rank: int, favoured: int) -> Decision:
    """What `rank` does now. Raises if its call can never go ahead.

    Of several passes that could be served, the first from the `favoured` model onwards is.
    """
    mine = answers[rank]
    asked = {each.model for each in answers if each.intent is Intent.OWN_PASS}
    for model in sorted(asked, key=lambda model: (model < favoured, model)):
        wish = Intent.OWN_PASS, model
        if all(each[:2] == wish or each.lends >> model & 1 for each in answers):
            return Decision(Verdict.GO) if mine[:2] == wish else Decision(Verdict.LEND, model)

    intents = {each.intent for each in answers}
    if Intent.AWAY in intents:
        return Decision(Verdict.WAIT)
    if Intent.DRAIN in intents and intents <= OUT_OF_WORK:
        return Decision(Verdict.GO if mine.intent is Intent.DRAIN else Verdict.WAIT)
    if all(each[:2] == mine[:2] for each in answers):
        _require_one_call(answers)
        return Decision(Verdict.GO)
    if mine.intent is Intent.LEAVE:
        return Decision(Verdict.WAIT)
    if any(_rules_out(theirs, mine) for theirs in answers):
        raise out_of_step(answers)
    return Decision(Verdict.WAIT if mine.intent is Intent.DRAIN else Verdict.STALEMATE)


def absent_rank(answers: Sequence[Answer], mine: Answer) -> int | None:
    """The first whose script is elsewhere, unless lending makes up for that."""
    needed = 1 << mine.model if mine.intent is Intent.OWN_PASS else 0
    away = (rank for rank, each in enumerate(answers) if each.intent is Intent.AWAY)
    return next((rank for rank in away if not answers[rank].lends & needed), None)


def waited_in_vain(answers: Sequence[Answer], mine: Answer, seconds: float) -> RankError:
    rank = absent_rank(answers, mine)
    if rank is None:
        return out_of_step(answers)
    remedy = "All ranks must make the same calls"
    if mine.intent is Intent.OWN_PASS:
        remedy = "A rank with no request must wait in drain(), unless attach() is given lend=True"
    return RankError(f"rank {rank} is alive, but did not join within {seconds:g} s. {remedy}")


def out_of_step(answers: Sequence[Answer]) -> RankError:
    intents = {each.intent for each in answers}
    if Intent.SHARED_PASS in intents and intents & {Intent.DRAIN, Intent.LEAVE}:
        return RankError(
            "with shared_batch every rank must run every pass, but one is draining or exiting"
        )
    other = next(rank for rank, each in enumerate(answers) if each[:2] != answers[0][:2])
    return RankError(
        f"the ranks are out of step: rank 0 is at {_describe(answers[0])} and rank {other} at "
        f"{_describe(answers[other])}. All ranks must make the same calls"
    )


def rank_failed(rank: int) -> RankError:
    return RankError(f"rank {rank} failed, so this call is abandoned; see its traceback")


def differing_ranks(keys: Sequence[int]) -> str | None:
    """Names two ranks whose keys are known and differ, if there are any."""
    known = [rank for rank, key in enumerate(keys) if key != ANY_KEY]
    other = next((rank for rank in known if keys[rank] != keys[known[0]]), None)
    return None if other is None else f"ranks {known[0]} and {other}"


def _require_one_call(answers: Sequence[Answer]) -> None:
    for rank, each in enumerate(answers):
        if each.refuses:
            raise rank_failed(rank)
    if ranks := differing_ranks([each.key for each in answers]):
        raise RankError(f"{ranks} {_DIFFERENT_KEYS[answers[0].intent]}")


def _rules_out(theirs: Answer, mine: Answer) -> bool:
    """Whether no other thread's call could reconcile the two. A model's calls keep their order."""
    pair = {theirs.intent, mine.intent}
    if Intent.OWN_PASS in pair or (Intent.DRAIN in pair and pair <= OUT_OF_WORK):
        return False
    if theirs.intent is Intent.LEAVE:
        return True
    return theirs.model == mine.model and theirs.intent is not mine.intent


def _describe(answer: Answer) -> str:
    return answer.intent.name + ("" if answer.model == NO_MODEL else f" of model {answer.model}")
