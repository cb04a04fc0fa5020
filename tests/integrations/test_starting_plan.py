"""An engine starts from a file that `plan` wrote, and stays on it if asked."""

import numpy as np
import pytest

import moe_placement as mp
from moe_placement._engines import EngineBalancer, Layout
from moe_placement.formats import write_placement
from support.placements import random_placement

LAYOUT, FIRST = Layout(slots=40, ranks=4, nodes=1, groups=None), np.tile(np.arange(40) % 32, (3, 1))
PLAN = random_placement(mp.Placement.contiguous(3, 32, 4, 8), np.random.default_rng(0))
LOADS = np.random.default_rng(0).dirichlet(np.ones(32), 3) * 1e7 // 1


@pytest.fixture
def started(tmp_path, monkeypatch):
    def start(plan=PLAN, layer_ids=(1, 2, 3), **settings):
        write_placement(tmp_path / "plan.json", plan, layer_ids=[1, 2, 3])
        for name, value in ({"START": str(tmp_path / "plan.json")} | settings).items():
            monkeypatch.setenv(f"MOE_PLACEMENT_{name}", value)
        balancer = EngineBalancer("test")
        balancer.start_from_plan(FIRST, 4, layer_ids)
        return lambda current: balancer.answer(LOADS, current, LAYOUT, pytest.fail)

    return start


@pytest.mark.parametrize("fixed", ["0", "1"])
def test_the_plan_is_the_answer_until_the_engine_has_it(started, fixed):
    answer, planned = started(FIXED=fixed), PLAN.slots.reshape(3, -1)
    for _ in range(2):  # the engine drops the first
        np.testing.assert_array_equal(answer(FIRST), planned)
    later = answer(answer(answer(planned)))
    assert np.array_equal(later, planned) == (fixed == "1")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plan": mp.Placement.contiguous(3, 32, 4, 4)}, "4 spare slots, but the engine has .* 8"),
        ({"plan": mp.Placement.contiguous(3, 32, 8, 8)}, "8 ranks"),
        ({"layer_ids": (0, 1, 2)}, "layer"),
        ({"START": "missing.json"}, "missing.json"),
        ({"TRIAL": "1"}, "in a trial"),
    ],
)
def test_a_plan_that_does_not_fit_stops_the_start(started, options, cause):
    with pytest.raises(ValueError, match=cause):
        started(**options)
