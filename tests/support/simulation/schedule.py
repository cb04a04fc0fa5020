"""Drawing a job from a seed, running it, and judging it by what docs/torchrun.md promises.

A job is a list of scenes that every rank plays in order. Each call must return the untouched
model's output, unless its scene says what it raises. After a rank is lost, any call may raise.
"""

import contextlib
import copy
import functools
import math
import random
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement._support import threads
from moe_placement.formats.saved_state import read_state
from moe_placement.runtime.comm import lifeline, opening, process_world
from moe_placement.runtime.comm import rows as row_exchange
from moe_placement.runtime.comm.world import RankError
from moe_placement.runtime.coordinator import coordinator, heartbeat
from moe_placement.runtime.dispatch import metadata, packed_tokens
from moe_placement.runtime.rebalance import rebalancer
from support import models
from support.placements import random_placement
from support.simulation.scheduler import Scheduler
from support.simulation.transport import Transport

TIMEOUT, EXPERTS, LAYERS = 2.0, 4, 2
NOTICING = 0.9  # seconds, where a copy times out after 1
DELAYS = (0, 0, 0, 0.004, 0.02, 0.2, 0.35)


class BadRequest(Exception):
    pass


class Model(models.Routed):
    def forward(self, rows, ids, layers=range(LAYERS), before_layer=lambda index: None):
        for index in layers:
            before_layer(index)
            rows = rows + self.layers[index](rows, ids, torch.full(ids.shape, 0.5))
        return rows


@functools.cache
def untouched(number):
    return Model(LAYERS, EXPERTS, seed=number)


@functools.cache
def request_and_answer(number, tokens, hot, layers):
    inputs = models.batch(tokens, tokens, hot=[hot], experts=EXPERTS)
    with torch.no_grad():
        return inputs, untouched(number)(*inputs, layers)


class RestlessPolicy:
    """Moves experts at random, after thinking for a time that may be endless."""

    def __init__(self, scheduler, seed):
        self._scheduler, self._rng = scheduler, np.random.default_rng(seed)

    def plan(self, window):
        self._scheduler.sleep(self._rng.choice([0, 0, 0, 0.1, 0.4, 3 * TIMEOUT, math.inf]))
        return random_placement(window.placement, self._rng)


@dataclass
class Served:
    number: int
    is_shared: bool
    model: Model
    runtime: object


class Job:
    def __init__(self, seed, folder):
        self.seed, self.folder, rng = seed, folder, random.Random(seed)
        self.ranks = rng.choice([2, 2, 2, 2, 2, 3, 3, 3, 4, rng.randint(5, 8)])
        self.shapes = rng.choices([False, True], k=rng.choice([1, 1, 2, 2, 3]))  # is it shared?
        self.lends = rng.random() < 0.5
        self.scenes = [*rng.choices(SCENES, k=rng.randint(2, 5)), rng.choice(ENDINGS)]
        self.scheduler = Scheduler(rng)
        self.transport = Transport(self.scheduler, self.ranks)
        self.scripts = [Script(self, rank) for rank in range(self.ranks)]
        self.mishap = rng.choice(MISHAPS)
        self.victim, self.lost_at, self._rng = rng.randrange(self.ranks), math.inf, rng

    def arm(self):
        """The mishap comes at any switch of threads after all have attached.

        Or it is a death in the middle of a "copy" or a "sum".
        """
        if self.mishap in ("copy", "sum"):
            self.transport.before_large = self._strike_during
        elif self.mishap:
            after = int(self._rng.expovariate(1 / (60 * self.ranks)))
            self.scheduler.at_switch[self.scheduler.switches + 1 + after] = self._strike

    def lose(self, rank, closes_sockets):
        self.lost_at = min(self.lost_at, self.scheduler.now)
        if closes_sockets:
            self.scheduler.start(None, "the clock", self._require_all_to_notice)
        self.scripts[rank].is_lost = True
        self.transport.gone |= {rank} if closes_sockets else set()

    def run(self):
        for script in self.scripts:
            self.scheduler.start(script.rank, "the script", script.run)
        self.scheduler.run(lambda: all(s.has_ended or s.is_lost for s in self.scripts), 100)
        live = [script for script in self.scripts if not script.is_lost]
        maps = {tuple((each.physical, each.target) for each in script.maps()) for script in live}
        if len(maps) > 1:
            self.scheduler.problems.append("the live ranks' maps differ")
        return self.scheduler.problems

    def _require_all_to_notice(self):
        """Before any timeout would tell them."""
        self.scheduler.sleep(NOTICING)
        for script in self.scripts:
            states = {each.runtime.status().state for each in script.served}
            if states != {"finished"} and not (script.is_lost or script.has_ended):
                self.scheduler.problems.append(f"rank {script.rank} has not noticed the death")

    def _strike_during(self, kind):
        if kind == self.mishap and self.transport.get_rank() != self.victim:
            self.transport.before_large = lambda kind: None
            self._strike()

    def _strike(self):
        now = self.scheduler.now
        if self.mishap == "stall":
            self.scheduler.paused_until[self.victim] = now + TIMEOUT * self._rng.random() / 4
        elif not self.scripts[self.victim].has_ended:
            self.scheduler.paused_until[self.victim] = math.inf
            self.lose(self.victim, closes_sockets=self.mishap != "freeze")


