"""Saved state of format version 2, with the run log and controller of the same release."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from moe_placement.offline.report.history import read_history
from support import models

FILES = Path(__file__).parent / "version_2"


def test_the_state_and_the_log_open_and_agree(tmp_path):
    """The run had `load_first`, and was saved two small passes into its fourth window."""
    history = read_history(FILES / "run.jsonl")
    totals = history.totals.as_dict()
    assert (totals["passes"], totals["tokens"]) == (14, (3 * 300 + 11 * 40) * 2 * 2)
    assert totals["load_first_copies"] > 0

    model, reference = models.routed_pair()
    runtime = mp.attach(model, state=FILES / "state.safetensors")
    np.testing.assert_array_equal(history.replicas()[-1], runtime.placement.replica_counts())
    runtime.save(tmp_path / "again")
    before, after = map(
        safetensors.numpy.load_file, (FILES / "state.safetensors", tmp_path / "again")
    )
    for name, array in before.items():
        np.testing.assert_array_equal(after[name], array, name)

    for seed in range(2):  # the window goes on where it was
        models.assert_same_rows(model, reference, models.batch(40, seed))
    runtime.save(tmp_path / "again")
    assert read_state(tmp_path / "again").unplanned_passes == 0 == runtime.summary()["errors"]


@pytest.mark.parametrize("stored_as", ["pickle", "state_dict"])
def test_a_load_first_controller_goes_on_with_what_it_had_learned(stored_as):
    """It had seen 40 windows of steady traffic."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(12, 0.8), 3)
    saved = dict(np.load(FILES / "load_first_state_dict.npz"))
    if stored_as == "pickle":
        controller = pickle.loads((FILES / "load_first_controller.pickle").read_bytes())
    else:
        start = mp.Placement.contiguous(3, 12, 4, 4)
        controller = mp.Controller(start, mp.CostModel(1, 20), seed=3, load_first=True)
        controller.load_state_dict(saved)
    for name, array in saved.items():
        np.testing.assert_array_equal(controller.state_dict()[name], array, name)

    first = controller.placement
    assert controller.step(2000 * shares).copies_from(first).sum() == 0
    burst = 2000 * shares + 4000 * (np.arange(12) == shares.argmin(1)[:, None])
    assert controller.step(burst).rank_loads(burst).max() < 0.5 * first.rank_loads(burst).max()
