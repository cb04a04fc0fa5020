"""The one owner of the question "are all ranks at the same point?".

Whatever ranks do together is a *step*: a pass, a drain, an `apply`, an `attach`, a `detach` or the
exit. Every step opens with a roll call, before any code of the model can enter a collective. So a
rank is always either in a step with all the others, or able to answer them: from the script's
thread if that is waiting for a step, and otherwise from the heartbeat's.

A process group has one coordinator, for all its models. Ranks in one process need no roll call, and
each such model has a coordinator that only makes threads take turns.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from moe_placement._support.threads import start_or_run
from moe_placement.runtime.comm.groups import SETUP_SECONDS
from moe_placement.runtime.comm.process_world import Membership, ProcessWorld, RollGroup
from moe_placement.runtime.comm.world import RankError, World
from moe_placement.runtime.coordinator import roll_call
from moe_placement.runtime.coordinator.heartbeat import Heartbeat
from moe_placement.runtime.coordinator.interrupts import interrupts_held
from moe_placement.runtime.coordinator.roll_call import ANY_KEY, NO_MODEL, Answer, Intent, Verdict
from moe_placement.runtime.coordinator.script_end import at_script_end
from moe_placement.runtime.coordinator.turns import Place, Turns

logger = logging.getLogger(__name__)

_MOST_MODELS = 63  # each has a bit in an answer
_STALEMATE_PAUSE = 0.05  # seconds between roll calls that lead nowhere, at most
_BARRED, _LEAVING, _LOCAL = 1, 2, 3  # how urgent a turn is. A step's is 0
_ENDED = "the script has exited, or destroyed its process groups"
_DETACHED, _STOPPED = "it was detached", "the process was told to stop"
# A stop waits this many seconds for the other ranks to stop too, and as long for a step to end.
_STOP_PATIENCE = 2.0
# A wait is overdue after this many seconds, or a quarter of the timeout.
_OVERDUE = 10.0


class State(enum.Enum):
    IDLE = "the script is elsewhere"
    ROLL_CALL = "it has answered, and waits for the other ranks' answers"
    IN_STEP = "it does what its script asked for, with the other ranks"
    LENDING = "it serves other ranks' pass, with no tokens of its own"
    FINISHED = "it will never serve again"


# Each state returns to the one that it was entered from, and any may end in FINISHED. A roll call
# inside a step is for a model that is called from inside another's pass.
TRANSITIONS = {
    State.IDLE: {State.ROLL_CALL},
    State.ROLL_CALL: {State.IN_STEP, State.LENDING},
    State.IN_STEP: {State.ROLL_CALL},
    State.LENDING: {State.ROLL_CALL},
}


class Member(Protocol):
    """An attached model, as the coordinator sees it."""

    world: World
    timeout: float
    can_lend: bool  # its ranks have their own batches
    lends_from_heartbeat: bool

    def lend(self) -> None:
        """Serve a pass that other ranks have opened."""

    def wake_idle_ranks(self) -> None:
        """From inside a pass, bring its other ranks to a roll call."""

    def end_together(self) -> None:
        """Do the last work that needs all ranks."""

    def close(self) -> None:
        """Write what is left, alone."""


class Request(NamedTuple):
    intent: Intent
    member: Member | None = None
    key: int = ANY_KEY
    refusal: Exception | None = None  # why this rank cannot go, which the others must learn
    lends: bool = True  # whether the device is free for other passes while this waits


class DetachedError(RuntimeError):
    def __init__(self, member: Member) -> None:
        super().__init__("this runtime was detached")
        self.member = member


@dataclass(eq=False)
class _Wait:
    """How one request's waiting has gone, in seconds."""

    since: float | None = None
    pause: float = 0.0  # before its next roll call


class _Entry(NamedTuple):
    state: State
    member: Member | None = None
    since: float = 0.0


_coordinators: dict[Membership, Coordinator] = {}