class Script:
    """One rank's. `common` draws the same on every rank, and `own` does not."""

    def __init__(self, job, rank):
        self.job, self.rank, self.sleep = job, rank, job.scheduler.sleep
        self.common, self.own = random.Random(job.seed), random.Random(f"{job.seed} {rank}")
        self.served, self.listeners = [], []
        self.has_ended = self.is_lost = False

    def run(self):
        self.group = self.job.transport.new_group(15 * TIMEOUT)
        for shape in self.job.shapes:
            self.attach(shape)
        self.barrier()
        if self.rank == 0:
            self.job.arm()
        is_clean = True
        try:
            for scene in self.job.scenes:
                scene(self)
        except RuntimeError as error:
            self.excuse(error)
            is_clean = self.own.random() < 0.5  # a server may catch it, and end in good order
        except BadRequest:
            self.job.lose(self.rank, closes_sockets=False)
            is_clean = False
        for listener in list(self.listeners):
            listener(is_clean)
        self.job.transport.gone.add(self.rank)
        self.has_ended = True

    def excuse(self, error):
        """Only the loss of a rank explains an error, which must then come in good time."""
        late = self.job.scheduler.now - self.job.lost_at
        is_ours = isinstance(error, RankError) or "a move failed" in str(error)
        if late < 0 or not (is_ours or "a peer is gone" in str(error)):
            raise error
        if is_ours and late > 6 * TIMEOUT:
            raise AssertionError(f"raised {late:.1f} s after the loss") from error

    def maps(self):
        return [each.runtime._rebalancer.map for each in self.served]

    def attach(self, is_shared):
        number, common = len(self.served), self.common
        policies = [
            {"policy": RestlessPolicy(self.job.scheduler, common.randrange(99))},
            {"policy": "paper", "load_first": True, "cost": mp.CostModel(1e-3, 1e-3)},
            {"policy": "fixed"},
        ]
        options = {"cost": models.COST, **common.choices(policies, [3, 1, 1])[0]}
        options |= {"interval": common.choice([1, 2, 3]), "split": common.choice(["even", "level"])}
        options |= {"stall_budget": common.choice([0, 1]), "spare_slots": self.job.ranks}
        model = copy.deepcopy(untouched(number))
        runtime = mp.attach(
            model, shared_batch=is_shared, lend=self.job.lends, timeout=TIMEOUT, **options
        )
        self.served.append(Served(number, is_shared, model, runtime))

    def of_shape(self, is_shared):
        return [each for each in self.served if each.is_shared == is_shared]

    def call(self, served, rng, before_layer=lambda index: None):
        layers = rng.choice([(0, 1), (0, 1), (0,), (1,), (1, 0)])
        inputs, expected = request_and_answer(
            served.number, rng.choice([0, 1, 3, 3, 20]), rng.randrange(EXPERTS), layers
        )
        with torch.no_grad():
            output = served.model(*inputs, layers, before_layer)
        assert torch.allclose(output, expected, atol=1e-5), "a wrong output"

    @contextlib.contextmanager
    def raising(self, kind, text=""):
        try:
            yield
        except Exception as error:
            if not (isinstance(error, kind) and text in str(error)):
                raise
        else:
            raise AssertionError(f"it did not raise {kind.__name__} {text}")

    def delay(self):
        self.sleep(self.own.choice(DELAYS))

    def collective(self, *_):
        self.job.transport.all_reduce(torch.zeros(1), group=self.group)

    def barrier(self):
        """One of the script's own, which a rank that does not lend must drain for."""
        if not self.job.lends:
            self.served[0].runtime.drain()
        self.collective()

    def in_threads(self, *functions):
        scheduler, errors = self.job.scheduler, []

        def catching(function):
            try:
                function()
            except Exception as error:
                errors.append(error)

        tasks = [
            scheduler.start(self.rank, "a request", functools.partial(catching, function))
            for function in functions
        ]
        scheduler.wait("its threads", lambda: all(task.is_over for task in tasks))
        for error in errors:
            raise error


def fail(index):
    raise BadRequest


def own_requests(script):
    """Any number on each rank, to any models, from one thread or two. Some are bad."""
    served, own = script.of_shape(False), script.own

    def serve():
        for _ in range(own.randint(0, 3) if served else 0):
            script.delay()
            if own.random() < 0.15:
                with script.raising(BadRequest):
                    script.call(own.choice(served), own, fail)
            else:
                script.call(own.choice(served), own)

    script.in_threads(*[serve] * own.choice([1, 1, 2]))


def tensor_parallel_requests(script):
    """The model makes collectives of its own, and ranks get each request at different times."""
    for served in script.of_shape(True) * 2:
        script.delay()
        script.call(served, script.common, script.collective)


def shared_requests_from_threads(script):
    """Each model has a thread, and they start in any order."""

    def serve(served, seed):
        script.delay()
        script.call(served, random.Random(seed))

    shared = script.of_shape(True)
    script.in_threads(*(functools.partial(serve, s, script.common.random()) for s in shared))


