"""Files of format version 1, all from one run, which every later release must open whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.formats import read_placement
from moe_placement.offline.report.history import read_history
from support import models

FILES = Path(__file__).parent / "version_1"


def test_the_four_files_open_and_agree():
    loads, history = mp.read_trace(FILES / "trace.safetensors"), read_history(FILES / "run.jsonl")
    assert loads.shape == (3, 2, 8)
    assert loads.sum() == history.totals.as_dict()["tokens"] == 6 * 50 * 2 * 2

    placement = read_placement(FILES / "placement.json").placement
    np.testing.assert_array_equal(history.replicas()[-1], placement.replica_counts())

    model, reference = models.routed_pair()
    runtime = mp.attach(model, state=FILES / "state.safetensors")
    assert (runtime.placement, runtime.cost) == (placement, models.COST)
    for seed in range(4):
        models.assert_same_rows(model, reference, models.batch(50, seed))
    assert runtime.summary()["errors"] == 0


@pytest.mark.parametrize("stored_as", ["pickle", "state_dict"])
def test_a_controller_goes_on_with_what_it_had_learned(stored_as):
    """It had seen 40 windows of steady traffic, and none in its last layer."""
    folder, rng = FILES.with_name("version_1_controller"), np.random.default_rng(0)
    shares, saved = rng.dirichlet(np.full(12, 0.8), 3), dict(np.load(folder / "state_dict.npz"))
    if stored_as == "pickle":
        controller = pickle.loads((folder / "controller.pickle").read_bytes())
    else:
        controller = mp.Controller(
            mp.Placement.contiguous(3, 12, 4, 4), mp.CostModel(1, 20), seed=3
        )
        controller.load_state_dict(saved)

    state, first = controller.state_dict(), controller.placement
    for key in saved.keys() & state.keys():
        np.testing.assert_array_equal(state[key], saved[key])
    noise = state["policy.forecast.noise.variance"] * state["policy.forecast.noise.size"][:, None]
    np.testing.assert_allclose(noise[:2], saved["policy.forecast.variance"][:2])

    # One window that is a little off does not outweigh those 40.
    assert controller.step(2000 * shares * rng.uniform(0.95, 1.05, 12)).copies_from(first)[1] == 0
    for window in rng.poisson(2000 * shares, (10, 3, 12)):
        placement = controller.step(window)
    assert placement.rank_loads(shares).max() < 1.1 / 4
