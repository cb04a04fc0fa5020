"""No order of events hangs a job. support/simulation/schedule.py says what is varied and judged."""

import pytest

from moe_placement.runtime.comm.lifeline import Lifeline
from moe_placement.runtime.coordinator.coordinator import Coordinator
from moe_placement.runtime.coordinator.roll_call import Intent
from moe_placement.runtime.coordinator.shared_pass import SharedPass
from support.simulation import schedule


def first_problem(seeds):
    return next((problem for seed in seeds for problem in schedule.problems_of(seed)), None)


@pytest.mark.parametrize(
    "first", (0, *(pytest.param(x, marks=pytest.mark.slow) for x in (15, 30, 45)))
)
def test_every_call_returns_or_raises_as_promised(first):
    assert first_problem(range(first, first + 15)) is None


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 10_000, 500))
def test_so_it_does_in_many_more(first):
    assert first_problem(range(60 + first, 560 + first)) is None


def test_it_catches_a_shared_pass_that_meets_only_at_its_first_layer(monkeypatch):
    """A rank can then be in its model's own collective while another waits in a roll call."""
    may_go, at_layer, put_off = Coordinator._may_go, SharedPass.at_layer, {}

    def going_at_once(self, request, wait):
        if request.intent is not Intent.SHARED_PASS:
            return may_go(self, request, wait)
        put_off[request.member.world] = lambda: may_go(self, request, wait)
        return True

    def meeting(self, *batch):
        has_met = put_off.pop(self._world, lambda: True)
        while not has_met():
            pass
        at_layer(self, *batch)

    monkeypatch.setattr(Coordinator, "_may_go", going_at_once)
    monkeypatch.setattr(SharedPass, "at_layer", meeting)
    only(monkeypatch, "tensor_parallel_requests", "quiet_spell")
    assert "lost contact" in first_problem(range(100))


def test_it_catches_a_waiting_pass_that_does_not_lend_to_another_model(monkeypatch):
    may_go = Coordinator._may_go

    def not_lending(self, request, wait):
        return may_go(self, request._replace(lends=request.intent is not Intent.OWN_PASS), wait)

    monkeypatch.setattr(Coordinator, "_may_go", not_lending)
    only(monkeypatch, "own_requests")
    assert "rank 0 is at OWN_PASS of model" in first_problem(range(100))


@pytest.mark.parametrize(
    ("scene", "mishap"),
    [pytest.param("applying", "copy", marks=pytest.mark.slow), ("own_requests", "sum")],
)
def test_it_catches_a_death_that_only_a_timeout_reveals(monkeypatch, scene, mishap):
    only(monkeypatch, scene)
    monkeypatch.setattr(schedule, "MISHAPS", [mishap])
    assert first_problem(range(12)) is None
    monkeypatch.setattr(Lifeline, "start", lambda *args: None)
    assert "has not noticed the death" in first_problem(range(12))


def only(monkeypatch, *scenes):
    monkeypatch.setattr(schedule, "SCENES", [getattr(schedule, name) for name in scenes])
    monkeypatch.setattr(schedule, "ENDINGS", [lambda script: None])