def one_model_calls_another(script):
    """Ranks with their own batches cannot give a model inside theirs a shared one."""
    if len(script.served) < 2:
        return
    outer, inner = sorted(script.common.sample(script.served, 2), key=lambda s: not s.is_shared)
    outer_rng, inner_rng = (script.common if s.is_shared else script.own for s in (outer, inner))
    calls = [lambda: script.call(inner, inner_rng)]
    script.delay()
    if outer.is_shared or script.own.random() < 0.6:
        script.call(outer, outer_rng, lambda _: calls and calls.pop()())


def bad_shared_request(script):
    for served in script.of_shape(True):
        culprit, seed = script.common.randrange(script.job.ranks), script.common.random()
        script.delay()
        if script.rank == culprit:
            with script.raising(BadRequest):
                script.call(served, random.Random(seed), fail)
        else:
            with script.raising(RankError, f"rank {culprit} failed"):
                script.call(served, random.Random(seed))


def shared_request_beside_a_drain(script):
    for served in script.of_shape(True)[:1]:
        script.delay()
        with script.raising(RankError, "every rank must run every pass"):
            served.runtime.drain() if script.rank == 0 else script.call(served, script.own)


def absent_rank(script):
    """It is alive, but neither joins nor lends."""
    served, caller = script.common.choice(script.served), script.common.randrange(script.job.ranks)
    script.barrier()
    if script.rank == caller and (served.is_shared or not script.job.lends):
        with script.raising(RankError, "is alive, but did not join"):
            script.call(served, script.own)
    elif script.rank == caller:
        script.call(served, script.own)
    script.collective()


def quiet_spell(script):
    script.barrier()
    script.sleep(script.common.choice([0.3, 0.3, 1.1 * TIMEOUT]))


def applying(script):
    runtime = script.common.choice(script.served).runtime
    rng = np.random.default_rng(script.common.randrange(99))
    layout = mp.Placement.contiguous(LAYERS, EXPERTS, script.job.ranks, script.job.ranks)
    script.delay()
    runtime.apply(random_placement(layout, rng))


def saving(script):
    """Also while another thread serves."""
    runtime, path = script.common.choice(script.served).runtime, script.job.folder / "state"

    def look():
        script.delay()
        runtime.summary()
        runtime.save(path)
        assert script.rank or read_state(path).placement.num_ranks == script.job.ranks

    script.in_threads(look, lambda: own_requests(script))


def attaching_another(script):
    if len(script.served) < 3 and not script.job.mishap:  # a rank may take hours to attach
        script.delay()
        script.attach(script.common.random() < 0.5)


def exiting(script):
    own_requests(script)


def detaching(script):
    own_requests(script)
    for served in script.common.sample(script.served, len(script.served)):
        served.runtime.detach()
        script.call(served, script.own)


def failing(script):
    if script.rank == script.job.victim:
        raise BadRequest
    own_requests(script)


SCENES = [
    *[own_requests, tensor_parallel_requests] * 3,
    shared_requests_from_threads,
    one_model_calls_another,
    bad_shared_request,
    shared_request_beside_a_drain,
    absent_rank,
    quiet_spell,
    applying,
    saving,
    attaching_another,
]
MISHAPS = [None, None, "stall", "stall", "death", "freeze", "copy", "sum"]
ENDINGS = [exiting, exiting, detaching, detaching, failing]


def problems_of(seed):
    """What went wrong in the job that `seed` draws, if anything."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        job = Job(seed, Path(folder))
        _replace_surroundings(patch, job)
        problems = job.run()
    scenes = ", ".join(scene.__name__ for scene in job.scenes)
    about = f"seed {seed} ({job.ranks} ranks; {scenes}; mishap {job.mishap})"
    return [f"{about}: {problem}" for problem in problems]


def _replace_surroundings(patch, job):
    stand_ins = job.scheduler.as_modules()
    for name, module in list(sys.modules.items()):
        if name.startswith(("moe_placement.runtime.", "moe_placement.planning.", threads.__name__)):
            for attribute in stand_ins.keys() & vars(module).keys():
                patch.setattr(module, attribute, stand_ins[attribute])

    def at_script_end(on_end, uses):
        listeners = job.scripts[job.transport.get_rank()].listeners
        listeners.append(on_end)
        return listeners.clear

    patch.setattr(coordinator, "at_script_end", at_script_end)
    patch.setattr(coordinator, "_coordinators", {})
    for module in (opening, process_world, row_exchange):
        patch.setattr(module, "dist", job.transport)
    patch.setattr(process_world, "Groups", lambda group, device: job.transport)
    # Sizes and times are scaled down with the models and the timeout.
    patch.setattr(packed_tokens, "_RESERVE_BYTES", 2048)
    patch.setattr(metadata, "_INLINE_BYTES", 2048)
    patch.setattr(lifeline, "_listening", set())
    patch.setattr(heartbeat, "_SHORT_PAUSE", 0.04)
    patch.setattr(heartbeat, "_LONG_PAUSE", 0.15)
    patch.setattr(rebalancer, "_PLAN_PATIENCE", 0.25)
