"""Saved state of format version 3, with the run log and a controller of the same release."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import moe_placement as mp
from moe_placement.formats.saved_state import read_state
from moe_placement.offline.report.history import read_history
from moe_placement.routing.batch_mix import LARGE, SPARSE
from moe_placement.routing.rule import Split
from support import models

FILES = Path(__file__).parent / "version_3"


def test_the_state_keeps_its_mix_of_batches(tmp_path):
    """Each window had three passes of 3 tokens and one of 6,000. The last had two small ones."""
    assert read_history(FILES / "run.jsonl").totals.as_dict()["passes"] == 42
    model, reference = models.routed_pair()
    runtime = mp.attach(model, state=FILES / "state.safetensors")
    runtime.save(tmp_path / "again")
    before, state = (
        safetensors.numpy.load_file(FILES / "state.safetensors"),
        read_state(tmp_path / "again"),
    )
    for name, array in state.controller.items():
        kept = array[:, :LARGE] if name.endswith(("active", "evidence")) else array
        if not name.endswith(("activity.passes", "token_shares")):
            np.testing.assert_array_equal(kept, before["controller." + name], name)
    passes, shares = (
        state.controller[f"policy.activity.{x}"][0] for x in ("passes", "token_shares")
    )
    assert (passes[SPARSE, Split.BEST], passes[LARGE, Split.LEVELLED], passes.sum()) == (3, 1, 4)
    assert (
        shares[SPARSE, Split.BEST] == pytest.approx(9 / 6009) == 1 - shares[LARGE, Split.LEVELLED]
    )
    mix = state.unplanned_mix
    assert (mix.passes[0, SPARSE, Split.BEST], mix.tokens[0].sum(), mix.active[0].sum()) == (
        2,
        12,
        6,
    )

    for seed in range(42, 52):
        models.assert_same_rows(
            model, reference, models.batch(6000 if seed % 4 == 3 else 3, seed, [0, 1])
        )
    assert runtime.summary()["errors"] == runtime.summary()["copies"] == 0


@pytest.mark.parametrize("stored_as", ["pickle", "state_dict"])
def test_a_controller_goes_on_with_what_it_had_learned(stored_as):
    """It had seen 40 windows of steady traffic."""
    shares, saved = (
        np.random.default_rng(0).dirichlet(np.full(12, 0.8), 3),
        dict(np.load(FILES / "state_dict.npz")),
    )
    if stored_as == "pickle":
        controller = pickle.loads((FILES / "controller.pickle").read_bytes())
    else:
        controller = mp.Controller(
            mp.Placement.contiguous(3, 12, 4, 4), mp.CostModel(1, 20), ranks_per_node=2
        )
        controller.load_state_dict(saved)
    state, first = controller.state_dict(), controller.placement
    for name in (name for name in saved if "activity" not in name):
        np.testing.assert_array_equal(state[name], saved[name], name)
    assert controller.split_rule().model.nodes == 2
    assert controller.step(2000 * shares).copies_from(first).sum() == 0
    for _ in range(4):
        placement = controller.step(2000 * shares[:, ::-1])
    assert placement.rank_loads(shares[:, ::-1]).max() < 1.1 / 4