def coordinator_of(membership: Membership | None) -> Coordinator:
    """That of the models which already serve in this process group, or else a new one."""
    known = None if membership is None else _coordinators.get(membership)
    return Coordinator() if known is None or known.why_finished else known


class Coordinator:
    """Any thread may ask for a step.

    Attributes:
        timeout: seconds that a roll call waits for an answer: the least that a model was given.
    """

    def __init__(self) -> None:
        self.timeout = SETUP_SECONDS
        self._members: dict[Member, int] = {}  # replaced, never changed: any thread may read it
        self._states = [_Entry(State.IDLE)]
        self._waits: list[_Wait] = []
        self._turns, self._rounds = Turns(), 0
        self._why_finished: str | None = None
        self._is_leaving = False
        self._roll: RollGroup | None = None
        self._heartbeat: Heartbeat | None = None
        self._on_last_detach = contextlib.ExitStack()

    @property
    def state(self) -> State:
        return State.FINISHED if self.why_finished else self._states[-1].state

    @property
    def why_finished(self) -> str | None:
        """A rank that cannot serve one model stops answering, so it can serve none."""
        losses = (member.world.lost for member in self._members)
        return self._why_finished or next(filter(None, losses), None)

    def why_finished_for(self, member: Member) -> str | None:
        return self.why_finished if member in self._members else _DETACHED

    @property
    def failure(self) -> str | None:
        """`why_finished`, unless that was asked for."""
        reason = self.why_finished
        return None if reason in (_DETACHED, _ENDED, _STOPPED) else reason

    @property
    def why_held_up(self) -> str | None:
        """What has been going on for longer than a healthy server would need, if anything."""
        now, (state, _, since) = time.monotonic(), self._states[-1]
        limit = min(_OVERDUE, self.timeout / 4)
        if state is State.ROLL_CALL and now - since > limit:
            return f"another rank has not answered for {now - since:.0f} s"
        if state is not State.IDLE and now - since > limit:
            return f"a pass or other step has been running for {now - since:.0f} s"
        waited = max((now - (wait.since or now) for wait in self._waits.copy()), default=0)
        return f"a call has waited {waited:.0f} s for another rank" if waited > limit else None

    def finish(self, reason: str) -> None:
        self._why_finished = self.why_finished or reason

    def hang_up(self) -> None:
        """This rank has failed for good. Let no other wait for it."""
        for each in (self._roll, *(member.world for member in self._members)):
            if each is not None:
                each.hang_up()

    @contextlib.contextmanager
    def step(self, request: Request) -> Iterator[None]:
        """Wait until all ranks can make the step, lending to their passes meanwhile; then make it.

        Raises RankError if they cannot. The turn is given back after each roll call, so a waiting
        call holds up neither other threads nor the handlers of signals.
        """
        if self._turns.is_mine and request.intent in roll_call.OUT_OF_WORK:
            raise RuntimeError("this cannot be called from inside the model's forward pass")
        urgency = _LEAVING if request.intent is Intent.LEAVE else 0
        place, wait = Place(self._number(request.member), urgency), _Wait()
        with self._turns.queued(place), self._listed(wait):
            while True:
                self._turns.take(place)
                with self._speaking():
                    if self._may_go(request, wait):
                        wait.since = None
                        with self._entering(State.IN_STEP, request.member):
                            yield
                        return
                self._turns.give_back(place)
                if wait.pause:
                    time.sleep(wait.pause)

    @contextlib.contextmanager
    def between_steps(self, seconds: float | None = None) -> Iterator[None]:
        """Hold all models still for a moment, without a word to the other ranks.

        After `seconds`, the step under way is taken to be stuck, and so to be still already.
        """
        place = Place(NO_MODEL, _LOCAL)
        with self._turns.queued(place):
            self._turns.take(place, seconds)
            yield

    def stop(self) -> None:
        """The process is about to end: let no further pass begin, and write what is left."""
        self._turns.bar(Place(NO_MODEL, _BARRED))
        if self._roll and (leaving := start_or_run("moe-leave", self._leave_together)):
            leaving.join(_STOP_PATIENCE)
        self.finish(_STOPPED)
        with self.between_steps(_STOP_PATIENCE):
            for member in self._members:
                member.close()

    def answer_for_script(self, lends: bool) -> Verdict | None:
        """The heartbeat's answer to one roll call. None if the script can give its own."""
        place = Place(NO_MODEL)
        if not self._turns.take_if_unwanted(place):
            return None
        try:
            if self.why_finished:
                return None
            members = [each for each in self._members if lends and each.lends_from_heartbeat]
            return self._follow(members)
        finally:
            self._turns.give_back(place)

    def answer_wake_up(self) -> None:
        """Answer a roll call that another rank has asked for from inside the pass under way."""
        self._follow(self._members)

    def add(self, member: Member) -> None:
        """Every rank calls this inside the step that attaches `member`."""
        number = next(n for n in itertools.count() if n not in self._members.values())
        if number >= _MOST_MODELS:
            raise RuntimeError(f"a process group serves at most {_MOST_MODELS} models at once")
        world = member.world
        if isinstance(world, ProcessWorld) and (not self._roll or member.timeout < self.timeout):
            self.timeout = member.timeout
            self._replace_roll(world.new_roll_group(self.timeout))
        self._members = self._members | {member: number}
        if isinstance(world, ProcessWorld) and self._heartbeat is None:
            self._start_serving(world)

    def remove(self, member: Member) -> None:
        """Every rank calls this inside the step that detaches `member`."""
        self._members = {each: n for each, n in self._members.items() if each is not member}
        if not self._members:
            self._on_last_detach.close()
            self.finish(_DETACHED)
            self._replace_roll(None)

    def _may_go(self, request: Request, wait: _Wait) -> bool:
        """Answer one roll call, and lend if that is what comes of it."""
        member = request.member
        if member is not None and member not in self._members:
            raise DetachedError(member)
        if reason := self.why_finished:
            raise RankError(f"this runtime can no longer serve: {reason}")
        if self._roll is None:
            return True
        if outer := self._open_members():
            outer[-1].wake_idle_ranks()
        lends, refuses = self._bits(self._members) * request.lends, request.refusal is not None
        mine = Answer(request.intent, self._number(member), request.key, lends, refuses)
        wait.since = time.monotonic() if wait.since is None else wait.since
        try:
            answers, verdict = self._call_roll(mine)
        except RankError:
            if request.refusal:
                raise request.refusal from None
            raise
        if verdict is Verdict.GO:
            return True

        waited = time.monotonic() - wait.since
        wait.pause = min(_STALEMATE_PAUSE, waited / 8) if verdict is Verdict.STALEMATE else 0.0
        is_patient = request.intent in roll_call.OUT_OF_WORK and verdict is not Verdict.STALEMATE
        if is_patient or (verdict is Verdict.LEND and roll_call.absent_rank(answers, mine) is None):
            wait.since = None
        elif waited > (timeout := member.timeout if member else self.timeout):
            raise roll_call.waited_in_vain(answers, mine, timeout)
        return False

    def _follow(self, lends_to: Iterable[Member]) -> Verdict:
        with self._speaking():
            return self._call_roll(Answer(Intent.AWAY, lends=self._bits(lends_to)))[1]

    def _call_roll(self, mine: Answer) -> tuple[list[Answer], Verdict]:
        assert self._roll is not None and self._heartbeat is not None
        try:
            rows = self._roll.exchange(mine)
        except RankError as error:
            self.finish(str(error))
            for member in self._members:  # the script may be waiting behind a graph's collectives
                member.world.abandon_graphs(str(error))
            raise
        if rows.count(rows[0]) == len(rows):  # as in most passes, and quick with many ranks
            answers = [mine] * len(rows)
        else:
            answers = [Answer(Intent(intent), *rest) for intent, *rest in rows]
        if not self._open_members():
            self._heartbeat.note_answers(answers)
        favoured, numbers = self._turns.favoured, sorted(self._members.values())
        self._rounds += 1
        self._turns.favoured = numbers[self._rounds % len(numbers)]
        verdict, model = roll_call.decide(answers, self._roll.rank, favoured)
        if verdict is Verdict.LEND:
            member = next(each for each, number in self._members.items() if number == model)
            with self._entering(State.LENDING, member):
                member.lend()
        return answers, verdict

    @contextlib.contextmanager
    def _speaking(self) -> Iterator[None]:
        """Around a roll call and what comes of it, which the other ranks cannot finish alone."""
        with interrupts_held() if self._roll else contextlib.nullcontext():
            try:
                with self._entering(State.ROLL_CALL):
                    yield
            except BaseException as error:
                if self._roll and not isinstance(error, Exception):
                    self.finish(f"it was interrupted by {error!r}")
                raise

    @contextlib.contextmanager
    def _entering(self, state: State, member: Member | None = None) -> Iterator[None]:
        before = self._states
        assert state in TRANSITIONS[before[-1].state], (before, state)
        try:
            self._states = [*before, _Entry(state, member, time.monotonic())]
            yield
        finally:
            self._states = before
            if self._heartbeat and state is not State.ROLL_CALL:
                self._heartbeat.note_step(was_lent=state is State.LENDING)

    @contextlib.contextmanager
    def _listed(self, wait: _Wait) -> Iterator[None]:
        self._waits.append(wait)
        try:
            yield
        finally:
            self._waits.remove(wait)

    def _open_members(self) -> list[Member]:
        return [entry.member for entry in self._states if entry.member is not None]

    def _number(self, member: Member | None) -> int:
        return NO_MODEL if member is None else self._members.get(member, NO_MODEL)

    def _bits(self, members: Iterable[Member]) -> int:
        return sum(1 << self._members[each] for each in members if each.can_lend)

    def _start_serving(self, world: ProcessWorld) -> None:
        _coordinators[world.membership] = self
        self._heartbeat = Heartbeat(self, world)
        self._on_last_detach.callback(self._forget, world.membership)
        self._on_last_detach.callback(at_script_end(self._leave, self._uses))
        self._on_last_detach.callback(self._heartbeat.stop)
        self._heartbeat.start()

    def _forget(self, membership: Membership) -> None:
        if _coordinators.get(membership) is self:
            del _coordinators[membership]

    def _replace_roll(self, roll: RollGroup | None) -> None:
        old, self._roll = self._roll, roll  # first, or ending it would look like the script's end
        if old is not None:
            old.close()

    def _uses(self, group: Any) -> bool:
        """Whether serving would end with `group`."""
        users = [self._roll, *(member.world for member in self._members)]
        return any(user is not None and user.uses(group) for user in users)

    def _leave_together(self) -> None:
        if self.why_finished or self._is_leaving:
            return
        self._is_leaving = True
        logger.info("this rank has finished, and lends its experts until all have")
        try:
            with self.step(Request(Intent.LEAVE)):
                for member in self._members:
                    member.end_together()
                self.finish(_ENDED)
        except RankError as error:
            logger.warning("%s", error)

    def _leave(self, is_clean: bool) -> None:
        """The script has ended. Unless it failed, the other ranks may still need this one."""
        members = list(self._members)
        try:
            if is_clean:
                self._leave_together()
            else:
                self.finish(_ENDED)
                self.hang_up()
        finally:
            self.finish(_ENDED)
            self._on_last_detach.close()
            for member in members:
                member.close()
        if is_clean:
            self._roll = None
            for member in members:
                member.world.abandon(_ENDED)
                member.world.close()
