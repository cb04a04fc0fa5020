"""Saving and restoring, including after a kill."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import settings, stateful
from hypothesis import strategies as st

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.formats.saved_state import read_state
from support import models
from support.placements import random_placement
from support.processes import start
from support.scripts import until

SETTINGS = {"devices": 4, "spare_slots": 4, "interval": 3, "seed": 2, "cost": models.COST}


def serve(model, runtime, steps):
    path = []
    for step in steps:
        model(*models.batch(80, step, hot=[step // 7 % 8]))
        path.append(runtime.placement.slots)
    return np.array(path)


def go_on(folder, step):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, state=folder / "state")
    np.save(folder / "path.npy", serve(model, runtime, range(step, step + 20)))
    models.assert_same_rows(model, reference, models.batch(50))


@pytest.mark.parametrize("step", [0, 9, 10, 11])  # nothing yet, a plan in flight, moves under way
def test_a_fresh_process_decides_as_the_first_would(step, tmp_path):
    model = models.Routed()
    runtime = mp.attach(model, stall_budget=0, **SETTINGS)
    serve(model, runtime, range(step))
    runtime.save(tmp_path / "state")
    process = start(go_on, tmp_path, step)
    process.join()
    assert process.exitcode == 0
    path = serve(model, runtime, range(step, step + 20))
    assert (path[0] != path[-1]).any()
    assert (np.load(tmp_path / "path.npy") == path).all()


def test_other_ranks_replan_from_the_saved_loads(tmp_path):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, **SETTINGS)
    serve(model, runtime, range(21, 28))
    runtime.save(tmp_path / "state")
    runtime.detach()
    restored = mp.attach(model, state=tmp_path / "state", devices=6)
    assert restored.placement.slots.shape == (2, 6, 2)
    assert (restored.placement.replica_counts()[:, 3] >= 4).all()
    models.assert_same_rows(model, reference, models.batch(50))


def test_unsuitable_files_are_refused_by_name(tmp_path):
    path = tmp_path / "state"
    mp.attach(models.Routed(), **SETTINGS).save(path)
    with pytest.raises(ValueError, match="2 MoE layers of 8 experts, but this model has 3"):
        mp.attach(models.Routed(layers=3), state=path)
    content = path.read_bytes()
    for damaged, cause in (
        (content[:-9], "truncated"),
        (content.replace(b'"version":"4"', b'"version":"7"'), "version '7'"),
        (content.replace(b"policy.credit", b"policy.debits"), "credit"),
        (safetensors.numpy.save({"loads": np.ones(3)}), "not a file written by runtime.save"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=cause):
            mp.attach(models.Routed(), state=path)


def save_forever(folder):
    model = models.Routed()
    runtime = mp.attach(
        model, log=folder / "log", trace=folder / "trace", **SETTINGS | {"interval": 1}
    )
    for step in itertools.count():
        serve(model, runtime, [step])
        runtime.save(folder / "state")


@pytest.mark.parametrize("delay", [0, 0.013, 0.05, 0.21])
def test_every_file_opens_after_a_kill(delay, tmp_path):
    process = start(save_forever, tmp_path)
    while not (tmp_path / "state").exists():
        assert process.is_alive()
        time.sleep(0.005)
    time.sleep(delay)
    process.kill()
    process.join()
    logged = len(list(read_run_log(tmp_path / "log")))
    traced = len(mp.read_trace(tmp_path / "trace"))
    assert 0 < logged <= traced <= logged + 1
    model, reference = models.routed_pair()
    mp.attach(model, state=tmp_path / "state")
    models.assert_same_rows(model, reference, models.batch(50))


class Serving(stateful.RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.model, self.reference = models.routed_pair()
        self.runtime, self.tokens = mp.attach(self.model, stall_budget=2e-5, **SETTINGS), 0
        self.folder, self.saved = tempfile.TemporaryDirectory(), None
        self.path = Path(self.folder.name, "state")

    @stateful.rule(tokens=st.integers(0, 90), hot=st.integers(0, 7), passes=st.integers(1, 5))
    def forward(self, tokens, hot, passes):
        for seed in range(passes):
            models.assert_same_rows(self.model, self.reference, models.batch(tokens, seed, [hot]))
        self.tokens += 4 * tokens * passes

    @stateful.rule(seed=st.integers(0, 99))
    def move(self, seed):
        target = random_placement(self.runtime.placement, np.random.default_rng(seed))
        self.runtime.apply(target)
        assert self.runtime.placement == target

    @stateful.rule()
    def save(self):
        self.runtime.save(self.path)
        self.saved = self.runtime.placement

    @stateful.precondition(lambda self: self.saved)
    @stateful.rule(devices=st.sampled_from([None, None, 2]))
    def restore(self, devices):
        self.runtime.detach()
        models.assert_same_weights(self.model, self.reference)
        self.runtime, self.tokens = mp.attach(self.model, state=self.path, devices=devices), 0
        assert devices or self.runtime.placement == self.saved

    @stateful.invariant()
    def paused_passes_are_right_and_uncounted(self):
        with self.runtime.paused():
            models.assert_same_rows(self.model, self.reference, models.batch(40))
        summary = self.runtime.summary()
        assert (summary["tokens"], summary["errors"]) == (self.tokens, 0)

    def teardown(self):
        self.folder.cleanup()


TestServing = Serving.TestCase
TestServing.settings = settings(
    max_examples=15, stateful_step_count=20, deadline=None, derandomize=True
)


@pytest.mark.parametrize("devices", [None, 2])
def test_autosave_is_written_while_serving_and_picked_up(devices, tmp_path):
    path, (first, second) = tmp_path / "state", models.routed_pair()
    start = mp.Placement.contiguous(2, 8, 4, 4)
    options = {"autosave": path, "autosave_seconds": 0, "interval": 2, "cost": models.COST}
    runtime = mp.attach(first, devices=4, placement=start, **options)
    inputs = models.batch(400, hot=[0, 1])
    until(lambda: first(*inputs) is not None and read_state(path).placement != start)
    runtime.detach()
    resumed = mp.attach(second, devices=devices, placement=start, **options)
    if devices is None:
        assert resumed.placement == runtime.placement
    loads = np.tile(np.bincount(inputs[1].ravel(), minlength=8), (2, 1))
    assert resumed.placement.rank_loads(loads).max() < 1.35 * 800 / (devices or 4)  # unlevelled
    models.assert_same_rows(second, first, inputs)


def test_an_autosave_that_cannot_be_written_does_not_stop_serving(tmp_path):
    model, reference = models.routed_pair()
    runtime = mp.attach(model, devices=2, interval=1, autosave=tmp_path / "absent" / "state")
    for _ in range(4):
        models.assert_same_rows(model, reference, models.batch(9))
    runtime.detach()
    assert "saving the state failed" in runtime.summary()["last_error"]
