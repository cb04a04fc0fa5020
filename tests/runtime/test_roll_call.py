"""What a rank does about the answers to a roll call."""

import pytest

from moe_placement.runtime.coordinator.roll_call import Answer, Intent, Verdict, decide


@pytest.mark.parametrize(("favoured", "served"), [(0, 0), (1, 2), (2, 2), (3, 0)])
def test_models_take_turns_from_the_favoured_one(favoured, served):
    answers = [Answer(Intent.OWN_PASS, model, lends=0b101) for model in (0, 2)]
    for rank, mine in enumerate(answers):
        expected = (Verdict.GO,) if mine.model == served else (Verdict.LEND, served)
        assert decide(answers, rank, favoured)[: len(expected)] == expected
