"""Files of format version 1, all from one run, which every later release must open whole."""

from pathlib import Path

import numpy as np

import moe_placement as mp
from moe_placement.formats import read_placement
from moe_placement.report.history import read_history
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
