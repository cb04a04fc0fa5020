"""`attach` beside running requests; blocks that it must serve or refuse; and memory afterwards."""

import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from torch import nn

import moe_placement as mp
from moe_placement.runtime.weights.takeover import Takeover
from support import models
from support.processes import start


class Pausing(models.StackedExperts):
    """The request of a thread that has a `pause` stops inside the loop over the experts."""

    pause = threading.local()

    def forward(self, hidden_states, top_k_index, top_k_weights):
        vars(self.pause).pop("now", lambda: None)()
        return super().forward(hidden_states, top_k_index, top_k_weights)


def request_that_is_inside(pool, model, inputs, pause):
    has_entered = threading.Event()

    def request():
        Pausing.pause.now = lambda: (has_entered.set(), pause())
        return model(*inputs)

    answer = pool.submit(request)
    has_entered.wait()
    return answer


@pytest.fixture
def model():
    model = models.Routed()
    for layer in model.layers:
        layer.__class__ = Pausing
    return model


def test_a_request_that_is_inside_a_layer_is_waited_for(model):
    inputs = models.batch(9)
    with ThreadPoolExecutor() as pool:
        answer = request_that_is_inside(pool, model, inputs, lambda: time.sleep(1))
        mp.attach(model, devices=4, cost=models.COST)
        torch.testing.assert_close(answer.result(), models.Routed()(*inputs))


@pytest.mark.parametrize("fails", [False, True])
def test_a_request_that_arrives_while_the_weights_are_taken_waits(model, fails, monkeypatch):
    inputs, take, answers = models.batch(9), Takeover.take, []

    def taking(*args):
        take(*args)
        answers.append(pool.submit(model, *inputs))
        time.sleep(0.2)
        assert not fails, "injected"

    monkeypatch.setattr(Takeover, "take", taking)
    with ThreadPoolExecutor() as pool:
        try:
            mp.attach(model, devices=4, cost=models.COST).detach()
        except AssertionError:
            assert fails
        torch.testing.assert_close(answers[0].result(), models.Routed()(*inputs))
    assert not any("forward" in vars(layer) for layer in model.layers)


def test_a_request_that_never_leaves_is_a_reason_to_refuse(model):
    inputs, release = models.batch(9), threading.Event()
    with ThreadPoolExecutor() as pool:
        answer = request_that_is_inside(pool, model, inputs, release.wait)
        with pytest.raises(RuntimeError, match="another thread has been inside the model"):
            mp.attach(model, devices=4, cost=models.COST, timeout=0.2)
        release.set()
        torch.testing.assert_close(answer.result(), models.Routed()(*inputs))


class FlatBlock(nn.Module):
    """As in diffusers' HiDream, which has a name of its own for top-k."""

    def __init__(self, picks):
        super().__init__()
        self.gate, self.picks = nn.Linear(16, 8), picks
        self.experts = nn.ModuleList(nn.Linear(16, 16) for _ in range(8))

    def forward(self, x):
        rows = x.flatten(0, 1)
        weights, ids = self.gate(rows).softmax(-1).topk(self.picks)
        return self.moe_infer(rows, ids.view(-1), weights.view(-1, 1)).view(x.shape)

    def moe_infer(self, x, flat_expert_indices, flat_expert_weights):
        total = torch.zeros_like(x)
        for index, expert in enumerate(self.experts):
            chosen = (flat_expert_indices == index).nonzero()[:, 0]
            rows = chosen // self.picks
            total.index_add_(0, rows, expert(x[rows]) * flat_expert_weights[chosen])
        return total


@torch.no_grad()
@pytest.mark.parametrize("top_k", [1, 2, 3, 5])
def test_a_flat_block_is_served_and_counted_whatever_it_calls_top_k(top_k):
    model, x = nn.Sequential(FlatBlock(top_k)).eval(), torch.randn(2, 9, 16)
    expected, watcher = model(x), mp.watch(model)
    assert torch.equal(model(x), expected)
    assert watcher.counts.sum() == 18 * top_k
    watcher.detach()
    mp.attach(model, devices=2, cost=models.COST)
    torch.testing.assert_close(model(x), expected)


class FlatBlockWithAMask(FlatBlock):
    def forward(self, x, mask):
        return super().forward(x) * mask


@torch.no_grad()
def test_a_flat_block_that_states_its_top_k_may_take_further_inputs():
    model, x = FlatBlockWithAMask(3).eval(), torch.randn(2, 9, 16)
    model.num_experts_per_tok, expected = 3, model(x, 2.0)
    mp.attach(model, devices=2, cost=models.COST)
    torch.testing.assert_close(model(x, 2.0), expected)


class PassesOneColumn(nn.Module):
    """Its experts would take [tokens, top_k], but it gives them [tokens]."""

    class Experts(models.StackedExperts):
        def forward(self, hidden_states, top_k_index, top_k_weights):
            ids, weights = (x.view(len(hidden_states), -1) for x in (top_k_index, top_k_weights))
            return super().forward(hidden_states, ids, weights)

    def __init__(self):
        super().__init__()
        self.gate, self.experts = nn.Linear(12, 8), self.Experts()

    def forward(self, x):
        weights, ids = self.gate(x[0]).softmax(-1).max(-1)
        return self.experts(x[0], ids, weights)


def test_a_block_whose_call_could_not_be_served_is_refused_at_attach():
    model, x = nn.Sequential(PassesOneColumn()).eval(), torch.randn(1, 9, 12)
    expected = model(x)
    with pytest.raises(ValueError, match="called in a way that cannot be served"):
        mp.attach(model, devices=2, cost=models.COST)
    assert torch.equal(model(x), expected)


def own_bytes():
    memory = psutil.Process().memory_info()
    return memory.rss - memory.shared


def attach_and_detach():
    gc.disable()  # or the result depends on when a collection happens to run
    mp.attach(models.Routed(), devices=2).detach()  # loads the kernels
    torch.empty(30 * 2**20, dtype=torch.uint8)  # once freed, smaller blocks come from the heap
    model = nn.ModuleList(models.StackedExperts(32, 512) for _ in range(8)).eval()
    size, before = sum(x.nbytes for x in model.parameters()), own_bytes()
    mp.attach(model, devices=8, spare_slots=8, cost=models.COST).detach()
    assert own_bytes() - before < 0.2 * size


def test_detaching_gives_the_slots_back_to_the_system():
    process = start(attach_and_detach)
    process.join()
    assert process.exitcode == 0
